import io
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms
from PIL.ExifTags import IFD, Base

from icrestore import IcrestoreError
from icrestore.io import demosaic, dng, formats, raw_exif, registry
from icrestore.paper import raw as camera
from icrestore.paper.raw import BAYER, BLACK, WHITE, X_TRANS

rawpy = pytest.importorskip("rawpy")
QUAD = np.kron(BAYER, np.ones((2, 2), int))
MAKE = (dng.MAKE, "s", 0, "NIKON")


@pytest.fixture(scope="module")
def light(small):
    return camera.sensed(small)


def read(counts, pattern=BAYER, *tags):
    return formats.read(camera.save(Path("a.dng"), counts, pattern, tags))


def by_libraw(path, picture):
    exposure = picture.native["capture"].exposure
    with rawpy.imread(str(path)) as raw:
        plain = {"no_auto_bright": True, "adjust_maximum_thr": 0, "gamma": (2.4, 12.92)}
        return raw.postprocess(use_camera_wb=True, bright=exposure, **plain)


@pytest.mark.parametrize(
    ("pattern", "error"),
    [
        *((np.roll(BAYER, shift, (0, 1)), 0.012) for shift in np.ndindex(2, 2)),
        (X_TRANS, 0.012),
        (np.roll(X_TRANS, (1, 2), (0, 1)), 0.012),
        (QUAD, 0.05),
        (None, 0.008),
    ],
)
def test_the_development_is_the_scene(light, small, pattern, error):
    picture = read(camera.counts(light, pattern), pattern)
    stops = picture.native["capture"].stops
    expected = camera.srgb_curve((light * camera.BALANCE @ camera.TO_SRGB.T * 2**stops).clip(0, 1))
    assert np.abs(picture.pixels / 65535 - expected).mean() < error
    assert np.abs(picture.pixels / 65535 - small).mean() < 0.08
    assert len(picture.notes) == 1 + (pattern is None or len(pattern) > 2)


def test_a_monochrome_sensor_gives_grey(light):
    pixels = read(camera.counts(light[..., 1], None), None).pixels
    assert np.ptp(pixels, axis=2).max() == 0
    assert np.corrcoef(pixels[..., 0].ravel(), light[..., 1].ravel() ** 0.45)[0, 1] > 0.99


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_and_visible_area_are_libraws(light, orientation):
    counts = np.pad(camera.counts(light, BAYER)[:63, :71], ((4, 3), (6, 2)))
    picture = read(counts, BAYER, (274, "H", 1, orientation), (50829, "I", 4, (4, 6, 67, 77)))
    assert picture.size == ((63, 71) if orientation < 5 else (71, 63))
    assert np.abs(picture.pixels / 257 - by_libraw("a.dng", picture)).mean() < 3


def test_x_trans_with_wide_margins_and_turned(light):
    counts = camera.counts(light, X_TRANS)
    plain = read(counts, X_TRANS).pixels
    area = (50829, "I", 4, (12, 18, 76, 90))
    turned = read(np.pad(counts, ((12, 0), (18, 0))), X_TRANS, area, (274, "H", 1, 6)).pixels
    assert np.abs(np.rot90(turned) / 257 - plain / 257).mean() < 1.5


@pytest.mark.parametrize("shift", list(np.ndindex(2, 2)))
def test_each_site_has_its_own_black_level(light, shift):
    pattern, blacks = np.roll(BAYER, shift, (0, 1)), np.array([[0, 300], [700, 150]], np.uint16)
    counts = camera.counts(light, pattern)
    even = read(counts, pattern).native["capture"]
    levels = (dng.BLACK_LEVEL, "H", 4, (BLACK + blacks).ravel().tolist())
    counts = counts + demosaic.tiled(blacks, counts.shape)
    uneven = read(counts, pattern, (dng.BLACK_REPEAT, "H", 2, (2, 2)), levels).native["capture"]
    np.testing.assert_allclose(uneven.values * uneven.counts, even.values * even.counts, atol=0.01)


@pytest.mark.parametrize("limit", [WHITE, 15000, 11500])
def test_highlights_are_white_wherever_the_sensor_clips(light, limit):
    lit = light.copy()
    lit[16:48, 16:48] = 3 / camera.BALANCE
    counts = camera.counts(lit, BAYER)
    ragged = limit - np.random.default_rng(0).integers(0, 8, counts.shape) * (limit < WHITE)
    counts = np.minimum(counts, ragged).astype(np.uint16)
    counts[2, 3] = WHITE  # a hot pixel
    assert read(counts).pixels[22:42, 22:42].min() > 65000


def test_a_bright_patch_is_not_taken_for_saturation():
    counts = camera.counts(np.full((200, 200, 3), 0.8), BAYER, 30_000)
    assert read(counts).native["capture"].counts == WHITE - BLACK


def test_exposure_fills_the_range_whatever_the_noise(light):
    def stops(share, electrons, *tags):
        counts = camera.counts(light * share, BAYER, electrons)
        return read(counts, BAYER, *tags).native["capture"].stops

    assert stops(1 / 4, 0) == pytest.approx(stops(1, 0) + 2)
    assert stops(1 / 4, 2000) == pytest.approx(stops(1 / 4, 0), abs=0.34)
    assert stops(1e-3, 0) == 4
    assert stops(1, 0, dng.fractions(dng.BASELINE_EXPOSURE, 2.5, signed=True)) == 2.5


def test_lens_corrections_get_a_note(light):
    gain_map = struct.pack(">5I", 1, 9, 0, 1, 0)
    picture = read(camera.counts(light, BAYER), BAYER, (51009, "B", len(gain_map), gain_map))
    assert any("lens corrections" in note for note in picture.notes)


def behind_a_preview(counts, *tags):
    """Laid out as NEF, ARW and most DNG files are."""
    buffer, cell = (
        io.BytesIO(),
        [(33421, "H", 2, (2, 2), True), (33422, "B", 4, (0, 1, 1, 2), True)],
    )
    with tifffile.TiffWriter(buffer) as tiff:
        first = {"subfiletype": 1, "subifds": 1, "extratags": [(*tag, True) for tag in tags]}
        tiff.write(np.zeros((24, 32, 3), np.uint8), photometric="rgb", metadata=None, **first)
        tiff.write(counts, photometric=dng.CFA, extratags=cell, metadata=None)
    return buffer.getvalue()


@pytest.mark.parametrize("name", ["a.nef", "a.tif", "a"])
@pytest.mark.parametrize("tag", [MAKE, (dng.VERSION, "B", 4, (1, 4, 0, 0))])
def test_a_preview_is_never_taken_for_the_picture(light, name, tag, capfd):
    data = behind_a_preview(camera.counts(light, BAYER), tag)
    for length in (len(data), len(data) - 500, 2700):
        Path(name).write_bytes(data[:length])
        assert formats.identify(Path(name)) == "raw"
        try:
            assert formats.decode(io.BytesIO(data[:length])).size == light.shape[:2]
        except IcrestoreError as error:
            assert "camera RAW" in str(error)
        else:
            assert length == len(data)
    assert capfd.readouterr().out == ""


def test_a_preview_with_the_values_hidden_behind_it_is_raw(small):
    tifffile.imwrite("a.tif", (small * 255).astype("u1"), metadata=None, extratags=[(*MAKE, True)])
    assert formats.identify(Path("a.tif")) == "tiff"
    Path("a.tif").write_bytes(Path("a.tif").read_bytes() + bytes(10**6))
    assert formats.identify(Path("a.tif")) == "raw"


def test_a_picture_that_is_only_named_as_raw_is_read_as_what_it_is(png, small):
    tifffile.imwrite("b.tif", small, photometric="rgb")
    names = shutil.copy(png, "a.dng"), shutil.copy("b.tif", "b.nef")
    assert [formats.read(Path(name)).format for name in names] == ["png", "tiff"]


@pytest.mark.parametrize(
    "start",
    [
        b"II*\0\x10\0\0\0CR\x02\0",
        b"\0\0\0\x18ftypcrx ",
        b"FUJIFILMCCD-RAW ",
        b"IIRO\x08\0\0\0",
        b"IIU\0\x18\0\0\0",
    ],
)
def test_other_makers_files_reach_libraw(start, cli):
    assert registry.sniff(start) == "raw"
    Path("a").write_bytes(start + bytes(5000))
    (line,) = cli("restore a", code=1).err.splitlines()
    assert "camera RAW" in line and "b'" not in line


def test_exif_is_found_in_each_kind_of_container(light):
    def block(entries):
        exif = Image.Exif()
        exif.update(entries)
        return exif.tobytes()[6:]

    main = {Base.Model: "X", Base.Orientation: 6}
    shot = {Base.ISOSpeedRatings: 800, Base.MakerNote: b"pointers"}
    whole = block(main | {IFD.Exif: shot})
    files = [whole, whole[:2] + b"OR" + whole[4:], b"FUJIFILM" + bytes(140) + b"Exif\0\0" + whole]
    files.append(b"\0\0\0\x18ftypcrx ....CMT1" + block(main) + b"....CMT2" + block(shot))
    with rawpy.imread(str(camera.save(Path("a.dng"), camera.counts(light, BAYER), BAYER))) as raw:
        for data in files:
            (exif := Image.Exif()).load(raw_exif.extract(data, raw))
            assert (exif[Base.Model], Base.Orientation in exif) == ("X", False)
            assert exif.get_ifd(IFD.Exif) == {Base.ISOSpeedRatings: 800, Base.ColorSpace: 1}
        assert raw_exif.extract(b"FOVb", raw)


@pytest.mark.parametrize("name", ["colorchart.dng", "RAW_KODAK_DC50.KDC", "canon_eos_6d.dng"])
def test_real_files(data, name, capfd):
    picture = formats.read(path := data / "formats/raw" / name)
    assert np.abs(picture.pixels / 257 - by_libraw(path, picture)).mean() < 1.5
    formats.write(Path("a.tif"), picture)
    assert formats.identify(Path("a.tif")) == "tiff"
    with Image.open("a.tif") as written:
        profile = ImageCms.ImageCmsProfile(io.BytesIO(written.info["icc_profile"]))
        assert "sRGB" in ImageCms.getProfileDescription(profile)
        assert written.getexif()[Base.Make].split()[0] in ("Canon", "Eastman")
        assert Base.ExposureTime in written.getexif().get_ifd(IFD.Exif)
    whole = path.read_bytes()
    with pytest.raises(IcrestoreError, match=r"^[^\n]*camera RAW[^\n]*$"):
        formats.decode(io.BytesIO(whole[: len(whole) * 3 // 4]))
    assert capfd.readouterr() == ("", "")
