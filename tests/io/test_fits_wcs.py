"""The sky stays in place under --scale, as astropy sees it."""

import dataclasses
import io
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
from hypothesis import given, settings
from hypothesis import strategies as st

from icrestore.io import formats

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

TAN = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 80.0, "CRVAL2": -30.0}
CENTRE = {"CRPIX1": 9.5, "CRPIX2": -40.0}
CD = {"CD1_1": -1e-3, "CD1_2": 2e-4, "CD2_1": 3e-4, "CD2_2": 1e-3}
SIP = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 3, "B_ORDER": 3}
SIP |= {"A_2_0": 1e-3, "A_1_2": 1e-5, "B_0_2": -2e-3, "B_0_0": 0.3}
TPV = {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV", "PV1_1": 1.0, "PV2_1": 1.0, "PV1_4": 0.5}
PLATE = {f"AMD{axis}{n}": 0.0 for axis in "XY" for n in range(1, 21)}
PLATE |= {"AMDX1": 67.0, "AMDX2": 0.1, "AMDX4": 1e-4, "AMDY1": 67.1, "AMDY7": 2e-4}
PLATE |= {"PLTRAH": 5, "PLTRAM": 4, "PLTRAS": 2.0, "PLTDECSN": "-", "PLTDECD": 4, "PLTDECM": 5}
PLATE |= {"PLTDECS": 4.0, "CNPIX1": 1223, "CNPIX2": 9965, "XPIXELSZ": 25.3, "YPIXELSZ": 25.0}
PLATE |= {f"PPO{n}": 1.7e5 * (n % 3 == 0) for n in range(1, 7)}
CUBE = {"PC1_3": 0.5, "PC3_2": 0.25, "CRPIX3": 2.0, "CDELT1": 3.0}
HEADERS = {
    "CD": TAN | CENTRE | CD,
    "PC": TAN | CENTRE | {key.replace("CD", "PC"): value for key, value in CD.items()},
    "CROTA, no CRPIX": TAN | {"CDELT1": -1e-3, "CDELT2": 2e-3, "CROTA2": 20.0},
    "alternate": TAN | CD | {f"{k}B": v for k, v in (TAN | CENTRE | {"CDELT1": 0.1}).items()},
    "SIP": TAN | CENTRE | CD | SIP,
    "TPV": TAN | CENTRE | CD | TPV,
    "DSS": PLATE,
    "cube": CENTRE | CUBE,
}


def rescaled(picture, zoom, origin=(0.0, 0.0)):
    pixels = np.zeros((*picture.pixels.shape[:-2], *(int(n * zoom) for n in picture.size)), "f4")
    return dataclasses.replace(picture, pixels=pixels, zoom=zoom, origin=origin)


def opened(picture):
    return fits.open(io.BytesIO(formats.encode(picture, "fits")))


def picture_of(cards, shape=(13, 12)):
    fits.writeto(stream := io.BytesIO(), np.zeros(shape, "f4"), fits.Header(cards))
    return formats.decode(io.BytesIO(stream.getvalue()))


def world(header, picture, upright, key=" "):
    """Of (row, column) places in the upright picture."""
    rows = picture.size[0] - 1 - upright[:, 0] if picture.bottom_up else upright[:, 0]
    wcs = WCS(header, key=key)
    return wcs.all_pix2world(upright[:, 1], rows, *[rows * 0] * (wcs.naxis - 2), 0)


def assert_sky_stays(picture, zoom, origin, key=" "):
    result, places = rescaled(picture, zoom, origin), np.array([[0, 0], [1, 1], [0.3, 0.8]])
    places *= picture.size
    after = next(hdu for hdu in opened(result) if hdu.shape).header
    expected = world(picture.native["header"], picture, places, key)
    found = world(after, result, places * zoom + origin, key)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", HEADERS)
@settings(max_examples=8)
@given(
    st.sampled_from([2, 3, 4, 1 / 2, 1 / 3]),
    st.tuples(st.floats(-2, 2), st.floats(-2, 2)),
    st.sampled_from(["BOTTOM-UP", "TOP-DOWN"]),
)
def test_the_sky_stays_in_place(name, zoom, origin, order):
    picture = picture_of(HEADERS[name] | {"ROWORDER": order}, (2, 13, 12)[name != "cube" :])
    assert_sky_stays(picture, zoom, origin, "B" if name == "alternate" else " ")


@pytest.mark.parametrize("name", ["HorseHead.fits", "ctio4m_tanpv.fits", "panoptes_solved.fits.fz"])
def test_real_solutions(data, name):
    if not (path := data / "real/sky" / name).exists():
        pytest.skip(f"needs real/sky/{name} under ICRESTORE_DATA")
    assert_sky_stays(formats.read(path), 2, (0.5, 0.5))


def test_a_star_keeps_its_place_on_the_sky_through_both_commands(cli):
    y, x = np.indices((25, 24))
    star = np.exp(-((y - 10.3) ** 2 + (x - 13) ** 2) / 12)
    fits.writeto("a.fits", star, fits.Header(HEADERS["SIP"]))
    cli("corrupt a.fits -o b.fits --scale 2 --kernel gaussian:1 --noise gaussian --sigma-g 0.05")
    cli("restore b.fits -o c.fits")
    for name in ("b.fits", "c.fits"):
        pixels, header = fits.getdata(name, header=True)
        light = pixels.clip(0.02) - 0.02
        row, column = (np.average(axis, weights=light) for axis in np.indices(light.shape))
        sky = WCS(header).all_pix2world(column, row, 0)
        found = WCS(fits.getheader("a.fits")).all_world2pix(*sky, 0)
        np.testing.assert_allclose(found, (13, 10.3), atol=0.05)


def test_iraf_coordinates_sections_and_pixel_sizes_follow():
    cards = {"LTV1": -10, "LTV2": 4, "LTM2_2": 0.5, "DATASEC": "[3:12,1:13]", "DATAMAX": 3}
    cards |= {"PIXSCALE": 0.4, "PIXAR_A2": 0.16, "BAYERPAT": "RGGB"}
    after = opened(rescaled(picture_of(cards), 2))[0].header
    assert after["LTM1_1"] * 15 + after["LTV1"] == 2 * (15 - 10) - 1
    assert after["LTM2_2"] * 6 + after["LTV2"] == 2 * (0.5 * 6 + 4)
    assert (after["DATASEC"], after["PIXSCALE"], after["PIXAR_A2"]) == ("[5:24,1:26]", 0.2, 0.04)
    assert not {"DATAMAX", "BAYERPAT"} & {*after}


def test_lookup_tables_are_dropped_with_a_warning():
    wcs = WCS(fits.Header(HEADERS["CD"]))
    table = DistortionLookupTable(np.full((3, 3), 0.1, "f4"), (1, 1), (1, 1), (6, 6))
    wcs.cpdis1 = wcs.cpdis2 = wcs.det2im1 = wcs.det2im2 = table
    hdus = wcs.to_fits()
    hdus[0].data = np.zeros((13, 12), "f4")
    hdus.writeto("a.fits")
    picture = formats.read(Path("a.fits"))
    assert not (picture.notes or formats.losses(picture, "fits"))
    assert WCS((same := opened(picture))[0].header, same).cpdis1 is not None
    (warning,) = formats.losses(result := rescaled(picture, 2), "fits")
    after = opened(result)
    assert "CPDIS1" in warning
    assert "CPDIS1" in "".join(after[0].header["HISTORY"])
    assert not WCS(after[0].header, after).has_distortion
    assert not [key for key in after[0].header if key.startswith(("DP", "D2IM"))]
    assert not formats.losses(result, "tiff")
