import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from PIL import Image, ImageDraw
from scipy import ndimage

from icrestore.pipeline.unmeasured import unmeasured

ROWS, COLUMNS = np.indices((256, 256))
RADIUS = np.hypot(ROWS - 128, COLUMNS - 128)
SHAPES = {
    "letterbox": (ROWS < 24) | (ROWS >= 230),
    "pillarbox": (COLUMNS < 37) | (COLUMNS >= 219),
    "frame": np.maximum(abs(ROWS - 120), abs(COLUMNS - 131)) > 70,
    "hairline": np.minimum(ROWS, COLUMNS) < 1,
    "wedge": ROWS < 30 - COLUMNS / 6,
    "field stop": RADIUS > 110,
    "wide field stop": RADIUS > 150,
}
BLOBS = (np.hypot(ROWS - 60, COLUMNS - 80) < 15) | ((ROWS > 180) & (COLUMNS > 150))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def scene(photo, rng):
    """Soft and noisy, on the scale of 0 to 255, and clear of both ends."""
    soft = ndimage.gaussian_filter(photo.transpose(2, 0, 1), (0, 1.5, 1.5))
    return 30 + 190 * soft + rng.normal(0, 3, soft.shape)


def eight_bit(values):
    return np.rint(values).clip(0, 255).astype("u1")


@pytest.mark.parametrize(("dtype", "value"), [("u1", 0), ("u1", 255), ("i2", 128), ("f4", -0.5)])
@pytest.mark.parametrize("shape", SHAPES)
def test_padding_is_found_exactly(scene, shape, dtype, value):
    plane = np.where(SHAPES[shape], value, scene).astype(dtype)
    np.testing.assert_array_equal(unmeasured(plane), SHAPES[shape])


def test_bars_of_two_colours_and_missing_values(scene, rng):
    scene[:, :, :20], scene[:, :10] = 0, np.array([9, 200, 90])[:, None, None]
    scene[:, rng.random((256, 256)) < 0.02] = np.nan
    np.testing.assert_array_equal(unmeasured(scene), (COLUMNS < 20) | (ROWS < 10))


def test_a_shadow_that_touches_a_bar_is_measured(scene):
    shade = (np.hypot(ROWS - 24, COLUMNS - 128) / 20 - 1).clip(0, 1)
    plane = eight_bit(scene * shade * ~SHAPES["letterbox"])
    np.testing.assert_array_equal(unmeasured(plane), SHAPES["letterbox"])


@pytest.mark.parametrize("quality", [50, 75, 95])
@pytest.mark.parametrize("shape", ["letterbox", "pillarbox", "frame"])
def test_bars_that_ring_after_jpeg(scene, shape, quality):
    stream = io.BytesIO()
    picture = Image.fromarray(eight_bit(scene * ~SHAPES[shape]).transpose(1, 2, 0))
    picture.save(stream, "JPEG", quality=quality)
    mask = unmeasured(np.asarray(Image.open(stream)).transpose(2, 0, 1))
    assert mask[SHAPES[shape]].all()
    assert not mask[~ndimage.binary_dilation(SHAPES[shape], np.ones((3, 3)))].any()


@pytest.mark.parametrize("angle", [1, 7, 30, 45])
def test_wedges_come_with_their_rim(scene, angle):
    def turned(values):
        return ndimage.rotate(values, angle, reshape=False, order=1, mode="grid-constant")

    mask, share = unmeasured(turned(scene[1])[None].astype("f4")), turned(np.ones((256, 256)))
    assert mask[share < 0.95].mean() > 0.98
    assert mask[ndimage.distance_transform_edt(share > 0.999) > 3].mean() < 0.002


def test_gaps_of_zeros_in_data_around_zero(rng):
    np.testing.assert_array_equal(unmeasured(rng.normal(0, 1, (1, 256, 256)) * ~BLOBS), BLOBS)


@pytest.mark.parametrize("scattered", [False, True])
@pytest.mark.parametrize(
    ("dtype", "value"), [("u2", 0), ("u2", 65535), ("i2", -9999), ("i2", -32768), ("i4", -99999)]
)
def test_no_data_values(scene, rng, dtype, value, scattered):
    gaps = rng.random(BLOBS.shape) < 0.02 if scattered else BLOBS
    plane = np.where(gaps, value, 500 + 10 * scene[:1]).astype(dtype)
    np.testing.assert_array_equal(unmeasured(plane), gaps)


@pytest.mark.parametrize("sigma", [0, 3, 20])
@pytest.mark.parametrize("slope", [-8, -2, 2, 8])
def test_clipped_skies_and_shadows_are_measured(scene, rng, slope, sigma):
    lit = scene + slope * (150 - ROWS).clip(0) + rng.normal(0, sigma, scene.shape)
    assert unmeasured(eight_bit(lit)) is None


@pytest.mark.parametrize("gain", [1, 100])
@pytest.mark.parametrize("photons", [0.01, 0.5, 3, 30])
def test_the_zeros_of_photon_counts_are_measured(rng, photons, gain):
    cell = ndimage.gaussian_filter(1.0 * (RADIUS < 60), 2)
    for light in (cell, np.ones_like(cell)):
        assert unmeasured((gain * rng.poisson(photons * light))[None].astype("u2")) is None


@pytest.mark.parametrize("width", [0.5, 1, 3])
def test_saturated_cores_are_measured(rng, width):
    star = 100 + 1e6 * np.exp(-0.5 * (RADIUS / width) ** 2)
    assert unmeasured(rng.poisson(star).clip(0, 65535)[None].astype("u2")) is None


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2"])
@pytest.mark.parametrize("share", [0.002, 0.05, 0.4])
def test_salt_and_pepper_is_measured(scene, rng, dtype, share):
    plane, struck = scene.astype(dtype), rng.random(BLOBS.shape) < share
    plane[:, struck] = rng.choice([np.iinfo(dtype).min, np.iinfo(dtype).max], struck.sum())
    assert unmeasured(plane) is None


@pytest.mark.parametrize("blur", [0, 0.7, 1, 3])
@pytest.mark.parametrize("paper", [0, 255])
@pytest.mark.parametrize("kind", ["text", "table", "disc"])
def test_the_background_of_a_drawing_is_measured(kind, paper, blur):
    picture = Image.new("L", (256, 256), paper)
    draw = ImageDraw.Draw(picture)
    if kind == "disc":
        draw.ellipse((40, 40, 220, 200), fill=120)
    else:
        draw.text((24, 24), "A page of text, set in lines of one length\n" * 14, fill=255 - paper)
    if kind == "table":
        draw.rectangle((20, 20, 236, 236), outline=255 - paper, width=2)
    plane = ndimage.gaussian_filter(np.asarray(picture, float), blur)[None]
    assert unmeasured(plane) is None
    assert unmeasured(eight_bit(plane)) is None


@given(st.tuples(*[st.integers(0, 20)] * 4), st.integers(0, 4095))
def test_any_constant_padding_of_noise_is_found(widths, value):
    data = np.random.default_rng(0).normal(2000, 50, (96, 96)).astype("u2")
    padding = np.reshape(widths, (2, 2))
    mask = unmeasured(np.pad(data, padding, constant_values=value)[None])
    expected = np.pad(np.zeros(data.shape, bool), padding, constant_values=True)
    assert np.array_equal(mask, expected) if any(widths) else mask is None


@pytest.mark.filterwarnings("error")
@given(
    arrays.arrays(
        st.sampled_from(["u1", "i1", "i2", "u8", "f2", "f4", "f8"]),
        st.tuples(st.integers(1, 3), st.integers(1, 40), st.integers(1, 40)),
    )
)
def test_any_plane_gives_a_mask_or_none(plane):
    mask = unmeasured(plane)
    assert mask is None or (mask.shape == plane.shape[1:] and 0 < mask.mean() < 1)
