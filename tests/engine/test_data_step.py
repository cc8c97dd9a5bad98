import numpy as np
import pytest
import torch

import icrestore
from icrestore.engine.colour import from_opponent, to_opponent
from icrestore.engine.data_step import data_step
from icrestore.engine.noise.correlation import NoiseCorrelation
from icrestore.engine.operators import blur_operator, fourier_filter, laplacian
from icrestore.engine.solvers import unrolled


def matrix(function, shape):
    size = torch.Size(shape).numel()
    return function(torch.eye(size, dtype=torch.float64).view(size, *shape)).flatten(1).T


def opponent_filter(multiplier):
    return lambda x: from_opponent(fourier_filter(to_opponent(x), multiplier))


@pytest.mark.parametrize(("scale", "shape"), [(1, (7, 8)), (1, (6, 9)), (2, (8, 10)), (3, (9, 12))])
@pytest.mark.parametrize("case", ["uniform", "uneven", "masked", "correlated"])
@pytest.mark.parametrize("channels", [1, 3])
def test_agrees_with_a_dense_solve(scale, shape, case, channels):
    x = torch.zeros(1, channels, *shape, dtype=torch.float64)
    blur = blur_operator(torch.rand(3, 4).double() / 6, shape, scale)
    residual = torch.randn_like(blur.forward(x))
    weight = torch.full_like(residual, 20.0)
    if case != "uniform":
        weight = weight * (0.3 + torch.rand_like(weight))
    if case == "masked":
        weight[..., :2] = 0
    spectrum = (
        NoiseCorrelation(0.4, 0.1, 0.6, 0.6, 0.5).spectrum(residual)
        if case == "correlated"
        else None
    )
    prior = x.new_tensor([1.0, 0.2, 0.2])[None, :channels, None, None] / (0.3 + laplacian(x))

    a = matrix(blur.forward, x.shape[1:])
    precision = torch.diag(weight.flatten())
    if spectrum is not None:
        whiten = matrix(opponent_filter(spectrum.rsqrt()), residual.shape[1:])
        precision = whiten @ precision @ whiten
    normal = a.T @ precision @ a + matrix(opponent_filter(1 / prior), x.shape[1:])
    expected = torch.linalg.solve(normal, a.T @ precision @ residual.flatten())

    got = data_step(blur, residual, weight, prior, 0 if case == "uniform" else 60, spectrum)
    assert (got.flatten() - expected).norm() < 3e-3 * expected.norm()


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-7])
def test_ending_early_leaves_about_the_tolerance(tolerance):
    """The objective's excess over its minimum is bounded by the residual over the least weight."""
    blur, residual = (
        blur_operator(torch.ones(5, 5).double() / 25, (40, 48)),
        torch.randn(2, 3, 40, 48),
    )
    residual, prior = residual.double(), 3 / (0.05 + laplacian(residual.double()))
    weight = 0.2 + 2 * torch.rand_like(residual)

    def objective(d):
        misfit = (weight * (blur.forward(d) - residual) ** 2).mean()
        return float(misfit + (d * fourier_filter(d, 1 / prior)).mean())

    exact = objective(data_step(blur, residual, weight, prior, 80))
    early = data_step(blur, residual, weight, prior, 80, tolerance=tolerance)
    assert tolerance / 100 < objective(early) - exact < 6 * tolerance
    alone = data_step(blur, residual[:1], weight[:1], prior, 80, tolerance=tolerance)
    torch.testing.assert_close(early[:1], alone)


@pytest.mark.parametrize("sigma", [1.5, 4, 15])
def test_the_tolerance_costs_little_at_any_noise(photo, monkeypatch, sigma):
    case = {"kernel": "shake2", "noise": icrestore.Gaussian(sigma)}
    window = np.s_[60:188, 60:188]
    y = icrestore.corrupt(photo, **case)[window]
    stopped = icrestore.restore(y, reference=photo[window], **case).scores.psnr
    monkeypatch.setattr(unrolled, "TOLERANCE", 0)
    assert stopped > icrestore.restore(y, reference=photo[window], **case).scores.psnr - 0.05
