"""A deep picture's dim parts, beside parts that are a thousand times brighter."""

import numpy as np
import pytest
from scipy import ndimage

from icrestore import restore
from icrestore.engine import shadows
from icrestore.pipeline import check

CAMERA = {"gain": 1, "read_noise": 2, "offset": 100}
DIM, BRIGHT = np.s_[:44], np.s_[44:]


def scene(bright):
    rng = np.random.default_rng(0)
    x = 3 + 30 * ndimage.gaussian_filter(
        1.0 * (ndimage.gaussian_filter(rng.normal(size=(96, 88)), 4) > 0.03), 1
    )
    x[56:, 8:-8] += bright
    return x


def captured(x, width, read_noise=2, seed=1):
    rng = np.random.default_rng(seed)
    photons = rng.poisson(ndimage.gaussian_filter(x, width))
    return np.rint(photons + rng.normal(100, read_noise, x.shape)).clip(0, 65535).astype("u2")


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
    y = captured(x := beside_a_disc(50000)[0], 1.5)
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


def beside_a_disc(bright):
    distance = np.hypot(*np.ogrid[-48:48, -44:44])
    return scene(0) + bright * (distance < 22), (distance > 29) & (distance < 40)


@pytest.mark.parametrize("read_noise", [2, 8])  # two further exposures, and one
def test_the_shadows_round_a_bright_disc_keep_their_light(read_noise):
    x, ring = beside_a_disc(50000)
    y = captured(x, 1.5, read_noise)
    result = restore(y, kernel="gaussian:1.5", **CAMERA | {"read_noise": read_noise})
    assert result.image[ring].mean() - 100 == pytest.approx(x[ring].mean(), rel=0.1)
    assert not result.warnings


def test_an_even_glow_hides_no_shadows():
    y = captured(x := scene(50000) + 2500, 1.5)
    found = restore(y, kernel="gaussian:1.5", **CAMERA).image
    assert error(found, x, DIM) < 0.25 * error(y, x, DIM)


def test_nor_does_a_glow_in_one_colour():
    x = np.dstack([scene(50000) + 4000, scene(50000), scene(40000)])
    y = np.dstack([captured(x[..., c], 1.5, seed=c) for c in range(3)])
    found = restore(y, kernel="gaussian:1.5", **CAMERA).image
    assert error(found, x, DIM) < 0.25 * error(y, x, DIM)


def test_thin_lines_that_are_darker_than_any_measurement_come_back():
    x = scene(50000) + 4000
    x[:44, 10::16] -= 3000
    y = captured(x, 1.5)
    found = restore(y, kernel="gaussian:1.5", **CAMERA).image
    assert error(found, x, DIM) < 0.8 * error(y, x, DIM)


def test_a_saturated_area_beside_shadows_gets_a_warning():
    y = captured(beside_a_disc(300000)[0], 1.5)
    assert check.SATURATED in restore(y, kernel="gaussian:1.5", **CAMERA).warnings
    assert check.SATURATED not in restore(y, kernel="none", **CAMERA).warnings
