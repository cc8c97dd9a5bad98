"""Lamps that are past white, and the streaks that small lights draw."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal

import icrestore
from icrestore.paper.cameras import aligned
from icrestore.pipeline import estimate_blur
from icrestore.psf import blind, kernels, shapes, streaks
from icrestore.psf.grey import Grey

TURN = np.linspace(0, 2.6, 200) ** 2 / 2.6
HOOK = np.pad(shapes.trace(9 * np.stack([np.sin(TURN) - 0.4, np.cos(TURN) - 0.4], 1)), 2)
HOOK = ndimage.gaussian_filter(HOOK / HOOK.sum(), 0.5)
PLACES = [(30, 40), (45, 200), (100, 25), (130, 225), (200, 60), (220, 170)]


def shown(light, sigma=0.0):
    noise = np.random.default_rng(0).normal(0, sigma, light.shape)
    return (255 * (light.clip(0) ** (1 / 2.2) + noise).clip(0, 1)).round().astype(np.uint8)


def shaken(light, kernel=HOOK):
    return shown(ndimage.convolve(light, kernel[..., None]), 0.01)


def with_lights(photo):
    light = 0.1 * photo**2.2
    for index, place in enumerate(PLACES):
        light[place] += 12 + 6 * index
    return light


def likeness(a, b):
    return signal.correlate(a, b).max() / np.linalg.norm(a) / np.linalg.norm(b)


@pytest.mark.parametrize("quarters", range(4))
def test_streaks_show_the_kernel_the_right_way_up(photo, quarters):
    kernel = np.rot90(HOOK, quarters)
    found = streaks.kernel(shaken(with_lights(photo), kernel).mean(2) / 255).numpy()
    assert found.sum() == pytest.approx(1)
    assert likeness(found, kernel) > 0.9 > likeness(found, np.flip(kernel))


@pytest.mark.parametrize("kernel", [np.ones((1, 1)), shapes.disk(4), shapes.motion(20, 30)])
def test_points_disks_and_rods_are_not_streaks(photo, kernel):
    assert streaks.kernel(shaken(with_lights(photo), kernel).mean(2) / 255) is None


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(1, 120), st.integers(1, 120), st.floats(0, 0.2))
def test_random_specks_are_not_streaks(seed, rows, columns, share):
    specks = np.random.default_rng(seed).random((rows, columns)) < share**2
    assert streaks.kernel(specks.astype(np.float32)) is None


def test_a_night_shake_that_no_search_finds_is_read_from_its_streaks(photo, monkeypatch):
    monkeypatch.setattr(estimate_blur, "_searched", lambda *_: None)
    y, x = shaken(light := with_lights(photo)), shown(light)
    result = icrestore.restore(y, response="2.2")
    assert estimate_blur.STREAKED in result.warnings
    assert aligned(result.image, x, 16) > aligned(y, x, 16) + 3


@pytest.mark.parametrize("exposure", [1, 0.3])
def test_streaks_that_are_hardly_clipped_leave_no_ghosts(photo, exposure):
    y, x = shaken(light := exposure * with_lights(photo)), shown(light)
    result = icrestore.restore(y, kernel=HOOK, response="2.2")
    assert icrestore.evaluate(result.image, x).psnr > icrestore.evaluate(y, x).psnr + 7
    assert not result.warnings


def test_letters_that_repeat_on_a_sharp_night_scene_are_not_a_shake(photo):
    picture = Image.fromarray(shown(0.05 * photo**2.2, 0.01))
    for place in PLACES:
        ImageDraw.Draw(picture).text(place, "7", "white", ImageFont.load_default(26))
    y = np.asarray(picture)
    assert streaks.kernel(y.mean(2) / 255) is not None
    result = icrestore.restore(y)
    assert (result.kernel_name, result.warnings) == ("none", [])


@pytest.fixture(scope="module")
def lamplit(photo):
    """A broad lamp in the middle of a small night scene, as a JPEG would hold it."""
    light, (rows, columns) = 0.12 * photo[:112, 60:172] ** 2.2, np.indices((112, 112))
    light[np.hypot(rows - 60, columns - 50) <= 12] = 5, 4.5, 3.5
    light[np.hypot(rows - 25, columns - 85) <= 3] = 40
    return shaken(light)


def test_a_broad_lamp_is_not_hollow_and_does_not_cast_doubt_on_the_kernel(lamplit):
    Image.fromarray(lamplit).save("a.jpg", quality=92)
    result = icrestore.restore_file("a.jpg", kernel=HOOK)
    assert result.image[55:66, 45:56].min() == 255
    assert not any("turned" in warning for warning in result.warnings)


def test_no_lamp_is_invented_between_four(photo):
    light, (rows, columns) = 0.12 * photo[:96, 60:156] ** 2.2, np.indices((96, 96))
    for row, column in ((41, 48), (55, 48), (48, 41), (48, 55)):
        light[np.hypot(rows - row, columns - column) <= 2.5] = 15
    assert icrestore.restore(shaken(light), kernel=HOOK, response="2.2").image[48, 48].max() < 150


@pytest.mark.parametrize("scene", [0, 1])
def test_marks_alone_do_not_prove_a_shake(photo, scene):
    light = 0.004 + with_lights(scene * photo) / 3
    y = torch.tensor(shaken(light).mean(2) / 255).float()
    grey = Grey(y, torch.full_like(y, 0.006**2)).cut(slice(None), slice(None))
    assert blind.rests_on_marks(grey, torch.tensor(HOOK).float()) == (not scene)


def test_a_turned_kernel_is_noticed_among_lamps(lamplit):
    result = icrestore.restore(lamplit, kernel=np.flip(HOOK).copy(), response="2.2")
    assert any("turned by 180" in warning for warning in result.warnings)


def test_a_lamp_that_lies_off_its_own_streak_is_found_in_linear_light(photo):
    x, kernel = 0.2 * photo[:128, :128], kernels.load("shake3")[0]
    x[40:43, 50:53] = x[85:88, 80:83] = 20
    noise = np.random.default_rng(0).normal(0, 1 / 255, x.shape)
    y = (255 * (ndimage.convolve(x, kernel[..., None]) + noise).clip(0, 1)).round().astype("u1")
    result = icrestore.restore(
        y, kernel=kernel, noise=icrestore.Gaussian(1), reference=x.clip(0, 1)
    )
    assert result.scores.psnr > 33
    assert not result.warnings
