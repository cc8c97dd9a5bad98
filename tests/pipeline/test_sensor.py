import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import ndimage

from icrestore.pipeline import sensor


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def capture(photo, rng):
    return rng.poisson(200 + 800 * ndimage.gaussian_filter(photo[..., 1], 1.5)).astype("u2")


def table():
    page = np.full((200, 200), 230.0)
    page[10::30], page[:, 15::40], page[101] = 0, 0, 0
    return page


@pytest.mark.parametrize("level", [0, 600, 65535])
@pytest.mark.parametrize(
    "where", [np.s_[40], np.s_[1], np.s_[:, 70:72], np.s_[90:93], np.s_[100:, 31], np.s_[9, 50:120]]
)
def test_dead_lines_are_found_exactly(capture, where, level):
    expected = np.zeros(capture.shape, bool)
    expected[where], capture[where] = True, level
    np.testing.assert_array_equal(sensor.dead_lines(capture), expected)


def test_nearly_constant_lines_that_cross(capture, rng):
    capture[50], capture[:, 80:83] = rng.normal(100, 1.5, 256), 4000
    np.testing.assert_array_equal(sensor.dead_lines(capture), (capture < 120) | (capture == 4000))


def test_a_wide_band_and_a_short_dash_are_no_dead_lines(capture):
    capture[40:44], capture[100:105], capture[200, 30:50] = 0, 0, 0
    assert sensor.dead_lines(capture) is None


@pytest.mark.parametrize("sigma", [0, 1, 5, 25])
@pytest.mark.parametrize("blur", [0, 1])
def test_rules_are_no_faults(rng, sigma, blur):
    page = ndimage.gaussian_filter(table(), blur) + rng.normal(0, sigma, (200, 200))
    page = np.rint(page).clip(0, 255).astype("u1")
    assert sensor.dead_lines(page) is None
    assert sensor.stuck_pixels(page) is None


@pytest.mark.parametrize("dtype", ["u2", "i4", "f4"])
def test_hot_and_dead_pixels_are_found_exactly(capture, monkeypatch, dtype):
    monkeypatch.setattr(sensor, "STRIP", 256 * 17)  # several strips, and a last one of one row
    channel = (capture + 5000).astype(dtype)
    channel[[0, 16, 17, 255, 130], [0, 40, 90, 200, 255]] = 30000
    channel[60, 60] = 0
    if dtype == "f4":
        channel[100:110, 100:110], channel[200, 200] = np.nan, np.inf
    np.testing.assert_array_equal(sensor.stuck_pixels(channel), np.isin(channel, [0, 30000]))


def test_a_full_stop_is_no_dead_pixel(rng):
    page = np.full((64, 64), 230.0)
    page[20:30, 20], page[29, 24], page[50, 50] = 20, 20, 20
    found = sensor.stuck_pixels(page + rng.normal(0, 3, page.shape))
    assert np.argwhere(found).tolist() == [[50, 50]]


@pytest.mark.parametrize("width", [0.5, 1, 2])
def test_stars_lift_their_neighbours(rng, width):
    sky = np.zeros((200, 200))
    sky[10::20, 10::20] = np.geomspace(1e3, 1e6, 100).reshape(10, 10)
    counts = rng.poisson(100 + ndimage.gaussian_filter(sky, width)).clip(0, 65535)
    assert sensor.stuck_pixels(counts) is None


@pytest.mark.parametrize("gain", [1, 50])
@pytest.mark.parametrize("photons", [0.002, 0.05, 0.3, 1, 4])
def test_photons_are_no_faults(rng, photons, gain):
    counts = gain * rng.poisson(photons, (200, 200))
    assert sensor.stuck_pixels(counts) is None
    assert sensor.dead_lines(counts) is None


@pytest.mark.parametrize("share", [0.002, 0.02, 0.5])
def test_stipple_and_dither_are_no_faults(rng, share):
    dots = np.where(rng.random((200, 200)) < share, 0, 255).astype("u1")
    dots[50] = 0
    assert sensor.stuck_pixels(dots) is None
    assert sensor.dead_lines(dots) is None


@pytest.mark.parametrize("share", [0.01, 0.05, 0.3])
def test_impulse_noise_is_left_alone(capture, rng, share):
    struck = rng.random(capture.shape) < share
    capture[struck] = rng.choice([0, 4095], struck.sum())
    assert sensor.stuck_pixels(capture) is None


@pytest.mark.filterwarnings("error")
@given(
    arrays.arrays(
        st.sampled_from(["u1", "i2", "u8", "f2", "f4", "f8"]),
        arrays.array_shapes(min_dims=2, max_dims=2, max_side=40),
    )
)
def test_any_channel_gives_a_mask_or_none(channel):
    for mask in (sensor.dead_lines(channel), sensor.stuck_pixels(channel)):
        assert mask is None or (mask.shape == channel.shape and mask.dtype == bool and mask.any())
