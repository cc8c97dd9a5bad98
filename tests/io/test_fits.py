"""FITS as it is written: row order, compression, and what earlier releases stored."""

import dataclasses
import gzip
import io
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

from icrestore.degradation import Degradation
from icrestore.errors import IcrestoreError
from icrestore.io import formats, record, residual
from icrestore.io.fits import for_frame
from icrestore.io.picture import Picture
from icrestore.pipeline import mosaic
from icrestore.pipeline.read import read
from icrestore.psf import kernels

RNG = np.random.default_rng(0)
SCENE = ndimage.gaussian_filter(RNG.random((24, 20)), 1).astype("f4")
COMMA = np.array([[4, 0, 0], [2, 1, 0], [0, 1, 1.0]]) / 9
SKY = {"CRPIX1": 4.0, "CRPIX2": 7.0, "CDELT1": 0.5, "CDELT2": 0.5}


def blurred(x, kernel):
    """A circular convolution, centred on index size // 2."""
    taps = ((w, np.subtract(i, np.array(kernel.shape) // 2)) for i, w in np.ndenumerate(kernel))
    return sum(w * np.roll(x, offset, (0, 1)) for w, offset in taps)


@pytest.mark.parametrize(("order", "step"), [(None, -1), ("BOTTOM-UP", -1), ("top-down", 1)])
def test_pixels_are_upright_and_fits_keeps_its_own_order(order, step):
    cube = RNG.integers(0, 255, (2, 5, 4), "u1")
    fits.writeto("a.fits", cube, fits.Header({"ROWORDER": order} if order else {}))
    picture = formats.read(Path("a.fits"))
    assert np.array_equal(picture.pixels, cube[:, ::step])
    formats.write(Path("b.fits"), dataclasses.replace(picture, record=b"{}"))
    residual.write(Path("r.fits"), picture.pixels, picture.axes, picture)
    for name in ("b.fits", "r.fits"):
        assert np.array_equal(fits.getdata(name), cube)
        assert np.array_equal(formats.read(Path(name)).pixels, picture.pixels)


def test_another_format_is_written_bottom_up():
    formats.write(Path("a.fits"), Picture(SCENE, "YX"))
    assert np.array_equal(fits.getdata("a.fits"), SCENE[::-1])
    assert fits.getval("a.fits", "ROWORDER") == "BOTTOM-UP"


def test_a_row_order_that_means_nothing_warns():
    fits.writeto("a.fits", SCENE, fits.Header({"ROWORDER": "SIDEWAYS"}))
    assert "ROWORDER" in formats.read(Path("a.fits")).warnings[0]


def test_a_png_kernel_a_png_reference_and_a_saved_kernel_agree_with_a_frame(cli):
    Image.fromarray(np.rint(COMMA * 450).astype("u1")).save("k.png")
    np.save("clean.npy", SCENE)
    fits.writeto("a.fits", blurred(SCENE, COMMA)[::-1])
    flags = "--noise gaussian --sigma-g 0.1 --boundary circular --reference clean.npy --json"
    (row,) = cli(f"restore a.fits --kernel k.png --save-kernel k.fits {flags}").json
    assert row["psnr"] > 50
    np.testing.assert_allclose(fits.getdata("k.fits"), COMMA[::-1] * 9 / 4, atol=1e-6)


@given(st.integers(2, 7), st.integers(0, 99))
def test_a_kernel_keeps_the_centre_that_it_has_as_stored(height, seed):
    kernel = np.random.default_rng(seed).random((height, 3)) * [0, 1, 1]
    stream = io.BytesIO()
    fits.writeto(stream, kernel)
    upright = formats.decode(io.BytesIO(stream.getvalue()), as_kernel=True).pixels
    np.testing.assert_allclose(blurred(SCENE[::-1], upright)[::-1], blurred(SCENE, kernel))
    ours = formats.encode(Picture(kernel, "YX"), "fits")
    assert np.array_equal(formats.decode(io.BytesIO(ours), as_kernel=True).pixels, kernel)


@pytest.mark.parametrize("side", [20, 21])
@pytest.mark.parametrize("change", [np.fft.ifftshift, lambda k: k * 1000 + 100])
def test_a_kernel_in_fft_order_or_on_an_offset_is_not_moved(side, change):
    y, x = np.indices((side, side)) - side // 2
    fits.writeto("k.fits", change(np.exp(-(x * x + y * y) / 4)))
    kernel, _ = kernels.load("k.fits")
    assert ndimage.center_of_mass(kernel)[0] == pytest.approx(len(kernel) // 2, abs=0.01)
    assert kernel.max() == pytest.approx(1 / (4 * np.pi), rel=0.02)


def as_released(pixels, cards, kernel, scale=1, source_type="float32"):
    """What `corrupt` wrote in release 0.1.0, where a kernel was in the file's own row order."""
    noise = {"noise": "gaussian", "noise_parameters": {"sigma_g": 0.1}}
    made = Degradation(kernel, "k.csv", scale, "circular", **noise)
    y = blurred(pixels, kernel)[::scale, ::scale].astype("f4")
    text = record.Record("corrupted", y.shape, made, {"source_type": source_type}).encode()
    stored = fits.ImageHDU(np.frombuffer(text, "u1"), name="ICRESTORE")
    fits.HDUList([fits.PrimaryHDU(y, fits.Header(cards)), stored]).writeto("a.fits")


@pytest.mark.parametrize("scale", [1, 2, 3])
@pytest.mark.parametrize("kernel", [COMMA, COMMA[:2] * 9 / 7])
def test_a_released_record_describes_the_upright_pixels(kernel, scale):
    as_released(SCENE[:, :18], SKY, kernel, scale)
    picture = formats.read(Path("a.fits"))
    upright = record.parse(picture.record).degradation.kernel
    expected = blurred(SCENE[::-1, :18], upright)[::scale, ::scale]
    np.testing.assert_allclose(picture.pixels, expected, atol=1e-6)
    assert not picture.warnings


def test_a_released_reduction_is_restored_onto_its_original(cli):
    reduced = {"CRPIX1": 2.5, "CRPIX2": 4.0, "CDELT1": 1.0, "CDELT2": 1.0}
    as_released(SCENE, reduced, COMMA, 2)
    cli("restore a.fits -o b.fits")
    found, header = fits.getdata("b.fits", header=True)
    errors = [np.std(np.roll(found, n, 0) - SCENE) for n in (-1, 0, 1)]
    assert np.argmin(errors) == 1
    assert WCS(header).wcs.crpix.tolist() == [4, 7]


@pytest.mark.parametrize(("source_type", "bottom_up"), [("uint8", False), ("float32", True)])
def test_a_bare_released_file_goes_the_way_of_its_likely_input(source_type, bottom_up):
    as_released(SCENE, {}, COMMA, source_type=source_type)
    picture = formats.read(Path("a.fits"))
    assert (picture.bottom_up, bool(picture.warnings)) == (bottom_up, bottom_up)
    formats.write(Path("b.fits"), picture)
    again = formats.read(Path("b.fits"))
    assert np.array_equal(again.pixels, picture.pixels)
    assert np.array_equal(fits.getdata("a.fits"), fits.getdata("b.fits"))
    assert (again.record, again.warnings) == (picture.record, ())


def test_a_released_kernel_still_fits_its_frame():
    fits.writeto("k.fits", (COMMA / COMMA.max()).astype("f4"))
    assert formats.read(Path("k.fits"), as_kernel=True).follows_frame
    np.testing.assert_allclose(kernels.load("k.fits")[0], COMMA[::-1], atol=1e-6)


@pytest.mark.parametrize("cards", [SKY, {"ROWORDER": "TOP-DOWN"}])
def test_a_released_kernel_is_turned_as_its_frames_record_is(cards):
    as_released(SCENE, cards, COMMA, 2)
    frame = formats.read(Path("a.fits"))
    recorded = record.parse(frame.record).degradation.kernel
    np.testing.assert_allclose(for_frame(COMMA[::-1], frame), recorded, atol=1e-6)


@pytest.mark.parametrize("height", [6, 7])
@pytest.mark.parametrize("cards", [{}, {"ROWORDER": "TOP-DOWN"}, {"XBAYROFF": 1, "YBAYROFF": 1}])
def test_a_mosaics_sites_keep_their_colours(height, cards):
    y, x = np.indices((height, 8)) + cards.get("XBAYROFF", 0)
    colours = np.frombuffer(b"GRBG", "u1").reshape(2, 2)[y % 2, x % 2]
    fits.writeto("a.fits", colours, fits.Header(cards | {"BAYERPAT": "GRBG"}))
    picture = formats.read(Path("a.fits"))
    sites = read(picture).planes[0]
    assert (sites == sites[:, :1, :1]).all()
    assert sites[:, 0, 0].tobytes().decode() == mosaic.upright_pattern(picture, "GRBG")


@pytest.mark.parametrize("suffix", [".fits.fz", ".FIT.FZ", ".fts.gz"])
@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "i8", "f4", "f8"])
def test_compression_loses_nothing(suffix, dtype):
    pixels = np.frombuffer(RNG.bytes(60 * int(dtype[1])), dtype).reshape(2, 5, 6).copy()
    if pixels.dtype.kind == "f":
        pixels[0, 0, :3] = np.nan, np.inf, 0
    formats.write(path := Path(f"a{suffix}"), Picture(pixels, "ZYX", record=b"{}"))
    with fits.open(path) as hdus:
        hdus.verify("exception")
        assert isinstance(hdus[1], fits.CompImageHDU) == (suffix != ".fts.gz")
        np.testing.assert_array_equal(hdus[-2].data, pixels[:, ::-1])
    np.testing.assert_array_equal(formats.read(path).pixels, pixels)
    assert formats.read_record(path) == b"{}"


def test_a_gzipped_file_is_found_restored_and_resumed(restore):
    fits.writeto("a.fits.gz", SCENE, fits.Header({"OBJECT": "M1"}), checksum=True)
    restore(".")
    assert gzip.decompress(Path("a.restored.fits.gz").read_bytes()).startswith(b"SIMPLE")
    header = fits.getheader("a.restored.fits.gz")
    assert (header["OBJECT"], "CHECKSUM" in header, "DATASUM" in header) == ("M1", False, False)
    assert restore(". --resume --json").json[0]["skipped"]


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_a_file_cut_short_in_a_later_extension_is_refused(name):
    fits.HDUList([fits.PrimaryHDU(SCENE), fits.ImageHDU(RNG.random(3000))]).writeto(name)
    Path(name).write_bytes(Path(name).read_bytes()[:-6000])
    with pytest.raises(IcrestoreError, match="damaged FITS"):
        formats.read(Path(name))


KEYS = (
    "ROWORDER BAYERPAT YBAYROFF SATURATE BLANK EXTNAME EXTVER TELESCOP UTYPE MP_BAD BUNIT CTYPE3 "
    "CRPIX1 CRPIX2A CDELT2 CD1_1 PC3_1 A_2_0 LTV1 LTM1_1 CNPIX1 XPIXELSZ PPO3 DATASEC IMAGEW CPDIS1"
)
VALUES = ["", "T", "0", "-3", "1E308", "1E999", "NaN", "(1, 2)", "'RGGB'", "'[0:1,9:2]'", "'a", "7"]
CARDS = st.lists(st.tuples(st.sampled_from(KEYS.split()), st.sampled_from(VALUES)), max_size=9)


@given(CARDS, CARDS, CARDS, st.sampled_from([0.5, 1, 2]))
def test_any_header_is_read_and_written_or_refused_in_a_line(primary, science, mask, zoom):
    spare = fits.Header({f"SPARE{n}": 0 for n in range(9)})
    images = (fits.ImageHDU(SCENE, spare, "SCI"), fits.ImageHDU(SCENE * 0, spare, "DQ"))
    fits.HDUList([fits.PrimaryHDU(None, spare), *images]).writeto(stream := io.BytesIO())
    data = stream.getvalue()
    for cards in (primary, science, mask):
        for n, (key, value) in enumerate([*cards, *[("FILLER", "0")] * 9][:9]):
            data = data.replace(spare.cards[n].image.encode(), f"{key:8}= {value:70}".encode(), 1)
    try:
        picture = formats.decode(io.BytesIO(data))
    except IcrestoreError as error:
        assert ": " in str(error)
        return
    read(picture)
    with formats.decoding("fits"):
        written = formats.encode(dataclasses.replace(picture, zoom=zoom), "fits")
    assert np.array_equal(formats.decode(io.BytesIO(written)).pixels, picture.pixels)
