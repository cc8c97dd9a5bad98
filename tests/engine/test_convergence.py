"""The paper's method at its fixed points: acceleration, the trained prior and the theorem."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import icrestore
from icrestore import LaplaceGaussian, PoissonGaussian
from icrestore.engine.priors import spectrum
from icrestore.engine.priors.gradient_step import Adapted, Task
from icrestore.engine.solvers import defaults
from icrestore.engine.solvers.anderson import Anderson
from icrestore.engine.solvers.certificate import descent_constant
from icrestore.engine.solvers.loop import Stop
from icrestore.networks import registry
from icrestore.paper.timing import on_torch_alone

USUAL, PHOTONS = LaplaceGaussian(7.65, 7.65), PoissonGaussian(7.65, 40)
HOW = {"kernel": "shake1", "noise": USUAL}
CPU = torch.device("cpu")


def iterate(residual, w, eta, count):
    for _ in range(count):
        w = w + eta(residual(w))
    return w


@given(st.integers(0, 10**6), st.floats(-30, 3))
def test_anderson_solves_a_slow_linear_system_at_any_scale(seed, log_scale):
    rng, scale = np.random.default_rng(seed), np.exp(log_scale)
    curvature = torch.from_numpy(np.geomspace(0.01, 1, 200))
    truth = torch.from_numpy(rng.normal(size=200)) * scale

    def error(eta):
        found = iterate(lambda w: curvature * (truth - w), 0 * truth, eta, 60)
        return float((found - truth).norm() / truth.norm())

    assert error(Anderson(lambda f: f)) < 0.02 * error(lambda f: f)


@given(st.integers(0, 10**6))
def test_anderson_leaves_a_saddle_for_a_minimum(seed):
    """Each coordinate has wells at -1 and 1. Left alone, the extrapolation would go to 0."""
    start = torch.from_numpy(np.random.default_rng(seed).uniform(0.01, 0.2, 3))
    found = iterate(lambda w: 0.2 * (w - w**3), start, Anderson(lambda f: f), 80)
    np.testing.assert_allclose(found.abs(), 1, atol=1e-4)


def test_anderson_takes_back_a_move_that_makes_matters_worse():
    eta, f = Anderson(lambda f: f), torch.tensor([1.0, 0.5])
    eta(f)
    bold = eta(0.9 * f)
    assert bold[0] > 5
    torch.testing.assert_close(bold + eta(torch.full((2,), torch.nan)), 0.9 * f)
    assert eta(0.8 * f).isfinite().all()


def test_anderson_rests_at_a_fixed_point():
    eta = Anderson(lambda f: f)
    assert not any(eta(torch.zeros(4)).any() for _ in range(4))


def jacobians_eigenvalues(denoise, x):
    """Of Id - D, by autograd."""
    jacobian = torch.autograd.functional.jacobian(lambda z: z - denoise(z), x, vectorize=True)
    return torch.linalg.eigvalsh(jacobian.view(x.numel(), -1))


@pytest.mark.parametrize("task", [Task(), Task(0.85)])
def test_lanczos_finds_the_extremes_of_the_full_spectrum(small, task):
    denoiser = Adapted(registry.DENOISERS["gs"](CPU), task)
    x = torch.from_numpy(small[30:46, 30:46].mean(2))[None, None] + 0.05 * torch.randn(1, 1, 16, 16)
    with on_torch_alone():
        exact = jacobians_eigenvalues(lambda z: denoiser(z, 0.08), x)
    values, vectors = spectrum.extremes(
        lambda z: denoiser(z, 0.08), x, 0.08, torch.randn_like(x), 30
    )
    torch.testing.assert_close(values[:, 0], exact[[0, -1]], atol=0.02, rtol=0)
    torch.testing.assert_close(vectors.flatten(1).norm(dim=1), torch.ones(2), atol=1e-3, rtol=0)
    assert exact.abs().max() < 1


@pytest.mark.parametrize("method", ["dys-gs-gs", "dys-gs-tv", "pgd"])
def test_the_default_stop_and_a_cold_start_give_the_fixed_point(small, method):
    y = icrestore.corrupt(small, **HOW)
    how = {"reference": small, "boundary": "circular", **HOW}
    converged = icrestore.restore(
        y, method=method, iterations=70, certificate=method != "pgd", **how
    )
    assert converged.history[-1]["residual"] < 1e-10
    assert method == "pgd" or converged.certificate.lipschitz < 1
    usual, cold = (icrestore.restore(y, method=method, cold_start=c, **how) for c in (False, True))
    assert cold.history[0]["psnr"] < usual.history[0]["psnr"] - 3
    for result in (usual, cold):
        assert result.iterations < 45
        assert result.scores.psnr == pytest.approx(converged.scores.psnr, abs=0.1)


def test_acceleration_keeps_the_plain_recursions_fixed_point(small):
    x = small[16:48, 20:52]
    how = {"method": "pgd", "boundary": "circular", "lambda_g": 1.0, **HOW}
    y = icrestore.corrupt(x, **HOW)
    plain = icrestore.restore(y, eta=1, iterations=500, **how)
    assert (
        icrestore.evaluate(icrestore.restore(y, iterations=80, **how).image, plain.image).psnr > 50
    )


def test_swapping_the_strengths_gives_the_same_result(small):
    y = icrestore.corrupt(small, **HOW)
    how = {"method": "dys-gs-gs", "lambda_g": 3, "lambda_l": 1, "boundary": "circular", **HOW}
    a, b = (icrestore.restore(y, rho1=p, rho2=q, **how).image for p, q in ((1.5, 0.3), (0.3, 1.5)))
    assert icrestore.evaluate(a, b).psnr > 45


def test_the_printed_settings_lie_outside_the_theorem(small):
    assert descent_constant(0, 3, 2, 0.2) == pytest.approx(-24.75)
    assert descent_constant(1, 3, 2, 0.2) is None
    settings = {"method": "dys-gs-tv", "preset": "paper", "iterations": 2, "certificate": True}
    found = icrestore.restore(icrestore.corrupt(small, **HOW), **settings, **HOW).certificate
    assert found.beta == pytest.approx(3)
    assert not found.certified
    assert "-24.75" in str(found)
    assert "L >= 1/2" in str(found)


def test_lipschitz_estimate_of_a_known_denoiser(small):
    pair = [lambda x, _: 0.7 * x + 0.15, "tv"]
    result = icrestore.restore(
        small, method="dys-gs-tv", denoiser=pair, iterations=2, certificate=True, **HOW
    )
    assert result.certificate.lipschitz == pytest.approx(0.3, rel=0.01)


@pytest.mark.parametrize("method", ["dys-gs-gs", "dys-gs-tv"])
@pytest.mark.parametrize("noise", [USUAL, PHOTONS])
def test_certified_energy_falls_at_every_step(small, method, noise):
    how = {"kernel": "shake1", "noise": noise}
    result = icrestore.restore(
        icrestore.corrupt(small, **how), method=method, certified=True, iterations=20, **how
    )
    assert result.certificate.descent_constant > 0
    assert result.certificate.certified
    assert result.certificate.alpha < 0.5 < result.certificate.second_lipschitz < 1
    assert (np.diff([row["energy"] for row in result.history]) < 0).all()


@pytest.mark.parametrize("noise", [USUAL, PHOTONS])
def test_a_certified_run_restores_from_a_cold_start(small, noise):
    x, how = small[8:56, 12:60], {"kernel": "shake1", "noise": noise}
    y = icrestore.corrupt(x, **how)
    how |= {"method": "dys-gs-tv", "boundary": "circular", "reference": x}
    certified = icrestore.restore(y, certified=True, cold_start=True, **how)
    assert certified.certificate.certified
    assert certified.scores.psnr > icrestore.restore(y, **how).scores.psnr - 0.7


def test_a_second_denoiser_that_is_no_proximal_map_is_not_certified(small):
    pair = [lambda x, _: 0.9 * x, lambda x, _: 0.6 - 0.2 * x]
    how = {"denoiser": pair, "gamma": 0.01, "eta": 0.5, "iterations": 1, "certificate": True}
    found = icrestore.restore(small, method="dys-gs-gs", **how, **HOW).certificate
    assert found.descent_constant > 0
    assert found.second_lipschitz == pytest.approx(1.2, rel=0.01)
    assert not found.certified


@pytest.mark.parametrize(
    ("settings", "unused"),
    [
        ({"method": "pgd", "rho2": 0.3, "rho1": 0.5}, ["--rho2"]),
        ({"method": "dys-gs-tv", "lambda_p": 1, "lambda_l": 1, "eta": 0.5}, ["--lambda-p"]),
        ({"method": "drs", "lambda_l": 1, "eta": 0.5}, ["--lambda-l", "--eta"]),
        ({"method": "drs", "lambda_l": 1, "fidelity": "mixed"}, []),
        ({"method": "pgd", "preset": "paper", "cold_start": True}, ["--cold-start"]),
        ({"cold_start": True}, ["--cold-start"]),
        ({"method": "pgd"}, []),
    ],
)
def test_a_setting_that_is_not_used_gets_a_warning(small, settings, unused):
    result = icrestore.restore(icrestore.corrupt(small, **HOW), iterations=2, **settings, **HOW)
    assert [w.split()[0] for w in result.warnings if "was not used" in w] == unused


def test_a_run_that_meets_its_limit_says_so(small, monkeypatch):
    monkeypatch.setattr(defaults, "CONVERGED", Stop(3))
    y = icrestore.corrupt(small, **HOW)
    for iterations, warned in ((None, True), (3, False)):
        result = icrestore.restore(y, method="pgd", iterations=iterations, **HOW)
        assert any("not settled" in warning for warning in result.warnings) == warned


def test_gs_pnp_denoises_without_a_blur(small):
    how = {"kernel": "none", "noise": icrestore.Gaussian(25)}
    y = icrestore.corrupt(small, **how)
    result = icrestore.restore(y, method="gs-pnp", reference=small, **how)
    assert result.scores.psnr > icrestore.evaluate(y, small).psnr + 8
