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


@pytest.mark.parametrize("name", ["gs", "tv"])
def test_a_denoiser_in_float64_has_the_right_gradients(x, name):
    patch = x[..., :6, :5].double().expand(2, -1, -1, -1)
    denoise, probe = interop.Denoiser(name), torch.randn_like(patch)
    shift, sigma = torch.tensor([[0.01, 0.02], [0.04, 0.01]]).double().requires_grad_()

    def score(shift, sigma):
        return (denoise(patch + shift.view(2, 1, 1, 1) * probe, sigma) * probe).sum()

    assert torch.autograd.gradcheck(score, (shift, sigma), atol=1e-4)
    torch.testing.assert_close(
        denoise(patch, sigma)[1], denoise(patch[1:].float(), 0.01)[0].double(), atol=1e-5, rtol=0
    )


@pytest.mark.parametrize("name", ["gs", "tv"])
def test_at_sigma_0_a_denoiser_is_the_identity(x, name):
    sigma = torch.zeros((), requires_grad=True)
    clean = interop.Denoiser(name)(x, sigma)
    assert torch.equal(clean, x)
    assert torch.autograd.grad(clean.square().sum(), sigma)[0].isfinite()
    with torch.inference_mode():
        assert torch.equal(interop.Denoiser(name)(x.clone(), 0), x)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("pointwise", [True, False])
def test_the_proximal_maps_have_the_right_gradients(noise, pointwise):
    physics = deepinv.physics.Blur(torch.full((1, 1, 3, 3), 1 / 9).double(), padding="circular")
    x, probe = torch.rand(2, 1, 1, 6, 6).double() / 2 + 0.2
    y, fidelity = physics.A(x) + 0.05 * torch.randn_like(x), interop.DataFidelity(noise)

    def score(numbers):
        gamma, v, measured = numbers[0], x + numbers[1] * probe, y + numbers[2] * probe
        if pointwise:
            return (fidelity.prox_d(v, measured, gamma=gamma) * probe).sum()
        return (fidelity.prox(v, measured, physics, gamma=gamma) * probe).sum()

    numbers = torch.tensor([0.8, 0.01, 0.02]).double().requires_grad_()
    assert torch.autograd.gradcheck(score, numbers, eps=1e-4, rtol=0.02)


@pytest.mark.parametrize("optimiser", [deepinv.optim.PGD, deepinv.optim.HQS])
def test_unfolding_trains_the_step_and_sigma(x, physics, optimiser):
    y = icrestore.corrupt(x, kernel="shake1", noise=NOISES[1])
    model = optimiser(
        interop.DataFidelity(NOISES[1]),
        deepinv.optim.PnP(interop.Denoiser()),
        stepsize=1.0,
        sigma_denoiser=0.04,
        max_iter=2,
        unfold=True,
        trainable_params=["stepsize", "g_param"],
    )
    (model(y, physics) - x).square().mean().backward()
    slopes = [float(p.grad) for p in model.parameters()]
    assert len(slopes) >= 2
    assert all(0 < abs(slope) < 1 for slope in slopes)


def test_a_float64_operator_and_the_settings_that_it_replaces(x):
    box = torch.full((1, 1, 3, 3), 1 / 9)
    how = {"noise": icrestore.Gaussian(5), "iterations": 3}
    single, double = (deepinv.physics.Blur(k, padding="circular") for k in (box, box.double()))
    expected = icrestore.restore(single.A(x), operator=single, **how)
    found = icrestore.restore(
        double.A(x.double()), operator=double, kernel="shake1", scale=2, **how
    )
    torch.testing.assert_close(found.image.float(), expected.image, atol=1e-4, rtol=0)
    assert expected.warnings == []
    assert [warning.split()[0] for warning in found.warnings] == ["kernel=", "scale="]


def test_holes_under_an_operator_are_filled_as_missing_pixels_are(x):
    physics, noise = deepinv.physics.Inpainting((3, 64, 72), mask=0.5), icrestore.Gaussian(5)
    y = physics.A(icrestore.corrupt(x, noise=noise))
    holes = y.where(physics.mask > 0, torch.nan)
    usual = icrestore.restore(holes, kernel="none", noise=noise, method="dys-gs-tv", reference=x)
    found = icrestore.restore(y, operator=physics, noise=noise, reference=x)
    assert found.scores.psnr > usual.scores.psnr - 2


def test_the_potential_takes_forward_mode_and_batched_derivatives():
    prior, x, one = interop.Denoiser("gs"), torch.rand(1, 1, 4, 5), torch.tensor(1.0)
    sigma = torch.tensor(0.1, requires_grad=True)
    (expected,) = torch.autograd.grad(prior.potential(x, sigma).sum(), sigma)
    _, found = torch.func.jvp(lambda s: prior.potential(x, s).sum(), (sigma.detach(),), (one,))
    assert found.item() == pytest.approx(expected.item(), rel=1e-3)
    jacobian = torch.autograd.functional.jacobian(lambda z: prior(z, 0.1), x, vectorize=True)
    torch.testing.assert_close(jacobian.view(20, 20), jacobian.view(20, 20).T, atol=1e-4, rtol=0)
