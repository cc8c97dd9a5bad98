"""The tone curve, the blur that varies, and the solvers under each."""

import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage import color

import icrestore
from icrestore.engine import lamps, padding
from icrestore.engine.data_step import data_step, iterative_data_step
from icrestore.engine.data_term import DataTerm
from icrestore.engine.noise import Gaussian
from icrestore.engine.operators import blur_operator, laplacian, varying_operator
from icrestore.engine.operators.response import ToneCurve, Toned
from icrestore.engine.problem import Problem
from icrestore.engine.solvers.methods import METHODS
from icrestore.psf import shapes

CURVES = [ToneCurve("srgb"), ToneCurve(2.2, 1.7, 0.1), ToneCurve(0.5)]


def random_grid(rng, rows, columns, h, w):
    kernels = rng.random((rows, columns, h, w))
    return torch.tensor(kernels / kernels.sum((2, 3), keepdims=True))


def even(*shape):
    return [torch.linspace(0, 1, n, dtype=torch.float64) for n in shape]


def test_srgb_is_scikit_images():
    values = np.linspace(0, 1, 256)
    light = color.rgb2xyz(values[:, None, None].repeat(3, 2))[:, 0, 1]
    np.testing.assert_allclose(ToneCurve("srgb").decode(torch.tensor(values)), light, atol=1e-6)


@pytest.mark.parametrize("curve", CURVES)
def test_a_curve_has_its_inverse_and_its_slope(curve):
    x = torch.linspace(-0.3, 3, 500, dtype=torch.float64, requires_grad=True)
    light = curve.decode(x)
    torch.testing.assert_close(curve.encode(light), x)
    torch.testing.assert_close(curve.slope(x), torch.autograd.grad(light.sum(), x)[0])


@pytest.mark.parametrize("scale", [1, 2])
@pytest.mark.parametrize("curve", CURVES)
def test_the_gradient_under_a_curve_is_autograds(curve, scale):
    a = Toned(blur_operator(torch.tensor(shapes.motion(5, 30)), (16, 16), scale), curve)
    x = torch.rand(1, 3, 16, 16, dtype=torch.float64, requires_grad=True)
    y = torch.rand(1, 3, 16 // scale, 16 // scale, dtype=torch.float64)
    data = DataTerm(Problem(y, a, Gaussian(5), 0.5), Gaussian(5).fidelity(1, 0.5))
    torch.testing.assert_close(data.gradient(x), torch.autograd.grad(data.value(x), x)[0])


@given(
    st.tuples(*[st.integers(1, 4)] * 2, *[st.integers(1, 9)] * 2),
    st.tuples(*[st.integers(3, 30)] * 2),
)
def test_a_varying_blur_is_a_blend_of_scipys_convolutions(grid, shape):
    rng = np.random.default_rng(0)
    kernels, x = random_grid(rng, *grid), rng.random(shape)
    expected = np.zeros(shape)
    for i, j in np.ndindex(grid[:2]):
        tall, wide = (
            np.interp(np.linspace(0, n - 1, side), range(n), np.eye(n)[node])
            for n, side, node in zip(grid, shape, (i, j), strict=False)
        )
        expected += np.outer(tall, wide) * ndimage.convolve(x, kernels[i, j], mode="grid-wrap")
    a = varying_operator(kernels, even(*shape))
    np.testing.assert_allclose(a.forward(torch.tensor(x)[None, None])[0, 0], expected, atol=1e-10)


@given(st.integers(0, 999), st.sampled_from([1, 2]))
def test_a_varying_blur_has_an_exact_adjoint_and_a_bound(seed, scale):
    rng = np.random.default_rng(seed)
    places = [p.roll(int(rng.integers(5))) for p in even(24, 20)]  # as in a tile that wraps round
    a = varying_operator(random_grid(rng, 3, 4, 5, 6), places, scale)
    x = torch.tensor(rng.normal(size=(2, 3, 24, 20)))
    y = torch.tensor(rng.normal(size=(2, 3, 24 // scale, 20 // scale)))
    torch.testing.assert_close((a.forward(x) * y).sum(), (x * a.adjoint(y)).sum())
    for _ in range(10):
        x = a.adjoint(a.forward(x / x.norm()))
    assert x.norm() <= a.squared_norm + 1e-9


@pytest.mark.parametrize("correlated", [False, True])
def test_the_iterative_data_step_reaches_the_closed_form(correlated):
    kernel, residual = torch.tensor(shapes.motion(7, 20)).float(), torch.randn(1, 3, 48, 40)
    weight, prior = torch.full_like(residual, 400), 0.01 / (laplacian(residual) + 0.05)
    spectrum = 1.5 - laplacian(residual) / 2 if correlated else None
    exact = data_step(blur_operator(kernel, (48, 40)), residual, weight, prior, 0, spectrum)
    a = varying_operator(kernel.expand(2, 3, -1, -1), even(48, 40))
    found = iterative_data_step(a, residual, weight, prior, 25, spectrum)
    torch.testing.assert_close(found, exact, atol=0.02, rtol=0)


@pytest.mark.parametrize("method", ["fast", "richardson-lucy", *METHODS])
@pytest.mark.parametrize("blur", [{"kernel": "roll:12"}, {"kernel": "motion:7", "response": 2.2}])
def test_every_method_takes_them(small, method, blur):
    noise = Gaussian(1.5)
    y = icrestore.corrupt(small, noise=noise, **blur)
    steps = {"fast": None, "richardson-lucy": 20}.get(method, 8)
    settings = {"noise": noise, "method": method, "iterations": steps, "boundary": "circular"}
    result = icrestore.restore(y, reference=small, **blur, **settings)
    assert result.scores.psnr > icrestore.evaluate(y, small).psnr + 2


def night_problem(peak):
    curve, kernel = ToneCurve("srgb"), torch.tensor(shapes.motion(13, 30)).float()
    light = torch.full((1, 1, 48, 48), 0.05)
    light[..., 22:26, 22:26] = peak
    y = curve.encode(blur_operator(kernel, (48, 48)).forward(light)).clamp_max(1)
    y[..., 0, 0] = 1
    problem, _ = padding.pad(y, kernel, Gaussian(2), 0.3, circular=True, clipped=(y >= 1).float())
    return dataclasses.replace(problem, operator=Toned(problem.operator, curve))


def test_a_lamp_is_taken_out_of_its_streak():
    rest, lights = lamps.separate(night_problem(30))
    assert lights[..., 22:26, 22:26].min() > 0.9
    assert (lights > 0.3).sum() < 40
    assert rest.y[..., 2:, 2:].max() < 0.45


def test_what_is_only_white_is_no_lamp():
    problem = night_problem(1)
    assert lamps.separate(problem) == (problem, 0.0)
