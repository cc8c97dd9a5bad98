import dataclasses
import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, optimize
from skimage.restoration import richardson_lucy

import icrestore
from icrestore.engine import padding
from icrestore.engine.levels import levels
from icrestore.engine.noise import Gaussian
from icrestore.engine.operators import blur_operator, otf
from icrestore.engine.priors.base import Prior
from icrestore.engine.priors.volume_unet import Block
from icrestore.engine.solvers import lucy, volume
from icrestore.networks.registry import DENOISERS, bundled_path, own
from icrestore.pipeline import tiles


def test_the_splitting_reaches_the_minimiser_of_its_objective(monkeypatch):
    rng, shape = np.random.default_rng(0), (4, 5, 6)
    kernel = rng.random((3, 3, 3)) / 13
    y, v, weight, precision = (
        rng.normal(size=shape),
        rng.normal(size=shape),
        *rng.random((2, *shape)),
    )
    weight[0], mu, rho, tau, least = 0, 0.5, 0.3, 0.1, -0.2
    units = np.eye(y.size).reshape(-1, *shape)
    matrix = np.stack([ndimage.convolve(e, kernel, mode="wrap").ravel() for e in units], 1)
    roots = np.sqrt(np.r_[weight.ravel(), precision.ravel() + tau])
    rows, wanted = np.vstack([matrix, np.eye(y.size)]), np.r_[y.ravel(), v.ravel()]
    best = optimize.lsq_linear(rows * roots[:, None], wanted * roots, (least, np.inf), "bvls").x

    def tensor(values):
        return torch.as_tensor(values, dtype=torch.float64)

    monkeypatch.setattr(volume, "STEPS", 300)
    zero = tensor(np.zeros((1, 1, *shape)))
    state = volume._State(zero, zero, tensor(v)[None, None], zero, zero, zero)
    steps = (
        otf(tensor(kernel), shape),
        tensor(y),
        tensor(weight),
        tensor(precision / (precision + rho)),
    )
    volume._split(state, *steps, least, (tensor(mu), tensor(rho)), tensor(tau), tensor(1.3))
    assert (best == least).any()
    np.testing.assert_allclose(state.x.ravel(), best, atol=1e-6)


def test_a_factored_block_is_two_3d_convolutions():
    block, x = Block(16), torch.randn(5, 16, 6, 7)
    conv, deep = torch.nn.functional.conv3d, x.transpose(0, 1)[None]
    shift = block.shift.bias.view(-1, 1, 1, 1)
    hidden = (conv(deep, block.lateral.weight[:, :, None], padding=(0, 1, 1)) + shift).relu()
    expected = deep + conv(hidden, block.axial.weight[..., None], padding=(1, 0, 0))
    torch.testing.assert_close(block(x, torch.zeros(1, 32)), expected[0].transpose(0, 1))


@pytest.mark.parametrize("shape", [(48, 50), (34, 36, 38)])
def test_richardson_lucy_is_scikit_images_away_from_the_borders(shape):
    rng = np.random.default_rng(1)
    y, kernel = (rng.random(shape) + 0.1).astype(np.float32), rng.random((3,) * len(shape))
    kernel[(1,) * len(shape)] += 3
    kernel /= kernel.sum()
    settings = {"method": "richardson-lucy", "iterations": 5, "noise": Gaussian(9)}
    ours = icrestore.restore(y, kernel=np.pad(kernel, 1), **settings)
    inside = (slice(11, -11),) * len(shape)
    theirs = richardson_lucy(y, kernel, 5, clip=False)
    np.testing.assert_allclose(ours.image[inside], theirs[inside], rtol=1e-3)
    assert ours.iterations == 5


def test_richardson_lucy_keeps_the_measured_flux_under_open_borders():
    y, kernel = torch.rand(1, 1, 6, 9, 10) + 0.2, torch.ones(3, 3, 3) / 27
    problem, frame = padding.pad(y, kernel, Gaussian(1), 0.5)
    *_, x = itertools.islice(lucy.richardson_lucy(problem), 8)
    assert float(problem.operator.forward(x)[frame].sum()) == pytest.approx(
        float(y.sum()), rel=1e-4
    )


@given(st.tuples(*[st.integers(1, 12)] * 3), st.tuples(*[st.integers(0, 9)] * 3))
def test_no_light_wraps_from_one_face_to_the_other(shape, radii):
    kernel = torch.ones([2 * r + 1 for r in radii]) / np.prod([2 * r + 1 for r in radii])
    y, margins = torch.zeros(1, 1, *shape), padding.shared_margins(kernel)
    problem, frame = padding.pad(y + 1, kernel, Gaussian(1), 0.5, margins=margins)
    x = torch.zeros_like(problem.y)
    x[frame][0, 0, 0, 0, 0] = 1
    expected = ndimage.convolve(x[frame][0, 0].numpy(), kernel.numpy(), mode="constant")
    np.testing.assert_allclose(problem.operator.forward(x)[frame][0, 0], expected, atol=1e-6)


@given(
    st.tuples(st.integers(1, 70), st.integers(1, 150), st.integers(1, 150)),
    st.integers(0, 30),
    st.booleans(),
    st.integers(10_000, 2_000_000),
)
def test_blocks_weigh_every_voxel_once(shape, margin, circular, room):
    total = np.zeros(shape)
    for block in tiles.cut_volume(shape, [margin] * 3, circular, room=room):
        for side in block:
            assert (side.source[side.inner] == np.arange(side.target.start, side.target.stop)).all()
        total[tuple(side.target for side in block)] += np.einsum(
            "i,j,k", *(s.weight for s in block)
        )
    np.testing.assert_allclose(total, 1, atol=1e-6)


def test_levels_leave_out_noise_and_gaps():
    values = np.random.default_rng(0).normal(100, 5, (8, 40, 40))
    values[2:6, 8:16, 8:16] += 50
    values[0, :3] = np.nan
    assert levels(values) == pytest.approx((100, 101, 150), abs=2.5)


@pytest.mark.parametrize("name", ["gs", "tv"])
def test_a_denoiser_on_a_volume_is_still_a_gradient_step(name):
    denoiser = DENOISERS[name](torch.device("cpu"))
    denoiser.steps = 300
    prior, x = Prior(denoiser, 0.05), torch.rand(1, 1, 3, 8, 8)
    slope = x - prior(x)
    ahead, behind = (prior.potential(x + step * slope) for step in (0.02, -0.02))
    assert float(ahead - behind) / 0.04 == pytest.approx(float(slope.square().sum()), rel=0.02)


def test_the_network_gives_the_same_in_any_units_and_in_bfloat16():
    net = own(volume.VolumeNet, bundled_path("volume"), torch.device("cpu"))
    kernel, x = torch.ones(3, 3, 3) / 27, (torch.rand(1, 1, 8, 16, 16) > 0.98) * 20.0
    y = blur_operator(kernel, x.shape[2:]).forward(x) + 0.05 * torch.randn_like(x)

    def solved(unit, half=False):
        problem, _ = padding.pad(
            unit * y, kernel, Gaussian(12.75 * unit), 0.4 * unit, circular=True
        )
        return [*net(dataclasses.replace(problem, levels=(0, 2 * unit)), 6, half)][-1] / unit

    torch.testing.assert_close(solved(1), solved(50), atol=5e-3, rtol=1e-3)
    assert (solved(1, True) - solved(1)).norm() < 0.03 * x.norm()
