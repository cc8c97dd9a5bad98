"""A deep picture's dim parts, beside parts that are a thousand times brighter."""

import numpy as np
import pytest
from scipy import ndimage

from icrestore import restore
from icrestore.engine import shadows

CAMERA = {"gain": 1, "read_noise": 2, "offset": 100}
DIM, BRIGHT = np.s_[:44], np.s_[44:]


def scene(bright):
    rng = np.random.default_rng(0)
    x = 3 + 30 * ndimage.gaussian_filter(
        1.0 * (ndimage.gaussian_filter(rng.normal(size=(96, 88)), 4) > 0.03), 1
    )
    x[56:, 8:-8] += bright
    return x


def captured(x, width):
    rng = np.random.default_rng(1)
    photons = rng.poisson(ndimage.gaussian_filter(x, width))
    return np.rint(photons + rng.normal(100, 2, x.shape)).astype("u2")


def error(image, x, where):
    return np.sqrt(np.nanmean((image - 100.0 - x)[where] ** 2))


@pytest.mark.parametrize("bright", [5000, 50000])
@pytest.mark.parametrize(("kernel", "width"), [("none", 0), ("gaussian:1.5", 1.5)])
def test_both_parts_are_restored(bright, kernel, width):
    y = captured(x := scene(bright), width)
    found = restore(y, kernel=kernel, **CAMERA).image
    assert error(found, x, DIM) < 0.7 * error(y, x, DIM)
    share = 0.7 if width else 1.01  # a sharp highlight with so little noise is kept as it is
    assert error(found, x, BRIGHT) < share * error(y, x, BRIGHT)


def test_so_they_are_by_the_papers_method_with_pixels_missing():
    y = captured(x := scene(50000), 1.5).astype("f4")
    y[10:13, 20:60] = np.nan
    found = restore(y, kernel="gaussian:1.5", method="dys-gs-tv", **CAMERA).image
    assert error(found, x, DIM) < error(y, x, DIM)


def test_and_when_enlarging():
    y = captured(x := scene(50000), 1.5)
    found = restore(y[::2, ::2], kernel="gaussian:1.5", scale=2, **CAMERA).image
    assert error(found, x, np.s_[:36]) < 1.2 * error(y, x, np.s_[:36])


def test_a_bright_disc_is_deblurred_as_the_scene_and_not_as_a_lamp():
    disc = np.hypot(*np.ogrid[-48:48, -44:44]) < 22
    y = captured(x := scene(0) + 50000 * disc, 1.5)
    assert error(restore(y, kernel="gaussian:1.5", **CAMERA).image, x, ...) < 0.5 * error(y, x, ...)


def test_a_picture_whose_shadows_are_noisy_or_of_8_bits_is_solved_once(monkeypatch):
    monkeypatch.setattr(shadows, "_without_lights", lambda *_: pytest.fail("a second exposure"))
    y = captured(x := scene(1000), 0)
    assert error(restore(y, kernel="none", **CAMERA).image, x, DIM) < 0.7 * error(y, x, DIM)
    restore(
        (scene(0) / 10 + 200 * (x > 500)).astype("u1"),
        kernel="gaussian:1",
        sigma_g=0.1,
        noise="gaussian",
    )
