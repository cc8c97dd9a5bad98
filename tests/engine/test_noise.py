import deepinv
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

from icrestore import Gaussian, ImpulseGaussian, LaplaceGaussian, PoissonGaussian, SpeckleGaussian
from icrestore.engine.noise.gaussian import Quadratic
from icrestore.engine.noise.laplace import Huber
from icrestore.engine.noise.poisson import EPSILON, PoissonConvolution, log_omega
from icrestore.engine.noise.speckle import GammaConvolution
from icrestore.engine.problem import gaussian_tail

weights, values = st.floats(0.1, 20), st.floats(-0.5, 1.5)


def scalar(value):
    return torch.tensor(value, dtype=torch.float64)


def minimum(function, low, high):
    options = {"xatol": 1e-12}
    return optimize.minimize_scalar(function, bounds=(low, high), method="bounded", options=options)


@given(weights, weights, values, values)
def test_laplace_is_the_minimum_over_its_slack(lg, ll, z, y):
    best = minimum(lambda w: ll * abs(w) + lg / 2 * (y - z - w) ** 2, -3, 3)
    psi = Huber(lg, ll)
    assert psi.value(scalar(z), scalar(y)) == pytest.approx(best.fun, abs=1e-6)
    assert psi.slack(scalar(z), scalar(y)) == pytest.approx(best.x, abs=1e-5)
    assert psi.gradient(scalar(z), scalar(y)) == pytest.approx(lg * (z + best.x - y), abs=1e-4)


@given(weights, weights, st.floats(EPSILON, 1.5), values)
def test_poisson_is_the_minimum_over_its_slack(lg, lp, z, y):
    best = minimum(lambda v: lp * special.kl_div(v, z) + lg / 2 * (y - v) ** 2, 0, 3)
    psi = PoissonConvolution(lg, lp)
    assert psi.value(scalar(z), scalar(y)) == pytest.approx(best.fun, abs=1e-6)
    assert psi.slack(scalar(z), scalar(y)) == pytest.approx(best.x, abs=1e-5)


@given(weights, weights, values, values)
def test_gradients_agree_with_autograd_everywhere(a, b, z, y):
    for psi in (Quadratic(a), Huber(a, b), PoissonConvolution(a, b), GammaConvolution(a, b)):
        at = scalar(z).requires_grad_()
        (expected,) = torch.autograd.grad(psi.value(at, scalar(y)), at)
        assert psi.gradient(scalar(z), scalar(y)) == pytest.approx(
            expected.item(), rel=1e-6, abs=1e-6
        )


@given(weights, weights, values)
def test_poisson_is_convex_and_within_its_lipschitz_bound(a, b, y):
    psi, z = PoissonConvolution(a, b), torch.linspace(-0.02, 0.05, 701).double()
    slopes = psi.gradient(z, scalar(y)).diff() / z.diff()
    assert slopes.min() >= -1e-6
    assert slopes.max() <= psi.lipschitz(z, scalar(y)) * 1.001


@given(weights, weights, st.floats(0.01, 1.5), values)
def test_speckle_is_the_minimum_over_its_slack(lg, ls, z, y):
    best = minimum(lambda v: ls * (v / z - np.log(v / z) - 1) + lg / 2 * (y - v) ** 2, 1e-9, 3)
    psi = GammaConvolution(lg, ls)
    assert psi.value(scalar(z), scalar(y)) == pytest.approx(best.fun, abs=1e-6)
    assert psi.slack(scalar(z), scalar(y)) == pytest.approx(best.x, abs=1e-5)


@given(weights, weights, values)
def test_speckle_is_within_its_lipschitz_bound(a, b, y):
    psi, z = GammaConvolution(a, b), torch.logspace(-2.9, 0, 1500).double()
    slopes = psi.gradient(z, scalar(y)).diff() / z.diff()
    assert slopes.abs().max() <= psi.lipschitz(z, scalar(y)) * 1.001


def test_speckle_is_gamma_distributed():
    z = torch.full((1, 1, 200, 200), 0.4)
    y = SpeckleGaussian(0, 3).sample(z, torch.Generator().manual_seed(0))
    assert stats.kstest(y.flatten(), stats.gamma(3, scale=0.4 / 3).cdf).pvalue > 0.01
    noise = SpeckleGaussian(20, 3)
    y = noise.sample(z, torch.Generator().manual_seed(0))
    assert y.var() == pytest.approx(noise.variance(z).mean().item(), rel=0.03)


def test_impulses_replace_their_share():
    z = torch.full((1, 3, 200, 200), 0.5)
    y = ImpulseGaussian(2, 0.2).sample(z, torch.Generator().manual_seed(0))
    assert [(y == v).float().mean() for v in (0, 1)] == pytest.approx([0.1, 0.1], abs=0.005)
    assert y[(y > 0) & (y < 1)].std() == pytest.approx(2 / 255, rel=0.02)
    y = ImpulseGaussian(0, 0.3, 1).sample(z, torch.Generator().manual_seed(0))
    assert stats.kstest(y[y != 0.5], stats.uniform.cdf).pvalue > 0.01


def test_special_functions_agree_with_scipy():
    t = torch.cat([torch.linspace(-60, 60, 999), torch.logspace(2, 7, 20)]).double()
    np.testing.assert_allclose(log_omega(t).exp(), special.wrightomega(t.numpy()), rtol=1e-10)
    a = torch.linspace(-9, 9, 99)
    np.testing.assert_allclose(
        gaussian_tail(a), stats.truncnorm.mean(a, np.inf), rtol=0.01, atol=1e-6
    )


@pytest.mark.parametrize(
    ("noise", "theirs", "kurtosis"),
    [
        (Gaussian(10), deepinv.physics.GaussianNoise(10 / 255), 0),
        (LaplaceGaussian(0, 10), deepinv.physics.LaplaceNoise(10 / 255), 3),
        (PoissonGaussian(10, 40), deepinv.physics.PoissonGaussianNoise(1 / 40, 10 / 255), 0.04),
    ],
)
def test_samplers(noise, theirs, kurtosis):
    z = torch.full((1, 1, 600, 600), 0.5)
    y = noise.sample(z, torch.Generator().manual_seed(0))
    assert y.mean() == pytest.approx(0.5, abs=1e-3)
    assert y.var() == pytest.approx(noise.variance(z).mean().item(), rel=0.02)
    assert y.var() == pytest.approx(theirs(z).var().item(), rel=0.02)
    assert stats.kurtosis(y.flatten()) == pytest.approx(kurtosis, abs=0.2)


@pytest.mark.parametrize("noise", [Gaussian(5), LaplaceGaussian(5, 9), PoissonGaussian(5, 90)])
def test_variance_follows_a_change_of_units(noise):
    moved = noise.scaled(3).above(0.6).variance(scalar(3 * 0.5 - 0.6))
    assert moved == pytest.approx(9 * noise.variance(scalar(0.5)).item())
