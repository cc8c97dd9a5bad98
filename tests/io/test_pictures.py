import io
import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
from PIL import Image, ImageCms, ImageOps

from icrestore import IcrestoreError
from icrestore.io import formats, jxl, jxl_header
from icrestore.io.picture import Picture

ROWS, COLUMNS = np.mgrid[:16, :24]
RAMPS = np.dstack([ROWS / 15, COLUMNS / 23, (ROWS + COLUMNS) / 38, (COLUMNS > 5) * 1.0])
BYTES = np.rint(RAMPS * 255).astype("u1")
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def decode(data):
    return formats.decode(io.BytesIO(data))


def pnm(pixels, bits):
    kind = {1: "GRAYSCALE", 2: "GRAYSCALE_ALPHA", 3: "RGB", 4: "RGB_ALPHA"}
    depth = pixels.size // ROWS.size
    head = f"P7\nWIDTH 24\nHEIGHT 16\nDEPTH {depth}\nMAXVAL {2**bits - 1}\n"
    head += f"TUPLTYPE {kind[depth]}\nENDHDR\n"
    head = {1: "P5", 3: "P6"}[depth] + f"\n# a\n24 16\n{2**bits - 1}\n" if depth % 2 else head
    return head.encode() + pixels.astype(">u2" if bits > 8 else "u1").tobytes()


ENCODERS = {
    "avif": lambda pixels, bits: imagecodecs.avif_encode(pixels, 100, bitspersample=bits, speed=10),
    "jxl": lambda pixels, bits: imagecodecs.jpegxl_encode(
        pixels, lossless=True, bitspersample=bits
    ),
    "jpeg": lambda pixels, bits: imagecodecs.jpeg8_encode(
        pixels, 100, bitspersample=bits, subsampling="444"
    ),
    "pnm": pnm,
}
DEPTHS = {"avif": (8, 10, 12), "jxl": (5, 8, 10, 16), "jpeg": (12,), "pnm": (4, 8, 12, 16)}


@pytest.mark.parametrize(("format", "bits"), [(f, b) for f in DEPTHS for b in DEPTHS[f]])
def test_every_depth_is_kept_and_white_stays_white(format, bits):
    for samples in [0, slice(3)] + [slice(4), [0, 3]] * (format != "jpeg"):
        stored = np.rint(RAMPS[..., samples] * (2**bits - 1)).astype("u2" if bits > 8 else "u1")
        picture = decode(ENCODERS[format](np.ascontiguousarray(stored), bits))
        assert (picture.format, picture.pixels.dtype) == (format, stored.dtype)
        levels = picture.pixels / np.iinfo(stored.dtype).max * (2**bits - 1)
        if format == "avif" and samples == [0, 3] and levels.shape[2] == 4:
            levels = levels[..., samples]
        np.testing.assert_allclose(levels, stored, atol=4 if format == "jpeg" else 0.49)


def test_plain_and_bilevel_pnm():
    assert decode(b"P1\n3 1\n1 0 1\n").pixels.tolist() == [[0, 255, 0]]
    assert decode(b"P4\n3 1\n\xa0").pixels.tolist() == [[0, 255, 0]]
    assert decode(b"P2\n2 1\n1000\n1000 0\n").pixels.tolist() == [[65535, 0]]
    with pytest.raises(IcrestoreError, match="more than one"):
        decode(pnm(BYTES[..., 0], 8) * 2)


@pytest.mark.parametrize("orientation", [1, 2, 5, 6])
@pytest.mark.parametrize("name", ["a.webp", "a.avif", "a.jfif"])
def test_orientation_profile_and_alpha_reach_the_result(name, orientation):
    exif = Image.Exif()
    exif.update({274: orientation, 271: "A maker"})
    image = Image.fromarray(BYTES[..., :3] if name == "a.jfif" else BYTES)
    image.save(name, exif=exif, icc_profile=ICC, xmp=b"<x/>")
    formats.write(Path("b.png"), formats.read(Path(name)))
    after = Image.open("b.png")
    assert np.array_equal(ImageOps.exif_transpose(after), ImageOps.exif_transpose(Image.open(name)))
    assert (after.mode, after.info["icc_profile"], after.info["xmp"]) == (image.mode, ICC, b"<x/>")
    assert after.getexif()[271] == "A maker"


def test_a_jpeg_xl_is_turned_once_and_keeps_its_profile(monkeypatch):
    exif, linear = Image.Exif(), imagecodecs.cms_profile("adobergb")
    exif.update({274: 6, 271: "A maker"})
    Image.fromarray(BYTES[..., :3]).save("a.jpg", exif=exif, icc_profile=linear, subsampling=0)
    data = imagecodecs.jpegxl_encode_jpeg(Path("a.jpg").read_bytes())
    formats.write(Path("b.png"), picture := decode(data))
    shown, expected = (ImageOps.exif_transpose(Image.open(name)) for name in ("b.png", "a.jpg"))
    np.testing.assert_allclose(np.array(shown, int), expected, atol=8)  # two JPEG decoders
    assert (shown.getexif()[271], picture.icc == linear or bool(picture.warnings)) == (
        "A maker",
        True,
    )
    monkeypatch.setattr(jxl, "profile", lambda _: None)
    assert "colours may shift" in decode(data).warnings[0]


@pytest.mark.parametrize("shape", [(8, 16), (9, 16), (30, 40), (7, 600), (264, 8)])
def test_a_jpeg_xls_size_is_known_before_it_is_decoded(shape):
    data = imagecodecs.jpegxl_encode(np.zeros(shape, "u1"), usecontainer=False, effort=1)
    assert jxl_header.parse(jxl._parts(data)[b"jxlc"])[:2] == shape


def test_a_gif_keeps_its_transparency_and_animations_are_refused():
    image = Image.fromarray(BYTES[..., :3]).quantize(16)
    image.save("a.gif", transparency=3)
    pixels = formats.read(Path("a.gif")).pixels
    assert np.array_equal(pixels[..., :3], image.convert("RGB"))
    assert np.array_equal(pixels[..., 3] == 0, np.array(image) == 3)
    for name in ("b.gif", "b.webp", "b.avif"):
        image.convert("RGB").save(
            name, save_all=True, append_images=[image.rotate(180).convert("RGB")]
        )
        with pytest.raises(IcrestoreError, match="an animation"):
            formats.read(Path(name))


def test_samples(data):
    folder = data / "formats"
    hdr = formats.read(folder / "avif/cosmos1650_yuv444_10bpc_p3pq.avif")
    expected = Image.open(folder / "avif/cosmos1650_yuv444_10bpc_p3pq.avif")
    np.testing.assert_allclose(hdr.pixels / 257, expected, atol=2)
    assert b"cICP" + struct.pack("4B", 12, 16, 0, 1) in formats.encode(
        formats.thumbnail(hdr), "png"
    )
    assert formats.read(folder / "avif/abc_color_irot_alpha_irot.avif").pixels.shape == (
        512,
        256,
        4,
    )
    stored = imagecodecs.jpegxl_decode(
        (path := folder / "jxl/alpha_premultiplied.jxl").read_bytes()
    )
    straight = formats.read(path).pixels[::8, ::8] / 65535
    expected = np.minimum(stored[::8, ::8, :3], stored[::8, ::8, 3:]) / 4095
    np.testing.assert_allclose(straight[..., :3] * straight[..., 3:], expected, atol=1e-3)
    deep, flat = (formats.read(folder / f"pnm/flower_small.g.depth{n}.pgm").pixels for n in (12, 8))
    np.testing.assert_allclose(deep / 257, flat, atol=1)


def test_openexr_keeps_its_range_windows_and_other_channels(restore):
    library = pytest.importorskip("OpenEXR")
    channels = {name: (RAMPS[..., i] * 40).astype("f2") for i, name in enumerate("RGB")}
    channels |= {"A": RAMPS[..., 3].astype("f2"), "id": (ROWS * 2**24 + 1).astype("u4")}
    window = (np.array([2, 3], "i4"), np.array([25, 18], "i4"))
    shown = (np.array([0, 0], "i4"), np.array([29, 19], "i4"))
    header = {"owner": "me", "dataWindow": window, "displayWindow": shown}
    library.File(header, dict(channels)).write("a.exr")
    assert "channels id are not restored" in restore("a.exr --scale 2").err
    after = library.File("a.restored.exr", separate_channels=True)
    assert np.array(after.header()["dataWindow"]).tolist() == [[4, 6], [51, 37]]
    assert (after.header()["displayWindow"][1].tolist(), after.header()["owner"]) == (
        [59, 39],
        "me",
    )
    for name, before in channels.items():
        pixels = after.channels()[name].pixels[::2, ::2]
        assert pixels.dtype == before.dtype
        np.testing.assert_allclose(pixels, before, atol=2 * (name in "RGB"), rtol=0)
    assert restore("a.exr --scale 2 --resume --json").json[0]["skipped"]
    with pytest.raises(IcrestoreError, match=r"write a \.tif"):
        formats.write(Path("b.exr"), Picture(BYTES, "YXS"))


def test_each_part_of_an_openexr_file_has_a_result(restore):
    library = pytest.importorskip("OpenEXR")
    parts = [library.Part({}, {"Y": RAMPS[..., i].astype("f4")}, f"part {i}") for i in (0, 1)]
    library.File(parts).write("a.exr")
    restore("a.exr")
    np.testing.assert_allclose(
        formats.read(Path("a.series2.restored.exr")).pixels, RAMPS[..., 1], atol=0.03
    )
