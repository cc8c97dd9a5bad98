import deepinv
import pytest
import torch

import icrestore
from icrestore import interop
from icrestore.psf import kernels

NOISES = [icrestore.LaplaceGaussian(7.65, 7.65), icrestore.PoissonGaussian(7.65, 100)]


@pytest.fixture
def x(small):
    return torch.from_numpy(small).permute(2, 0, 1)[None].contiguous()


@pytest.fixture
def physics():
    return deepinv.physics.BlurFFT(
        (3, 64, 72), torch.tensor(kernels.load("shake1")[0]).float()[None, None]
    )


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("optimiser", [deepinv.optim.PGD, deepinv.optim.HQS])
def test_ours_inside_deepinvs_optimisers(x, physics, noise, optimiser):
    y = icrestore.corrupt(x, kernel="shake1", noise=noise)
    prior = deepinv.optim.PnP(interop.Denoiser())
    model = optimiser(
        interop.DataFidelity(noise), prior, stepsize=1.0, sigma_denoiser=0.04, max_iter=20
    )
    assert icrestore.evaluate(model(y, physics), x).psnr > icrestore.evaluate(y, x).psnr + 4


@pytest.mark.parametrize("noise", NOISES)
def test_the_fidelitys_gradient_and_pointwise_prox(x, physics, noise):
    fidelity, y, z = (
        interop.DataFidelity(noise, lambda_g=3),
        torch.rand_like(x),
        x.clone().requires_grad_(),
    )
    (expected,) = torch.autograd.grad(fidelity(z, y, physics).sum(), z)
    torch.testing.assert_close(fidelity.grad(x, y, physics), expected, atol=1e-3, rtol=1e-3)
    u = fidelity.prox_d(x, y, gamma=0.5)
    torch.testing.assert_close(u + 0.5 * fidelity.grad_d(u, y), x, atol=1e-4, rtol=0)


def test_deepinvs_physics_and_denoiser_inside_ours(x):
    physics = deepinv.physics.Inpainting((3, 64, 72), mask=0.6)
    y = physics.A(x + 0.02 * torch.randn_like(x))
    how = {"operator": physics, "noise": icrestore.Gaussian(5), "iterations": 150, "reference": x}
    result = icrestore.restore(
        y, method="pgd", denoiser=deepinv.models.TVDenoiser(n_it_max=8), rho1=2, **how
    )
    assert result.scores.psnr > 24
    assert result.history[-1]["psnr"] == pytest.approx(result.scores.psnr, abs=0.01)
