import deepinv
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

import icrestore
from icrestore.engine.operators import blur_operator, fourier_filter
from icrestore.engine.operators.convolution import Convolution, support_radius
from icrestore.engine.operators.downsampling import Downsampling
from icrestore.engine.operators.fourier import fast_size
from icrestore.engine.padding import pad
from icrestore.engine.priors.tv import TotalVariation
from icrestore.engine.solvers.solve import solve
from icrestore.options import Options

sides = st.tuples(st.integers(1, 9), st.integers(1, 9))
kernel_sides = st.tuples(st.integers(1, 14), st.integers(1, 14))


@given(sides, kernel_sides, st.integers(1, 4), st.sampled_from([1, 3]))
def test_adjoint_and_norm(size, kernel, scale, channels):
    blur = blur_operator(torch.rand(kernel).double(), (size[0] * scale, size[1] * scale), scale)
    x, y = torch.randn(1, channels, *blur.shape).double(), torch.randn(1, channels, *size).double()
    assert (blur.forward(x) * y).sum() == pytest.approx(
        (x * blur.adjoint(y)).sum().item(), abs=1e-9
    )
    assert blur.forward(x).square().sum() <= blur.squared_norm * x.square().sum() * (1 + 1e-9)


@given(sides, kernel_sides, st.integers(1, 4), st.integers(0, 3))
def test_corrupt_agrees_with_scipy(size, kernel, scale, extra):
    rng = np.random.default_rng(0)
    x, k = rng.random((size[0] * scale + extra % scale, size[1] * scale)), rng.random(kernel)
    expected = ndimage.convolve(x[: size[0] * scale], k / k.sum(), mode="grid-wrap")[
        ::scale, ::scale
    ]
    got = icrestore.corrupt(x, kernel=k, scale=scale, noise=icrestore.Gaussian(0))
    np.testing.assert_allclose(got, expected, atol=1e-12)


@pytest.mark.parametrize("scale", [1, 2, 3])
def test_agrees_with_deepinv(scale):
    x, kernel = torch.rand(1, 3, 24, 30), torch.rand(1, 1, 5, 7)
    kernel /= kernel.sum()
    theirs = deepinv.physics.Downsampling((3, 24, 30), kernel, scale, padding="circular")
    ours = blur_operator(kernel[0, 0], (24, 30), scale)
    torch.testing.assert_close(y := ours.forward(x), theirs.A(x))
    torch.testing.assert_close(ours.adjoint(y), theirs.A_adjoint(y))


def test_tv_agrees_with_scikit_image_and_deepinv():
    x = torch.rand(1, 1, 12, 15).double()
    ours = TotalVariation(steps=600)(x, 0.1)
    expected = denoise_tv_chambolle(x[0, 0].numpy(), 0.1, eps=1e-12, max_num_iter=20000)
    np.testing.assert_allclose(ours[0, 0], expected, atol=2e-4)
    theirs = deepinv.models.TVDenoiser(n_it_max=3000, crit=1e-9)(x, 0.1)
    torch.testing.assert_close(ours, theirs, atol=2e-4, rtol=0)


def test_the_support_radius_ignores_empty_margins():
    assert support_radius(torch.nn.functional.pad(torch.ones(3, 7) / 21, (9, 9, 9, 9))) == (1, 3)
    assert [fast_size(n) for n in (1, 321, 481)] == [8, 336, 504]


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.integers(1, 3), st.integers(1, 7))
def test_any_chain_in_any_number_of_dimensions(size, scale, width):
    shape = tuple(n * scale for n in size)
    first, last = torch.rand(2, *[width] * len(size)).double()
    a = Convolution(last, tuple(size)) @ Downsampling(scale, shape) @ Convolution(first, shape)
    x, y = torch.randn(1, 1, *shape).double(), torch.randn(1, 1, *size).double()
    expected = ndimage.convolve(x[0, 0], first, mode="grid-wrap")[*[np.s_[::scale]] * len(size)]
    expected = ndimage.convolve(expected, last, mode="grid-wrap")
    np.testing.assert_allclose(a.forward(x)[0, 0], expected, atol=1e-8)
    torch.testing.assert_close(a.adjoint(y), torch.autograd.functional.vjp(a.forward, x, y)[1])
    pushed = fourier_filter(y, a.push(torch.tensor(1.0).double()))
    torch.testing.assert_close(pushed, a.forward(a.adjoint(y)))
    assert a.start(y).shape == x.shape


def test_tv_of_a_volume_agrees_with_scikit_image():
    x = torch.rand(1, 1, 5, 6, 7).double()
    expected = denoise_tv_chambolle(x[0, 0].numpy(), 0.1, eps=1e-12, max_num_iter=20000)
    np.testing.assert_allclose(TotalVariation(steps=600)(x, 0.1)[0, 0], expected, atol=2e-4)


@pytest.mark.parametrize("method", ["pgd", "drs"])
def test_the_papers_solvers_take_a_volume_with_open_borders(method):
    x = torch.nn.functional.pad(torch.full((1, 1, 5, 8, 8), 0.8), [4] * 6, value=0.2)
    kernel = torch.ones(3, 3, 3) / 27
    y = torch.tensor(ndimage.convolve(x[0, 0], kernel))[None, None] + 0.02 * torch.randn_like(x)
    problem, frame = pad(y, kernel, icrestore.Gaussian(5), 0.3)
    options = Options(method, "paper", iterations=80, weights={"lambda_g": 1, "rho1": 0.2})
    restored, _ = solve(problem, options, None, [TotalVariation()])
    assert (restored[frame] - x).norm() < 0.3 * (y - x).norm()
