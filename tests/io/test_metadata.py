import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image

from icrestore import IcrestoreError
from icrestore.io import formats

QUICK = "--kernel none --noise gaussian --sigma-g 1 --iterations 1"
STACK = np.random.default_rng(0).integers(0, 4000, (6, 24, 40), np.uint16)
RGB = (STACK[:3] >> 4).astype("u1").transpose(1, 2, 0)
CREDIT = "© 2024 Łódź"


@pytest.mark.parametrize("options", [{"imagej": True}, {"ome": True}, {}, {"metadata": None}])
@pytest.mark.parametrize("share", [0.3, 0.6, 0.85])
def test_a_stack_cut_short_is_refused(options, share):
    tifffile.imwrite("a.tif", STACK, **options)
    whole = Path("a.tif").read_bytes()
    Path("a.tif").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(IcrestoreError, match="damaged"):
        formats.read(Path("a.tif"))


def test_an_ome_set_needs_all_its_files_but_a_stopped_run_is_read():
    tifffile.imwrite("a.tif", STACK[:2], ome=True, metadata={"axes": "CYX"})
    stopped = tifffile.tiffcomment("a.tif")
    links = "".join(
        f'<TiffData FirstC="{c}" PlaneCount="1"><UUID FileName="{c}.tif">{c}</UUID></TiffData>'
        for c in (0, 1)
    )
    for name, xml in ("b.tif", stopped), ("0.tif", re.sub("<TiffData[^>]*>", links, stopped)):
        tifffile.imwrite(name, STACK[0], description=xml, metadata=None)
    assert np.array_equal(formats.read(Path("b.tif")).pixels[0], STACK[0])
    with pytest.raises(IcrestoreError, match="missing"):
        formats.read(Path("0.tif"))


def test_a_scanimage_stack_is_whole():
    with tifffile.TiffWriter("a.tif") as tiff:
        for plane in [*STACK, *STACK]:
            tiff.write(plane, description="state.", metadata=None, contiguous=False)
    Path("a.tif").write_bytes(Path("a.tif").read_bytes() + bytes(16))
    assert np.array_equal(formats.read(Path("a.tif")).pixels, [*STACK, *STACK])


def test_a_thumbnail_that_comes_first_is_passed_over():
    with tifffile.TiffWriter("a.tif") as tiff:
        tiff.write(RGB[::4, ::4], subfiletype=1, metadata=None)
        tiff.write(STACK[0], metadata=None)
    assert np.array_equal(formats.read(Path("a.tif")).pixels, STACK[0])


@pytest.mark.parametrize(
    "display", [{"photometric": "miniswhite"}, {"colormap": np.arange(768).reshape(3, 256)}]
)
def test_imagejs_lookup_table_does_not_change_the_counts(cli, display):
    tifffile.imwrite("a.tif", STACK[0], imagej=True, **display)
    formats.write(Path("b.tif"), picture := formats.read(Path("a.tif")))
    assert np.array_equal(picture.pixels, STACK[0])
    cli("corrupt a.tif -o c.tif --noise gaussian --sigma-g 1")
    assert formats.read(Path("c.tif")).notes == picture.notes
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("b.tif") as after:
        assert np.array_equal(after.asarray(), STACK[0])
        assert after.pages.first.photometric == before.pages.first.photometric
        assert np.array_equal(after.pages.first.colormap, before.pages.first.colormap)


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_imagejs_microns_and_origin_follow_the_scale(cli, encoding):
    text = "ImageJ=1.54f\nunit=µm\nxorigin=3.0\n".encode(encoding)
    tifffile.imwrite(
        "a.tif",
        RGB,
        description=text,
        metadata=None,
        resolution=(
            4,
            4,
        ),
        resolutionunit=1,
    )
    for name in ("b.tif", "b.png", "b.jpg"):
        cli(f"restore a.tif -o {name} {QUICK} --scale 2")
    with tifffile.TiffFile("b.tif") as out:
        assert (out.imagej_metadata["unit"], out.imagej_metadata["xorigin"]) == (r"\u00B5m", 6)
    assert Image.open("b.png").info["dpi"] == pytest.approx((8 * 25400,) * 2)
    cli("corrupt a.tif --noise gaussian --sigma-g 1")
    assert tifffile.imread("a.corrupted.tif").shape == RGB.shape


def test_credits_keep_their_letters_and_exif_follows_the_scale(cli):
    exif, text = Image.Exif(), CREDIT.encode()
    exif.update(
        {270: text, 33432: text, 282: 300, 34665: {42032: "?" * len(text), 40962: 40, 40963: 24}}
    )
    Image.fromarray(RGB).save("a.jpg", exif=exif.tobytes().replace(b"?" * len(text), text))
    cli(f"restore a.jpg -o b.jpg {QUICK} --scale 2")
    assert Image.open("b.jpg").getexif()[282] == 600
    for before, after in ("a.jpg", "b.tif"), ("b.tif", "c.tif"), ("c.tif", "d.png"):
        cli(f"restore {before} -o {after} {QUICK} --scale 2")
        out = Image.open(after)
        found = {**out.getexif(), **out.getexif().get_ifd(34665)}
        assert (found[40962], found[40963]) == out.size
        assert found[33432] == found[42032] == text.decode("latin-1")
        assert text in Path(after).read_bytes()
    assert found[270] == found[33432]


def test_a_tiff_keeps_iptc_and_gdals_tags():
    tags = [(33723, 7, 8, b"\x1c\x02\x05\x00\x03abc", True), (42113, 2, 0, "-9999", True)]
    tifffile.imwrite("a.tif", STACK[0], extratags=tags)
    formats.write(Path("b.tif"), formats.read(Path("a.tif")))
    with tifffile.TiffFile("b.tif") as out:
        assert [out.pages.first.tags[t[0]].value for t in tags] == [t[3] for t in tags]


def test_world_coordinates_without_cdelt_follow_the_scale(cli):
    cards = {"CRPIX1": 5.0, "CRPIX2": 3.0, "PC1_1": -1e-3, "PC2_2": 1e-3, "XPIXSZ": "3.76"}
    fits.writeto("a.fits", STACK[0], fits.Header(cards | {"AIRMASS": 777}))
    Path("a.fits").write_bytes(Path("a.fits").read_bytes().replace(b" 777", b" NaN", 1))
    cli(f"restore a.fits {QUICK} --scale 2")
    after = fits.getheader("a.restored.fits")
    expected = WCS(fits.Header(cards)).pixel_to_world_values(30, 14)
    np.testing.assert_allclose(WCS(after).pixel_to_world_values(60, 29), expected)
    assert after["XPIXSZ"] == 1.88


def test_other_fits_units_are_copied_to_the_byte(cli):
    ragged = fits.Column("n", "PJ()", array=np.array([[1], [2, 3]], object))
    others = [
        fits.CompImageHDU(STACK[1] * np.float32(1.1)),
        fits.BinTableHDU.from_columns([ragged]),
    ]
    fits.HDUList([fits.PrimaryHDU(STACK[0]), *others]).writeto("a.fits")
    assert "first of its 2 images" in cli(f"restore a.fits {QUICK}").err
    with fits.open("a.restored.fits") as out:
        out.verify("exception")
        assert len(out) == 4
    assert Path("a.fits").read_bytes()[2 * 2880 :] in Path("a.restored.fits").read_bytes()


def test_colour_and_half_floats_survive_fits(cli):
    np.save("a.npy", (RGB / 255).astype("f2"))
    cli("corrupt a.npy -o b.fits --noise gaussian --sigma-g 1")
    cli(f"restore a.npy -o c.fits {QUICK}")
    assert cli("evaluate b.fits a.npy --json").json[0]["psnr"] > 45
    assert formats.read(Path("c.fits")).axes == "SYX"
