import io
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageOps

from icrestore import IcrestoreError
from icrestore.io import formats
from icrestore.io.picture import Picture

QUICK = "--kernel none --noise gaussian --sigma-g 1 --iterations 1"
PIXELS = np.random.default_rng(0).integers(0, 65536, (12, 20, 3), np.uint16)
BYTES = (PIXELS >> 8).astype(np.uint8)
ANIMATIONS = ("anim", "colors-animated", "mixed-disposal")


def test_every_sample_is_restored_or_refused(cli, data):
    for path in sorted((data / "formats").rglob("*")):
        if path.suffix not in formats.SUFFIXES:
            continue
        if path.match("pngsuite/x*"):
            assert len(cli("restore -o out.png", path, code=1).err.splitlines()) == 1
            continue
        if path.name.startswith(ANIMATIONS):
            assert "an animation" in cli("restore -o out.png", path, code=1).err
            continue
        for series in range(1, formats.contents(path).series + 1):
            before = formats.read(path, series=series)
            out = Path("out" + (formats.FORMATS[before.format].result or path.suffix))
            formats.write(out, before)
            after = formats.read(out)
            np.testing.assert_array_equal(after.pixels, before.pixels, str(path), strict=True)
            assert (after.axes, after.icc) == (before.axes, before.icc), path
        if path.parent.name == "tiff" and before.pixels.size < 1e5:
            cli(f"restore {QUICK} -o {out}", path)
            assert formats.read(out).pixels.shape == before.pixels.shape


def test_samples_agree_with_pillow(data):
    names = [
        "pngsuite/basi3p04.png",
        "pngsuite/basn0g02.png",
        "pngsuite/tbbn3p08.png",
        "exif/Portrait_5.jpg",
    ]
    for name in [
        *names,
        "tiff/cramps.tif",
        "tiff/miniswhite-1c-1b.tiff",
        "tiff/palette-1c-8b.tiff",
    ]:
        ours = formats.read(data / "formats" / name).pixels
        mode = "L" if ours.ndim == 2 else "RGBA"[: ours.shape[2]]
        theirs = ImageOps.exif_transpose(Image.open(data / "formats" / name)).convert(mode)
        np.testing.assert_array_equal(ours, theirs, name)
    assert formats.read(data / "formats/tiff/imagej_stack.tif").pixels.shape == (21, 150, 150)


def test_sixteen_bit_colour_and_alpha_survive(cli):
    pixels = np.dstack([PIXELS, PIXELS[..., 0]])
    Path("a.png").write_bytes(imagecodecs.png_encode(pixels))
    cli(f"restore a.png {QUICK}")
    out = imagecodecs.png_decode(Path("a.restored.png").read_bytes())
    assert out.dtype == np.uint16
    assert np.array_equal(out[..., 3], pixels[..., 3])
    assert len(np.unique(out[..., :3])) > 500


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_pictures_are_read_upright(orientation, name):
    exif = Image.Exif()
    exif[274] = orientation
    for path in (name, "expected.png"):
        Image.fromarray(BYTES).save(path, exif=exif)
    expected = ImageOps.exif_transpose(Image.open("expected.png"))
    formats.write(Path("b.png"), formats.read(Path(name)))
    assert np.array_equal(ImageOps.exif_transpose(Image.open("b.png")), expected)


@pytest.mark.parametrize(
    "chain", [["a.jpg", "b.png", "c.jpg"], ["a.jpg", "b.tif", "c.tif", "d.png"]]
)
def test_profile_exif_and_pixel_size_survive(cli, chain):
    icc, exif = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes(), Image.Exif()
    exif.update(
        {271: "A maker", 34665: {34855: 800, 36867: "2020:01:02 03:04:05"}, 34853: {1: "N"}}
    )
    Image.fromarray(BYTES).save(chain[0], icc_profile=icc, exif=exif, dpi=(100, 50))
    for step in range(1, len(chain)):
        cli(f"restore {chain[step - 1]} -o {chain[step]} {QUICK} --scale 2")
        out = Image.open(chain[step])
        assert out.info["icc_profile"] == icc
        assert [*map(float, out.info["dpi"])] == pytest.approx(
            [100 * 2**step, 50 * 2**step], rel=1e-3
        )
        found = out.getexif()
        assert (found[271], found.get_ifd(34665)[34855], found.get_ifd(34853)[1]) == (
            "A maker",
            800,
            "N",
        )


def test_cmyk_keeps_its_colours():
    Image.new("CMYK", (8, 8), (0, 255, 255, 0)).save("a.jpg")
    np.testing.assert_allclose(formats.read(Path("a.jpg")).pixels[0, 0], [255, 0, 0], atol=3)


@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        (PIXELS, {"compression": "lzw", "byteorder": ">", "bigtiff": True}),
        (PIXELS.transpose(2, 0, 1), {"photometric": "rgb", "planarconfig": "separate"}),
        (PIXELS[..., 0], {"photometric": "miniswhite"}),
        (PIXELS[..., 0] >> 4, {"photometric": "miniswhite", "bitspersample": 12}),
        (PIXELS.astype("i2"), {"photometric": "minisblack", "planarconfig": "contig"}),
        (np.dstack([BYTES, BYTES[..., 0]]), {"photometric": "separated"}),
        (BYTES[..., :2], {"photometric": "minisblack", "extrasamples": ["unassalpha"]}),
        (
            PIXELS.transpose(2, 0, 1).astype("f4"),
            {"photometric": "minisblack", "metadata": None, "description": "mine"},
        ),
    ],
)
def test_tiff_is_stored_as_it_came(pixels, options):
    tifffile.imwrite("a.tif", pixels, **options)
    formats.write(Path("b.tif"), formats.read(Path("a.tif")))
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("b.tif") as after:
        np.testing.assert_array_equal(after.asarray(), pixels, strict=True)
        assert after.pages.first.photometric == before.pages.first.photometric
        assert options.get("description", "") in after.pages.first.description


@pytest.mark.parametrize("kind", ["imagej", "ome"])
@pytest.mark.parametrize("axes", ["ZYX", "CYX", "TZCYX"])
def test_stacks_keep_their_axes_and_pixel_size(cli, kind, axes):
    stack = np.broadcast_to(PIXELS.transpose(2, 0, 1), (2, 2, 3, 12, 20)[-len(axes) :])
    about = (
        {"spacing": 3.5, "unit": "um"}
        if kind == "imagej"
        else {"PhysicalSizeX": 0.25, "PhysicalSizeZ": 3.5}
    )
    tifffile.imwrite(
        "a.tif",
        stack,
        photometric="minisblack",
        resolution=(4, 4),
        metadata={"axes": axes, **about},
        **{kind: True},
    )
    tifffile.imwrite("plane.tif", PIXELS[..., 1])
    cli(f"restore a.tif plane.tif {QUICK} --scale 2")
    with tifffile.TiffFile("a.restored.tif") as out:
        assert (out.series[0].axes, out.series[0].kind, out.pages.first.resolution) == (
            axes,
            kind,
            (8, 8),
        )
        assert np.array_equal(
            out.asarray().reshape(-1, 24, 40)[1], tifffile.imread("plane.restored.tif")
        )
        if kind == "imagej":
            assert about.items() <= out.imagej_metadata.items()
        else:
            assert 'PhysicalSizeX="0.125"' in out.ome_metadata
            assert 'PhysicalSizeZ="3.5"' in out.ome_metadata
    cli("corrupt a.tif --noise gaussian --sigma-g 1")
    assert formats.read(Path("a.corrupted.tif")).axes == axes


def test_pages_written_one_by_one_are_a_stack():
    for plane in PIXELS.transpose(2, 0, 1):
        tifffile.imwrite("a.tif", plane, append=True)
    assert np.array_equal(formats.read(Path("a.tif")).pixels, PIXELS.transpose(2, 0, 1))
    tifffile.imwrite("a.tif", BYTES, append=True)
    with pytest.raises(IcrestoreError, match="separate pictures"):
        formats.read(Path("a.tif"))


def test_fits_keeps_its_header_world_coordinates_and_other_units(cli):
    cards = {"OBJECT": "M1", "CRPIX1": 5.0, "CRPIX2": 3.0, "CDELT1": 0.1, "CDELT2": 0.1}
    table = fits.BinTableHDU.from_columns([fits.Column("n", "J", array=[1, 2])], name="STARS")
    fits.HDUList(
        [fits.PrimaryHDU(), fits.ImageHDU(PIXELS[..., 0], fits.Header(cards)), table]
    ).writeto("a.fits")
    cli(f"restore a.fits {QUICK} --scale 2")
    with fits.open("a.restored.fits") as out:
        assert (out[1].data.dtype, out[1].data.shape, out[1].header["OBJECT"]) == (
            np.uint16,
            (24, 40),
            "M1",
        )
        assert list(out["STARS"].data["n"]) == [1, 2]
        before = WCS(fits.Header(cards)).pixel_to_world_values(3, 4)
        np.testing.assert_allclose(WCS(out[1].header).pixel_to_world_values(6, 9), before)


@pytest.mark.parametrize(
    "pixels", [PIXELS.transpose(2, 0, 1), PIXELS.astype("f4"), PIXELS.astype("i2")]
)
def test_a_format_that_would_lose_the_result_is_refused(cli, pixels):
    np.save("a.npy", pixels)
    assert "write a .tif" in cli(f"restore a.npy -o b.png {QUICK}", code=1).err
    assert not Path("b.png").exists()


def test_limits_are_read_from_the_header(cli, png):
    header = b"IHDR" + struct.pack(">IIBBBBB", 100_000, 100_000, 8, 0, 0, 0, 0)
    Path("big.png").write_bytes(
        png.read_bytes()[:12] + header + struct.pack(">I", zlib.crc32(header))
    )
    with open("big.npy", "wb") as stream:
        np.lib.format.write_array_header_1_0(
            stream, {"descr": "<f4", "fortran_order": False, "shape": (10**5,) * 2}
        )
    Path("record.png").write_bytes(png.read_bytes()[:33] + struct.pack(">I", 2**30) + b"iTXt")
    for name in ("big.png", "big.npy"):
        assert "1,000,000,000 pixels" in cli("restore", name, code=1).err
        assert "1025 pixels" in cli("restore a.png --kernel", name, code=2).err
    assert "32 MB" in cli("restore record.png", code=1).err


@pytest.mark.parametrize("format", ["png", "jpeg", "tiff", "npy", "fits"])
@given(st.integers(0, 10**6), st.integers(0, 255), st.booleans())
def test_damage_is_a_clear_error_or_harmless(format, place, value, cut):
    damaged = bytearray(formats.encode(Picture(BYTES, "YXS"), format))
    damaged[(place := place % len(damaged))] = value
    try:
        assert formats.decode(io.BytesIO(damaged[:place] if cut else damaged)).pixels.size
    except IcrestoreError as error:
        assert ": " in str(error)
