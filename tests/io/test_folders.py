from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits

from icrestore.io import formats


@pytest.fixture
def folder(stack):
    Path("in/.git").mkdir(parents=True)
    tifffile.imwrite("in/a.tif", stack[0, 0])


def test_a_run_says_what_it_passed_over_and_why(restore, folder):
    for name in ("b.heic", "c.png.bak", *(f"d{n}.txt" for n in range(5)), "e.psd"):
        Path("in", name).write_text("x")
    restore("in")
    Path("in/renamed.tif").write_bytes(Path("in/a.restored.tif").read_bytes())
    said = restore("in").err.replace("\\", "/").splitlines()
    assert [line.removeprefix("passed over ") for line in said if "passed over" in line] == [
        "in/.git: hidden",
        "in/a.restored.tif: named as a result",
        "in/b.heic, in/d0.txt, in/d1.txt, in/d2.txt, in/d3.txt and 2 more (.psd, .txt): "
        "not in a format that can be read",
        "in/c.png.bak: kept as a backup",
        "in/renamed.tif: its record says that it is a result",
    ]
    assert restore("in --quiet").err == ""


@pytest.mark.parametrize(
    "names", ["p.png r.tif k.npy", "p.jpg r.npy k.fits", "p.svg r.png k.tif", "p.svg r.fits k.png"]
)
def test_its_own_reports_are_no_inputs(restore, folder, names):
    flags = "--plot in/{} --residual in/{} --save-kernel in/{} --json".format(*names.split())
    restore(f"in/a.tif {flags}")
    ran = restore("in --json")
    assert [Path(row["input"]).name for row in ran.json] == ["a.tif"]
    assert "as a residual" in ran.err
    assert "as a kernel" in ran.err
    residual = formats.read(Path("in", names.split()[1]))
    assert (residual.size, residual.record) == ((12, 20), None)


def test_a_compressed_fits_file_stays_one(restore, stack):
    image = fits.CompImageHDU(stack[0, 0], fits.Header({"OBJECT": "M1"}))
    fits.HDUList([fits.PrimaryHDU(), image]).writeto("a.fits.fz")
    restore(".")
    pixels, header = fits.getdata("a.restored.fits.fz", header=True)
    assert (pixels.dtype, header["OBJECT"]) == (np.uint16, "M1")
    np.testing.assert_allclose(pixels, stack[0, 0], atol=100)
