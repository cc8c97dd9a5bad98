import deepinv
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

import icrestore
from icrestore.engine.framing import fast_size, reach
from icrestore.engine.operators import Blur
from icrestore.engine.tv import TotalVariation

sides = st.tuples(st.integers(1, 9), st.integers(1, 9))
kernel_sides = st.tuples(st.integers(1, 14), st.integers(1, 14))


@given(sides, kernel_sides, st.integers(1, 4), st.sampled_from([1, 3]))
def test_adjoint_and_norm(size, kernel, scale, channels):
    blur = Blur(torch.rand(kernel).double(), (size[0] * scale, size[1] * scale), scale)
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
    ours = Blur(kernel[0, 0], (24, 30), scale)
    torch.testing.assert_close(y := ours.forward(x), theirs.A(x))
    torch.testing.assert_close(ours.adjoint(y), theirs.A_adjoint(y))


def test_tv_agrees_with_scikit_image_and_deepinv():
    x = torch.rand(1, 1, 12, 15).double()
    ours = TotalVariation(steps=600)(x, 0.1)
    expected = denoise_tv_chambolle(x[0, 0].numpy(), 0.1, eps=1e-12, max_num_iter=20000)
    np.testing.assert_allclose(ours[0, 0], expected, atol=2e-4)
    theirs = deepinv.models.TVDenoiser(n_it_max=3000, crit=1e-9)(x, 0.1)
    torch.testing.assert_close(ours, theirs, atol=2e-4, rtol=0)


def test_reach_ignores_empty_margins():
    assert reach(torch.nn.functional.pad(torch.ones(3, 7) / 21, (9, 9, 9, 9))) == (1, 3)
    assert [fast_size(n) for n in (1, 321, 481)] == [8, 336, 504]
