"""A PSF that was measured at another pixel size than the picture."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from icrestore.io import formats, record
from icrestore.io.pixel_size import pixel_size
from icrestore.pipeline.describe import describe
from icrestore.pipeline.read import read
from icrestore.pipeline.request import Request
from icrestore.psf import centring, kernels, resampling, shapes

PIXELS = np.random.default_rng(0).random((16, 16), np.float32)
OME = {"PhysicalSizeX": 65, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.13}


def calibrated(name, pixels, size):
    how = {"imagej": True, "resolution": (1 / size,) * 2, "metadata": {"unit": "um"}}
    tifffile.imwrite(name, pixels.astype("f4"), **how)


@pytest.mark.parametrize(
    ("how", "expected"),
    [
        ({"imagej": True, "resolution": (10, 5), "metadata": {"unit": "micron"}}, "0.1 x 0.2 µm"),
        ({"ome": True, "metadata": OME}, "0.065 x 0.13 µm"),
        ({"resolution": (1e5, 1e5), "resolutionunit": "centimeter"}, "0.1 µm"),
        ({"imagej": True, "resolution": (10, 10), "metadata": {"unit": "pixel"}}, "None"),
        ({"resolution": (28.35, 28.35), "resolutionunit": "centimeter"}, "None"),
        *(({"resolution": (n, n), "resolutionunit": "inch"}, "None") for n in (72, 96, 300)),
        ({"ome": True, "metadata": {"PhysicalSizeX": 0}}, "None"),
        ({}, "None"),
    ],
)
def test_tiff(how, expected):
    tifffile.imwrite("a.tif", PIXELS, **how)
    assert str(pixel_size(formats.read(Path("a.tif")))) == expected


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"CDELT1": -1e-4, "CDELT2": 1e-4}, "0.36 arcsec"),
        ({"CD1_1": 6e-5, "CD2_1": 8e-5, "CD1_2": -8e-5, "CD2_2": 6e-5}, "0.36 arcsec"),
        ({"CDELT1": 1, "CDELT2": 1, "PC1_1": -1e-4, "PC2_2": 1e-4}, "0.36 arcsec"),
        ({"CDELT1": 2, "CDELT2": 2, "CUNIT1": "um", "CUNIT2": "um"}, "2 µm"),
        ({"CDELT1": 1, "CDELT2": 1, "PIXSCALE": 0.2}, "0.2 arcsec"),
        ({"PIXSCALE": "unknown"}, "None"),
        ({}, "None"),
    ],
)
def test_fits(cards, expected):
    fits.writeto("a.fits", PIXELS, fits.Header(cards))
    assert str(pixel_size(formats.read(Path("a.fits")))) == expected


@given(st.floats(0.4, 3), st.booleans())
def test_zooming_keeps_the_light_the_centre_and_the_width(zoom, even):
    kernel = resampling.zoomed(shapes.gaussian(4)[: -1 if even else None], (zoom, zoom))
    offset, deviations = centring.moments(kernel)
    assert kernel.sum() == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(offset, 0, atol=0.01)
    np.testing.assert_allclose(deviations, 4 * zoom, rtol=0.02)


def described(own, wanted, **settings):
    calibrated("psf.tif", shapes.gaussian(3), own)
    calibrated("a.tif", PIXELS, wanted)
    measurement = read(formats.read(Path("a.tif")))
    return describe(measurement, Request.of({"kernel": "psf.tif", **settings}))[0], measurement


@pytest.mark.parametrize(("own", "scale", "sigma"), [(0.05, 1, 1.5), (0.1, 2, 6)])
def test_the_kernel_is_resampled_for_the_results_grid(own, scale, sigma):
    used, measurement = described(own, 0.1, scale=scale)
    np.testing.assert_allclose(centring.moments(used.kernel)[1], sigma, rtol=0.02)
    assert "resampled" in measurement.notes[0] and not measurement.warnings


@pytest.mark.parametrize(
    ("own", "scale", "doubts"), [(0.101, 1, 0), (0.05, 2, 0), (1, 1, 1), (100, 1, 1)]
)
def test_equal_and_unlikely_sizes_change_nothing(own, scale, doubts):
    used, measurement = described(own, 0.1, scale=scale)
    assert np.array_equal(used.kernel, kernels.load("psf.tif")[0])
    assert (measurement.notes, len(measurement.warnings)) == ([], doubts)


def test_corrupt_and_restore_agree_on_the_kernel(cli):
    calibrated("psf.tif", shapes.gaussian(3), 0.05)
    calibrated("a.tif", PIXELS, 0.1)
    told = cli("corrupt a.tif -o b.tif --kernel psf.tif --scale 2 --noise gaussian --sigma-g 1").err
    picture = formats.read(Path("b.tif"))
    used = describe(read(picture), Request.of({"kernel": "psf.tif"}))[0]
    assert "from pixels of 0.05 µm to 0.1 µm" in told
    np.testing.assert_allclose(used.kernel, record.parse(picture.record).degradation.kernel)
