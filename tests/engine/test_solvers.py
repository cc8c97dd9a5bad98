import itertools

import numpy as np
import pytest
import torch
from scipy import optimize

import icrestore
from icrestore import LaplaceGaussian, PoissonGaussian
from icrestore.engine.data_term import DataTerm
from icrestore.engine.noise.gaussian import Quadratic
from icrestore.engine.noise.laplace import Huber
from icrestore.engine.noise.poisson import PoissonConvolution
from icrestore.engine.operators import blur_operator
from icrestore.engine.priors.base import Prior
from icrestore.engine.priors.gradient_step import GradientStepNet
from icrestore.engine.priors.unet import UNet
from icrestore.engine.problem import Problem
from icrestore.engine.solvers import recursions
from icrestore.engine.solvers.loop import Stop
from icrestore.engine.solvers.methods import METHODS, Setup
from icrestore.engine.solvers.presets import paper_preset
from icrestore.engine.solvers.solve import fast
from icrestore.engine.solvers.unrolled import UnrolledNet
from icrestore.errors import DivergenceError
from icrestore.networks import registry

USUAL = LaplaceGaussian(7.65, 7.65)
HOW = {"kernel": "shake1", "noise": USUAL}
FIDELITIES = [Quadratic(2), Huber(2, 0.2), PoissonConvolution(2, 3)]
CPU = torch.device("cpu")


def toy(psi, scale=1, masked=False):
    blur = blur_operator(torch.rand(3, 2).double() / 3, (6, 8), scale)
    y = 0.2 + 0.6 * torch.rand(1, 1, 6 // scale, 8 // scale).double()
    mask = (torch.rand_like(y) > 0.3).double() if masked else None
    return DataTerm(Problem(y, blur, USUAL, 0.5, mask), psi)


def minimiser(objective, bounds=None):
    """By L-BFGS-B on autograd's gradients of the value alone."""

    def both(flat):
        x = torch.tensor(flat).view(1, 1, 6, 8).requires_grad_()
        value = objective(x)
        return value.item(), torch.autograd.grad(value, x)[0].numpy().ravel()

    options = {"ftol": 0, "gtol": 1e-10}
    found = optimize.minimize(
        both, np.full(48, 0.5), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return torch.tensor(found.x).view(1, 1, 6, 8)


def after(iterates, count):
    return next(itertools.islice(iterates, count, None))


class Shrink:
    """The proximal map of sigma |x|^2 / 2."""

    def __call__(self, x, sigma):
        return x / (1 + sigma)

    def potential(self, x, sigma):
        return sigma / (1 + sigma) * x.square().sum() / 2


@pytest.mark.parametrize("psi", FIDELITIES)
@pytest.mark.parametrize(("eta", "accelerated"), [(0.7, False), (None, False), (None, True)])
@pytest.mark.parametrize("scale", [1, 2])
def test_davis_yin_reaches_the_minimiser_with_convex_priors(psi, eta, accelerated, scale):
    data, box = toy(psi, scale), Prior(lambda x, _: x.clamp(0.3, 0.6), 1)
    expected = minimiser(
        lambda x: data.value(x) + 0.1 / 0.5 * x.square().sum() / 2, [(0.3, 0.6)] * 48
    )
    setup = Setup(data, [Prior(Shrink(), 0.1), box], 0.5, eta, Stop(1), False, accelerated)
    got = after(METHODS["dys-gs-gs"].begin(setup, torch.zeros_like(expected)), 400)
    torch.testing.assert_close(got, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("psi", FIDELITIES)
@pytest.mark.parametrize(("method", "weight"), [("pgd", 0.2), ("drs", 0.2), ("gs-pnp", 0.2 / 1.2)])
@pytest.mark.parametrize("accelerated", [False, True])
def test_one_prior_methods_reach_their_minimisers(psi, method, weight, accelerated):
    data = toy(psi, masked=True)
    expected = minimiser(lambda x: data.value(x) + weight * x.square().sum() / 2)
    setup = Setup(data, [Prior(Shrink(), 0.2)], 1.0, None, Stop(1), False, accelerated)
    got = after(METHODS[method].begin(setup, torch.full_like(expected, 0.5)), 100)
    torch.testing.assert_close(got, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("psi", FIDELITIES)
@pytest.mark.parametrize(("scale", "masked"), [(1, False), (2, False), (1, True)])
def test_proximal_map(psi, scale, masked):
    data, v = toy(psi, scale, masked), torch.rand(1, 1, 6, 8).double()
    expected = minimiser(lambda x: data.value(x) + (x - v).square().sum() / (2 * 3))
    torch.testing.assert_close(data.prox(v, 3, rounds=60), expected, atol=1e-5, rtol=0)


def test_gs_pnp_backtracks_from_a_step_that_is_too_long():
    class Steep(Shrink):
        def __call__(self, x, sigma):
            return x - 9 * x

        def potential(self, x, sigma):
            return 4.5 * x.square().sum()

    data = toy(Quadratic(2))
    expected = minimiser(lambda x: data.value(x) + 4.5 * x.square().sum())
    got = after(
        recursions.gradient_step(torch.ones_like(expected), data, Prior(Steep(), 1), 1.0), 80
    )
    torch.testing.assert_close(got, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("shape", [(1, 3, 16, 16), (1, 1, 13, 9), (1, 2, 8, 11)])
def test_the_prior_is_the_gradient_step_of_its_potential(shape):
    net = GradientStepNet().double().eval()
    x, v = torch.rand(shape).double(), torch.randn(shape).double()
    slope = (net.potential(x + 1e-6 * v, 0.1) - net.potential(x - 1e-6 * v, 0.1)).detach() / 2e-6
    assert ((x - net(x, 0.1)) * v).sum() == pytest.approx(slope.item(), rel=1e-5)


@pytest.mark.parametrize("method", ["fast", *METHODS])
@pytest.mark.parametrize(
    ("noise", "scale", "grey"), [(USUAL, 1, False), (PoissonGaussian(7.65, 40), 2, True)]
)
def test_every_method_restores_with_its_defaults(small, method, noise, scale, grey):
    x, how = (
        small.mean(2) if grey else small,
        {"kernel": "gaussian:1.2", "noise": noise, "scale": scale},
    )
    y = icrestore.corrupt(x, **how)
    result = icrestore.restore(y, method=method, reference=x, **how)
    before = icrestore.evaluate(y.repeat(scale, 0).repeat(scale, 1), x).psnr
    assert result.scores.psnr > before + 3.5
    assert result.history[-1]["psnr"] == pytest.approx(result.scores.psnr, abs=0.15)
    if method not in ("fast", "dpir"):
        assert result.iterations >= 20
        assert result.history[-1]["residual"] < METHODS[method].stop.tolerance


def test_the_preset_is_the_printed_recursion(small):
    y = icrestore.corrupt(torch.from_numpy(small).permute(2, 0, 1)[None], **HOW)
    got = icrestore.restore(
        y, method="dys-gs-gs", preset="paper", iterations=4, boundary="circular", **HOW
    )
    blur, denoise, w = (
        blur_operator(torch.tensor(got.kernel).float(), (64, 72)),
        registry.DENOISERS["gs"](CPU),
        y,
    )
    for _ in range(4):
        x = denoise(w, 1.5 * 15.3 / 255)
        gradient = blur.adjoint((3 * (blur.forward(x) - y)).clamp(-1, 1))
        w = w + 0.2 * (denoise(2 * x - w - 2 * gradient, 0.3 * 15.3 / 255) - x)
    assert got.iterations == 4
    torch.testing.assert_close(got.image, x, atol=1e-4, rtol=0)


def test_presets_take_the_nearest_printed_cell():
    assert paper_preset("dys", LaplaceGaussian(2.55, 7.65), 2)["lambda_g"] == 2
    assert paper_preset("pgd", LaplaceGaussian(24, 27), 1)["lambda_l"] == 0.5
    assert [paper_preset("dys", PoissonGaussian(2.55, p), 1)["rho1"] for p in (20, 60, 200)] == [
        1.2,
        0.9,
        1.2,
    ]


@pytest.mark.parametrize("iterations", [6, 40])
def test_divergence_is_reported(small, iterations):
    y = icrestore.corrupt(small, **HOW)
    with pytest.raises(DivergenceError, match="diverged"):
        icrestore.restore(
            y, method="pgd", lambda_g=30, lambda_l=30, eta=1, iterations=iterations, **HOW
        )


@pytest.mark.parametrize("method", ["fast", "pgd"])
def test_more_strength_is_smoother(small, method):
    y = icrestore.corrupt(small, **HOW)
    results = (icrestore.restore(y, method=method, strength=s, **HOW).image for s in (1, 2))
    tuned, strong = (np.abs(np.diff(x, axis=0)).mean() for x in results)
    assert strong < 0.95 * tuned


@pytest.mark.parametrize("iterations", [1, 20])
def test_fast_takes_any_number_of_stages(small, iterations):
    y = icrestore.corrupt(small, **HOW)
    result = icrestore.restore(y, iterations=iterations, reference=small, **HOW)
    assert result.iterations == iterations
    assert result.scores.psnr > icrestore.evaluate(y, small).psnr + 3


def test_solvers_never_wait_for_the_device():
    """Tensors on the meta device have no values: reading one, or mixing in a CPU one, raises."""
    y = torch.empty(1, 3, 16, 16, device="meta")
    blur = blur_operator(torch.empty(5, 5, device="meta"), (32, 32), 2)
    problem = Problem(
        y, blur, PoissonGaussian(5, 50), 0.5, mask=y[:, :1], clipped=y, noise_scale=y[:, :, :1, :1]
    )
    with torch.no_grad():
        x = fast(UnrolledNet().to("meta").eval(), problem)
        pair = [
            Prior(GradientStepNet().to("meta").eval(), 0.1),
            Prior(registry.DENOISERS["tv"](CPU), 0.1),
        ]
        setup = Setup(DataTerm(problem, FIDELITIES[2]), pair, 1.0, None, Stop(2), False, True)
        for method in ("dys-gs-tv", "pgd", "drs", "dpir"):
            assert after(METHODS[method].begin(setup, x), 1).is_meta


@pytest.mark.parametrize("noise", [LaplaceGaussian(2.55, 7.65), LaplaceGaussian(25.5, 25.5)])
def test_bfloat16_gives_the_same_picture(small, monkeypatch, noise):
    y, scores = icrestore.corrupt(small, kernel="shake1", noise=noise), []
    monkeypatch.setattr("icrestore.networks.fused.FusedUNet.stage", UNet.stage)
    for available in (False, True):
        monkeypatch.setattr("icrestore.engine.solvers.solve.has_bfloat16", lambda a=available: a)
        scores.append(
            icrestore.restore(y, kernel="shake1", noise=noise, reference=small).scores.psnr
        )
    assert 0 < abs(scores[0] - scores[1]) < 0.02
