"""A camera's offset and noise, a spot off centre, and FFT order; and clean kernels left alone."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.special import j1

from icrestore.degradation import normalise_kernel
from icrestore.psf import kernels, resampling, saving, shapes
from icrestore.psf.remarks import Remarks

PROFILES = {
    "gaussian": lambda r: np.exp(-(r**2) / 2),
    "moffat": lambda r: (1 + r**2 / 5) ** -3,
    "lorentzian": lambda r: 1 / (1 + r**2),
    "airy": lambda r: (j1(1.4 * r) / (0.7 * r)) ** 2,
}
seeds = st.integers(0, 2**32 - 1)


def spot(side, width, offset=(0, 0), profile="gaussian"):
    places = np.mgrid[:side, :side] - side // 2 - np.reshape(offset, (2, 1, 1))
    return PROFILES[profile](np.hypot(*places) / width + 1e-9)


def captured(light, offset=100, seed=0):
    rng = np.random.default_rng(seed)
    return np.rint(rng.poisson(light) + rng.normal(offset, 3, light.shape))


def misplaced(found, truth):
    """The share of the light that is in the wrong pixel."""
    return np.abs(found - resampling.padded(truth / truth.sum(), found.shape)).sum() / 2


def assert_untouched(kernel, scale=1):
    psf = kernels.read(kernel, scale)
    assert psf.remarks == Remarks()
    assert np.array_equal(psf.kernel, normalise_kernel(kernel))


@pytest.mark.parametrize("profile", PROFILES)
@given(st.integers(3, 40), st.floats(0.4, 15), st.tuples(*[st.floats(-0.5, 0.5)] * 2))
@example(7, 13, (0, 0.5))  # rounding is all that roughens its rim
def test_clean_spots_are_untouched_however_tight_the_crop(profile, side, width, offset):
    assert_untouched(light := spot(side, width, offset, profile))
    assert_untouched(np.rint(light * 255))


@given(seeds, st.floats(1.5, 15), st.floats(0, 180))
def test_clean_shapes_are_untouched(seed, size, angle):
    shake = shapes.shake(np.random.default_rng(seed), size)
    for kernel in (shake, shapes.enlarged(shake, 2), shapes.disk(size), shapes.motion(size, angle)):
        assert_untouched(kernel)
    assert_untouched(box := np.ones((round(size), 9)))
    assert_untouched(np.pad(box, 3))


def test_levins_kernels_stay_where_they_are(data):
    for number in range(1, 9):
        assert_untouched(levin := kernels.load(f"levin{number}")[0])
        assert np.array_equal(kernels.load(np.fft.ifftshift(levin))[0], levin)


def test_a_kernel_for_enlarging_may_sample_the_middle_of_a_pixel():
    assert_untouched(spot(21, 2, (-1.5, -1.5)), scale=4)


@pytest.mark.parametrize("profile", ["gaussian", "moffat"])
@given(seeds, st.integers(25, 64), st.floats(1, 2.5), st.sampled_from([-40, 0, 100, 2000]))
def test_a_bead_as_a_camera_saves_it(profile, seed, side, width, level):
    offset = np.random.default_rng(seed).uniform(-4, 4, 2)
    psf = kernels.read(captured(5000 * spot(side, width, offset, profile), level, seed))
    assert misplaced(psf.kernel, spot(side, width, profile=profile)) < 0.04
    assert any("background" in note for note in psf.remarks.notes) or level == 0
    assert not psf.remarks.warnings
    assert_untouched(psf.kernel)


def test_an_offset_without_noise_and_a_hot_pixel():
    truth = spot(21, 1.5)
    np.testing.assert_allclose(kernels.load(truth + 0.3)[0], truth / truth.sum(), atol=1e-7)
    bead = captured(3000 * truth)
    bead[3, 16] = 9000
    assert misplaced(kernels.load(bead)[0], truth) < 0.02


def test_a_shake_loses_its_background_and_keeps_its_shape():
    truth = np.pad(kernels.load("shake2")[0], 5)
    assert misplaced(kernels.load(captured(truth * 1e5))[0], truth) < 0.02


@given(st.tuples(*[st.integers(-6, 6)] * 2).filter(any), st.integers(31, 34))
def test_a_spot_off_centre_is_centred(offset, side):
    psf = kernels.read(spot(side, 1.5, offset))
    assert psf.kernel.shape == (side, side)
    assert misplaced(psf.kernel, spot(side, 1.5)) < 1e-6
    assert "centred" in psf.remarks.notes[0]


@pytest.mark.parametrize(
    "truth",
    [spot(32, 2), spot(9, 2), spot(15, 0.5), shapes.disk(4), np.pad(shapes.motion(9), 4)],
)
def test_fft_order(truth):
    psf = kernels.read(np.fft.ifftshift(truth))
    assert misplaced(psf.kernel, truth) < 1e-12
    assert "FFT order" in psf.remarks.notes[0]


def test_fft_order_with_a_cameras_background():
    bead = np.fft.fftshift(captured(3000 * spot(33, 2)))  # one pixel out, as the size is odd
    assert misplaced(kernels.load(bead)[0], spot(33, 2)) < 0.02


@pytest.mark.parametrize(
    ("kernel", "doubt"),
    [
        (np.pad(shapes.motion(9, 30), ((12, 0), (0, 12))), "off centre"),
        (spot(21, 2, (9, 0)), "off centre"),
        (captured(10 * spot(21, 2)), "no spot"),
        (captured(1000 * spot(9, 2.5), 500), "may be a background"),
    ],
)
def test_what_is_in_doubt_is_left_with_a_warning(kernel, doubt):
    psf = kernels.read(kernel)
    assert np.array_equal(psf.kernel, normalise_kernel(kernel))
    (warning,) = psf.remarks.warnings
    assert doubt in warning


@pytest.mark.parametrize("suffix", ["csv", "png", "tif"])
def test_a_corrected_kernel_that_was_saved_needs_no_correction(suffix):
    kernel = kernels.load(captured(3000 * spot(33, 2, (2.3, -4))))[0]
    saving.save(Path(f"k.{suffix}"), kernel)
    psf = kernels.read(f"k.{suffix}")
    assert psf.remarks == Remarks()
    np.testing.assert_allclose(psf.kernel, kernel, atol=1e-5)


def test_both_commands_tell_the_user(cli, png):
    tifffile.imwrite("bead.tif", captured(3000 * spot(21, 1, (3, 0))).astype("u2"))
    np.save("far.npy", np.pad(shapes.motion(5), ((8, 0), (0, 8))))
    for command, name in (("corrupt", "a.png"), ("restore", "a.corrupted.png")):
        words = f"{command} {name} --noise gaussian --sigma-g 3 --kernel"
        told = cli(words, "bead.tif").err
        assert "background of" in told and "3 down" in told and "warning" not in told
        told = cli(words, "far.npy", "--quiet", "-o", "far.png").err
        assert told.startswith(f"warning: {name}: the kernel's light")


@pytest.mark.parametrize(("peak", "saturated"), [(3900, False), (9000, True)])
def test_a_saturated_bead_is_warned_of(peak, saturated):
    spot = ndimage.gaussian_filter(np.pad([[1.0]], 15), 2)
    counts = 100 + peak * spot / spot.max() + np.random.default_rng(0).normal(0, 3, spot.shape)
    tifffile.imwrite("bead.tif", counts.clip(0, 4095).astype(np.uint16))
    doubts = kernels.read("bead.tif", 1).remarks.warnings
    assert ["saturated" in doubt for doubt in doubts] == [True] * saturated
