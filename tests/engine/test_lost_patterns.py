import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import icrestore
from icrestore.engine import patterns
from icrestore.engine.noise import Gaussian, LaplaceGaussian, PoissonGaussian
from icrestore.engine.operators import blur_operator
from icrestore.engine.problem import Problem


def denoising(y, noise):
    return Problem(y, blur_operator(torch.ones(1, 1), y.shape[2:]), noise, 0.5)


@given(st.floats(0.1, 0.9), st.floats(0.1, 0.45), st.integers(70, 100), st.integers(70, 100))
def test_a_grating_that_was_removed_comes_back(across, down, h, w):
    rows, columns = torch.meshgrid(torch.arange(h), torch.arange(w), indexing="ij")
    wave = 0.08 * (2 * torch.pi * (across * columns + down * rows)).cos()
    flat, noise = torch.full((1, 1, h, w), 0.5), Gaussian(15)
    y = noise.sample(flat + wave, torch.Generator().manual_seed(0))
    error = (patterns.lost(denoising(y, noise), flat) - wave)[..., 8:-8, 8:-8]
    assert error.square().mean() < 0.1 * wave.square().mean()


@pytest.mark.parametrize("noise", [Gaussian(20), PoissonGaussian(1, 3), LaplaceGaussian(2, 20)])
@pytest.mark.parametrize("shape", [(3, 200, 211), (1, 1, 40), (1, 3, 2)])
def test_noise_does_not_come_back(noise, shape):
    flat = torch.full((1, *shape), 0.3)
    y = noise.sample(flat, torch.Generator().manual_seed(0))
    assert not patterns.lost(denoising(y, noise), flat).any()


@pytest.mark.parametrize("banding", [(256, 1), (1, 256)])
def test_a_sensors_banding_hardly_comes_back(banding):
    flat, bands = torch.full((1, 1, 256, 256), 0.5), 0.03 * torch.randn(banding)
    y = flat + bands + 0.05 * torch.randn_like(flat)
    back = patterns.lost(denoising(y, Gaussian(255 * 0.05)), flat)
    assert back.square().mean() < 0.05 * bands.square().mean()


@pytest.mark.parametrize("amplitude", [0.3, 1, 2])
@pytest.mark.parametrize("axis", [0, 1])
def test_odd_and_even_lines_do_not_come_back(amplitude, axis):
    flat, lines = torch.full((1, 1, 96, 96), 0.5), torch.from_numpy(np.indices((96, 96))[axis])
    y = flat + 0.04 * (amplitude * (-1.0) ** lines + torch.randn_like(flat))
    assert not patterns.lost(denoising(y, Gaussian(255 * 0.04)), flat).any()


@pytest.mark.parametrize(("side", "corner"), [(24, 0.5), (60, 0.5), (60, np.nan)])
@pytest.mark.parametrize("colour", [False, True])
def test_a_one_pixel_checkerboard_survives_denoising(photo, side, corner, colour):
    x = 0.15 + 0.7 * photo[:128, :128]
    board = 0.1 * (-1.0) ** np.indices((side, side)).sum(0)
    x[10 : 10 + side, 10 : 10 + side] = 0.5 + board[..., None]
    x = x if colour else x.mean(2)
    y = x + np.random.default_rng(0).normal(0, 20 / 255, x.shape)
    y[-1, -1] = corner
    image = icrestore.restore(y, kernel="none", noise=Gaussian(20)).image
    patch = np.atleast_3d(image)[10 : 10 + side, 10 : 10 + side].mean(2)
    assert (patch * board)[4:-4, 4:-4].mean() / 0.1**2 == pytest.approx(1, abs=0.15)
