"""Variance, weight and mask extensions, saturation, and files with several science images."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from astropy import nddata
from astropy.io import fits

from icrestore.io import formats
from icrestore.pipeline.read import read

RNG = np.random.default_rng(0)
FRAME = RNG.normal(100, 3, (13, 12)).astype("f4")
VARIANCE = RNG.uniform(4, 9, FRAME.shape).astype("f4")


def image(name, data, **cards):
    return fits.ImageHDU(data, fits.Header(cards), name)


def saved(*extensions, series=0, **cards):
    primary = fits.PrimaryHDU(None, fits.Header(cards))
    fits.HDUList([primary, *extensions]).writeto("a.fits", overwrite=True)
    return formats.read(Path("a.fits"), series=series)


def flagged(picture):
    """The stored rows and columns of its bad pixels."""
    return [] if picture.bad is None else np.argwhere(picture.bad[::-1]).tolist()


@pytest.mark.parametrize(
    ("name", "power"), [("VAR", 1), ("STAT", 1), ("ERR", 0.5), ("IVAR", -1), ("WHT", -1)]
)
def test_each_kind_of_extension_gives_the_variance(name, power):
    values = VARIANCE**power
    values[2, 3], values[4, 5] = np.nan, 0
    picture = saved(image("SCI", FRAME), image(name, values))
    expected = np.where(values > 0, VARIANCE, np.nan)[::-1]
    np.testing.assert_allclose(picture.variance, expected, rtol=1e-5)
    assert (picture.variance.dtype, picture.variance_is_relative) == ("f4", name == "WHT")
    assert flagged(picture) == [[2, 3], [4, 5]][: 1 + (power < 0)]
    np.testing.assert_array_equal(read(picture).variance[0, 0], picture.variance)
    assert not picture.notes


@pytest.mark.parametrize("kind", ["StdDevUncertainty", "VarianceUncertainty", "InverseVariance"])
def test_astropys_own_files(kind):
    made = nddata.CCDData(FRAME, nddata.VarianceUncertainty(VARIANCE), FRAME > 105, unit="adu")
    made.uncertainty = made.uncertainty.represent_as(getattr(nddata, kind))
    made.write("a.fits")
    picture = formats.read(Path("a.fits"))
    np.testing.assert_allclose(picture.variance[::-1], VARIANCE, rtol=1e-5)
    assert np.array_equal(picture.bad[::-1], made.mask)
    formats.write(Path("b.fits"), picture)
    assert np.array_equal(nddata.CCDData.read("b.fits").mask, made.mask)


@pytest.mark.parametrize(
    ("primary", "own", "bad"),
    [
        ({}, {}, [0, 2, 5, 6, 13]),
        ({"TELESCOP": "JWST"}, {}, [0]),
        ({"TELESCOP": "HST"}, {}, [0, 2, 13]),
        ({"TELESCOP": "HST", "DETECTOR": "IR"}, {}, [0, 2, 5]),
        (
            {},
            {"MP_BAD": 0, "MP_EDGE": 2, "HIERARCH MP_DETECTED": 5, "HIERARCH MP_NO_DATA": 6},
            [0, 6],
        ),
    ],
)
def test_only_the_bits_that_mean_bad_count(primary, own, bad):
    bits, flags = [0, 2, 5, 6, 13], np.zeros(FRAME.shape, "u4")
    flags[0, :5] = np.left_shift(1, bits)
    picture = saved(image("IMAGE", FRAME), image("MASK", flags, **own), **primary)
    assert [bits[column] for _, column in flagged(picture)] == bad


def test_most_of_a_frame_is_never_masked_in_silence():
    picture = saved(image("SCI", FRAME), image("MASK", (FRAME < 105).astype("u1")))
    assert (picture.bad, "was not used" in picture.warnings[0]) == (None, True)
    picture = saved(image("SCI", FRAME), image("WHT", (FRAME > 102).astype("f4")))
    assert "% of it" in read(picture).warnings[0]
    picture = saved(image("SCI", np.stack([FRAME] * 2)), image("WHT", np.stack([FRAME * 0, FRAME])))
    assert "all of 1 plane" in read(picture).warnings[0]
    picture = saved(image("SCI", FRAME), image("WHT", FRAME * 0))
    assert (picture.bad, picture.variance, len(picture.notes)) == (None, None, 1)


def test_the_variance_of_something_else_is_not_the_frames():
    assert saved(image("SCI", FRAME), image("SKY_VAR", VARIANCE)).variance is None


def test_a_mosaic_and_a_cube_have_their_variance_and_mask_by_plane():
    cube, mask = np.stack([FRAME, FRAME + 1]), (FRAME > 105).astype("u1")
    found = read(saved(image("SCI", cube, BAYERPAT="RGGB"), image("VAR", cube), image("DQ", mask)))
    assert np.array_equal(found.variance, found.planes)
    for site in range(4):
        assert np.array_equal(found.lost[1, site], found.planes[0, site] > 105)


def test_bad_pixels_are_filled_and_the_extensions_kept(cli):
    frame, flags = FRAME.copy(), np.zeros(FRAME.shape, "i2")
    frame[2:4, 3:5], flags[2:4, 3:5] = 900, 4
    table = fits.BinTableHDU.from_columns([fits.Column("n", "J", array=[1])], name="CAT")
    saved(image("SCI", frame), image("ERR", VARIANCE**0.5), image("DQ", flags), table, OBJECT="M1")
    ran = cli("restore a.fits --kernel none --noise gaussian --sigma-g 765")
    assert "4 pixel(s) that its file flags" in ran.err
    before, after = (Path(name).read_bytes() for name in ("a.fits", "a.restored.fits"))
    assert after.startswith(before[:2880])
    assert before[3 * 2880 :] in after
    found, header = fits.getdata("a.restored.fits", header=True)
    assert np.abs(found - 100).max() < 12
    assert "ERR, DQ describe the input" in str(header["HISTORY"])
    assert formats.read(Path("a.restored.fits")).variance is None


def test_a_new_size_drops_the_extensions_on_the_old_grid():
    picture = saved(image("SCI", FRAME), image("DQ", FRAME * 0), image("PSF", FRAME[:5]), SECPIX=2)
    result = dataclasses.replace(picture, pixels=picture.pixels.repeat(2, 0).repeat(2, 1), zoom=2)
    assert "extensions DQ are" in formats.losses(result, "fits")[0]
    formats.write(Path("b.fits"), result)
    with fits.open("b.fits") as hdus:
        assert [hdu.name for hdu in hdus] == ["PRIMARY", "SCI", "PSF"]
        assert hdus[0].header["SECPIX"] == 1


@pytest.mark.parametrize(
    "names",
    ["SCI,1 SCI,2 ERR,2 ERR,1", "N1,1 S7,1 S7_ERR,1 N1_ERR,1", "A.SCI,1 B.SCI,1 B.RMS,1 A.RMS,1"],
)
def test_each_science_image_has_its_own_extensions(names):
    parts = zip((name.split(",") for name in names.split()), (1, 2, 2, 1), strict=True)
    hdus = [image(name, FRAME * n, EXTVER=int(version)) for (name, version), n in parts]
    for series in (1, 2):
        picture = saved(*hdus, series=series)
        assert np.array_equal(picture.pixels[::-1], FRAME * series)
        np.testing.assert_allclose(picture.variance, picture.pixels**2)
    assert "only the first of its 2 images" in saved(*hdus).warnings[0]


def test_each_science_image_has_its_own_result(restore):
    saved(*(image(name, FRAME * n, EXTVER=n) for n in (1, 2) for name in ("SCI", "ERR")))
    restore("a.fits")
    for n in (1, 2):
        with fits.open(f"a.series{n}.restored.fits") as hdus:
            assert [(hdu.name, hdu.ver) for hdu in hdus[1:-1]] == [("SCI", n), ("ERR", n)]
            np.testing.assert_allclose(hdus[1].data, FRAME * n, atol=5)


@pytest.mark.parametrize(
    ("level", "saturation", "limit"),
    [(900, 900, 900), (5e4, 5e4, np.inf), *((n, None, np.inf) for n in (0, 99, 200, True, "no"))],
)
def test_only_a_plausible_saturation_level_is_used(level, saturation, limit):
    frame = FRAME.copy()
    frame[5, 5] = 1000
    found = read(saved(image("SCI", frame), SATURATE=level))
    assert (found.picture.saturation, found.limits[1]) == (saturation, limit)
    assert found.bounds[1] == np.inf
