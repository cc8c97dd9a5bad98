"""A shake's phase, as evidence beside its spectrum."""

import numpy as np
import pytest
import skimage.data
import torch
from scipy import ndimage

import icrestore
from icrestore.paper.cameras import aligned
from icrestore.pipeline import estimate_blur
from icrestore.psf import blind, phase, shapes
from icrestore.psf.grey import Grey

SCENE = skimage.data.camera()[40:296, 130:386] / 255
TURN = np.linspace(0, 2.6, 200)
HOOK = shapes.trace(7 * np.stack([np.sin(TURN**2 / 2.6) - 0.4, np.cos(TURN**2 / 2.6) - 0.4], 1))


def seen(kernel, sigma=0.004):
    noise = np.random.default_rng(0).normal(0, sigma, SCENE.shape)
    return ndimage.convolve(SCENE, kernel / kernel.sum()) + noise


def grey(kernel):
    y = torch.tensor(seen(kernel)).float()
    return Grey(y, torch.full_like(y, 0.004**2))


def tensor(kernel):
    return torch.tensor(kernel / kernel.sum()).float()


@pytest.mark.parametrize(
    ("true", "tried", "is_proven"),
    [
        (HOOK, HOOK, True),
        (HOOK, np.flip(HOOK).copy(), False),
        (shapes.gaussian(2), HOOK, False),
        (shapes.motion(15, 30), shapes.motion(15, 30), False),
    ],
    ids=["right", "turned", "defocused", "symmetric"],
)
def test_only_the_right_way_round_is_proven(true, tried, is_proven):
    assert phase.is_proven(grey(true), tensor(tried)) == is_proven


@pytest.mark.parametrize(("true", "is_taken"), [(HOOK, True), (np.ones((1, 1)), False)])
def test_a_path_is_never_taken_for_a_sharp_picture(true, is_taken):
    finding = blind.Finding(blind.NOTHING.kernel, blind.NOTHING.odds, path=tensor(HOOK))
    assert (blind.by_its_phase(grey(true), finding) is not None) == is_taken


def test_a_shake_that_some_tiles_speak_against_is_undone_with_a_warning(monkeypatch):
    monkeypatch.setattr(blind, "is_borne_out", lambda odds: False)
    y = (255 * seen(HOOK).clip(0, 1)).round().astype(np.uint8)
    result = icrestore.restore(y)
    before, after = (
        aligned(1.0 * v[..., None], 255 * SCENE[..., None], 20) for v in (y, result.image)
    )
    assert estimate_blur.LOOSE in result.warnings
    assert after > before + 3


def test_a_straight_smear_does_not_displace_a_proven_path(monkeypatch):
    monkeypatch.setattr(blind, "_straight_smear", lambda score: pytest.fail("it was tried"))
    kernel = icrestore.restore((255 * seen(HOOK).clip(0, 1)).round().astype(np.uint8)).kernel
    assert min(kernel.shape) > 7
