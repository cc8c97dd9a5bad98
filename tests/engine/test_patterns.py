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


@given(st.floats(0.1, 0.5), st.floats(-0.5, 0.5), st.integers(70, 100), st.integers(70, 100))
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


@pytest.mark.parametrize("side", [24, 60])
@pytest.mark.parametrize("colour", [False, True])
def test_a_one_pixel_checkerboard_survives_denoising(photo, side, colour):
    x = 0.15 + 0.7 * photo[:128, :128]
    board = 0.1 * (-1.0) ** np.indices((side, side)).sum(0)
    x[10 : 10 + side, 10 : 10 + side] = 0.5 + board[..., None]
    x = x if colour else x.mean(2)
    y = x + np.random.default_rng(0).normal(0, 20 / 255, x.shape)
    image = icrestore.restore(y, kernel=None, noise=Gaussian(20)).image
    patch = np.atleast_3d(image)[10 : 10 + side, 10 : 10 + side].mean(2)
    assert (patch * board)[4:-4, 4:-4].mean() / 0.1**2 == pytest.approx(1, abs=0.15)
