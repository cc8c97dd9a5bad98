from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from icrestore.io import alpha, formats

ROWS, COLUMNS = np.mgrid[:32, :40]
RADIUS = np.hypot(ROWS - 16, COLUMNS - 20)
CLEAN = np.stack([60 + 30 * np.sin((ROWS + n * COLUMNS) / 14) for n in range(4)])
NOISY = np.random.default_rng(0).poisson(CLEAN).astype("u1")
LAST = {
    "noisy": NOISY[3],
    "matte": (255 * (13 - RADIUS) / 6).clip(0, 255),
    "flat": np.full_like(RADIUS, 255),
    "fade": COLUMNS * ROWS * 255 / (31 * 39),
    "smooth": CLEAN[3],
}
PLANAR, RGB = {"photometric": "rgb", "planarconfig": "separate"}, {"photometric": "rgb"}


def planes(last):
    return np.stack([*NOISY[:3], LAST[last].astype("u1")])


@pytest.mark.parametrize(
    ("last", "options", "axes", "warns"),
    [
        ("noisy", PLANAR, "CYX", False),
        ("noisy", PLANAR | {"metadata": None}, "CYX", False),
        ("noisy", PLANAR | {"metadata": {"axes": "CYX"}}, "CYX", False),
        ("noisy", PLANAR | {"ome": True}, "CYX", False),
        ("noisy", RGB, "YXC", True),
        ("noisy", RGB | {"imagej": True}, "YXC", True),
        ("noisy", RGB | {"extrasamples": ["unspecified"]}, "YXC", False),
        ("noisy", RGB | {"extrasamples": ["assocalpha"]}, "YXS", True),
        ("noisy", RGB | {"metadata": None, "software": "an editor"}, "YXS", True),
        ("flat", RGB | {"extrasamples": ["unspecified"]}, "YXS", False),
        ("matte", RGB, "YXS", False),
        ("matte", PLANAR, "SYX", False),
        ("fade", PLANAR, "SYX", True),
        ("smooth", PLANAR, "CYX", True),
        ("smooth", RGB, "YXS", True),
    ],
)
def test_four_samples_in_a_tiff(last, options, axes, warns):
    pixels = planes(last) if "planarconfig" in options else planes(last).transpose(1, 2, 0)
    tifffile.imwrite("a.tif", pixels, **options)
    picture = formats.read(Path("a.tif"))
    assert (picture.axes, bool(picture.warnings)) == (axes, warns)
    formats.write(Path("b.tif"), picture)
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("b.tif") as after:
        np.testing.assert_array_equal(after.asarray(), pixels, strict=True)
        for key in ("photometric", "planarconfig", "shape"):
            assert getattr(after.pages.first, key) == getattr(before.pages.first, key)


@pytest.mark.parametrize(("last", "letter"), [("noisy", "C"), ("matte", "S")])
def test_files_that_say_nothing(last, letter):
    np.save("four.npy", planes(last).transpose(1, 2, 0))
    np.save("two.npy", planes(last)[2:].transpose(1, 2, 0) / 255)
    fits.writeto("four.fits", planes(last), fits.Header({"CTYPE3": "RGB"}))
    for name in ("four.npy", "two.npy", "four.fits"):
        picture = formats.read(Path(name))
        assert letter in picture.axes
        assert "alpha" in picture.notes[0]
        formats.write(Path("b.tif"), picture)
        formats.write(Path("c.tif"), formats.read(Path("b.tif")))
        again = formats.read(Path("c.tif"))
        assert (again.axes, again.pixels.tolist()) == (picture.axes, picture.pixels.tolist())


@given(st.floats(0.2, 3000), st.sampled_from(["u2", "f4"]), st.integers(0, 99))
def test_photon_counts_are_noisy(mean, dtype, seed):
    counts = np.random.default_rng(seed).poisson(mean, (1, 32, 32))
    assert alpha.look(counts.astype(dtype)) is alpha.Look.NOISY


def test_all_four_channels_are_restored_and_scored(cli):
    tifffile.imwrite("a.tif", NOISY, **PLANAR)
    tifffile.imwrite("clean.tif", CLEAN.round().astype("u1"), **PLANAR)
    ran = cli("restore a.tif --kernel none --sigma-g 0 --sigma-p 255 --reference clean.tif")
    assert "not alpha" in ran.err
    after = tifffile.imread("a.restored.tif")
    assert ((after - CLEAN).std((1, 2)) < (NOISY - CLEAN).std((1, 2)) / 2).all()
    assert formats.read(Path("a.restored.tif")).axes == "CYX"


def test_asking_for_a_png_makes_it_alpha(cli):
    tifffile.imwrite("a.tif", NOISY, **PLANAR)
    (row,) = cli("restore a.tif -o b.png --kernel none --sigma-g 8 --noise gaussian --json").json
    assert ["write a .tif" in warning for warning in row["warnings"]] == [True]
    assert np.array_equal(np.array(Image.open("b.png"))[..., 3], NOISY[3])
