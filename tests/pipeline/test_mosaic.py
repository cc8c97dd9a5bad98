import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from icrestore.io import formats
from icrestore.io.picture import Picture
from icrestore.pipeline import mosaic
from icrestore.psf import shapes


@pytest.mark.parametrize(
    ("shape", "cards", "expected"),
    [
        ((8, 8), {"BAYERPAT": "RGGB"}, "RGGB"),
        ((5, 8, 8), {"COLORTYP": "gbrg "}, "GBRG"),
        ((8, 8), {"BAYERPAT": "NONE", "COLORTYP": "BGGR"}, "BGGR"),
        ((8, 8), {"COLORTYP": 0}, None),
        ((8, 8), {}, None),
        ((3, 8, 8), {"BAYERPAT": "RGGB", "CTYPE3": "RGB"}, None),
    ],
)
def test_the_pattern_comes_from_the_header(tmp_path, shape, cards, expected):
    fits.writeto(tmp_path / "a.fits", np.zeros(shape, "u2"), fits.Header(cards))
    assert mosaic.pattern(formats.read(tmp_path / "a.fits")) == expected


def test_an_array_has_no_pattern():
    assert mosaic.pattern(Picture(np.zeros((8, 8)), "YX")) is None


@given(st.integers(1, 3), st.integers(1, 9), st.integers(1, 9), st.sampled_from(["u2", "f4"]))
def test_join_undoes_split(count, height, width, dtype):
    planes = np.arange(count * height * width, dtype=dtype).reshape(count, 1, height, width)
    four = mosaic.split(planes)
    assert four.shape == (count, 4, -(-height // 2), -(-width // 2))
    np.testing.assert_array_equal(mosaic.join(four, planes.shape), planes, strict=True)


def test_each_plane_holds_one_colour_at_odd_sizes():
    planes = np.tile([[0, 1], [2, 3]], (3, 4))[None, None, :5, :7]
    assert (mosaic.split(planes) == np.arange(4)[:, None, None]).all()


@given(st.integers(1, 12), st.integers(1, 12))
def test_the_half_kernel_keeps_the_flux_the_centroid_and_the_identity(height, width):
    def centroid(kernel):
        return ndimage.center_of_mass(kernel) - np.array(kernel.shape) // 2

    kernel = np.random.default_rng(0).random((height, width))
    half = mosaic.half_kernel(kernel)
    assert half.min() >= 0
    assert half.sum() == pytest.approx(1)
    assert centroid(half) == pytest.approx(centroid(kernel) / 2)
    kernel[:] = 0
    kernel[height // 2, width // 2] = 1
    half = mosaic.half_kernel(kernel)
    assert half[half.shape[0] // 2, half.shape[1] // 2] == 1


def test_the_half_kernel_predicts_each_plane(photo):
    x, kernel = photo[None, None, :, :, 1], shapes.gaussian(2)
    blurred = mosaic.split(ndimage.convolve(x, kernel[None, None]))
    predicted = ndimage.convolve(mosaic.split(x), mosaic.half_kernel(kernel)[None, None])
    assert (predicted - blurred).std() < 0.15 * (mosaic.split(x) - blurred).std()
