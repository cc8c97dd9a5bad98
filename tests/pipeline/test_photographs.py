"""Pictures as cameras make them, through the whole pipeline."""

import json
import struct
from pathlib import Path

import numpy as np
import pytest
import skimage.data
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms, PngImagePlugin
from scipy import ndimage, signal

import icrestore
from icrestore.degradation import Degradation
from icrestore.io import formats, record
from icrestore.io.picture import Picture
from icrestore.io.tone import stated_curve
from icrestore.paper.cameras import aligned
from icrestore.paper.content import stacks
from icrestore.psf import shapes, varying
from icrestore.training import cameras, problems, sensors

SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
NOISE = "--noise gaussian --sigma-g 2"


def as_bytes(values, sigma=0.0):
    noise = np.random.default_rng(0).normal(0, sigma, values.shape)
    return (255 * (values + noise).clip(0, 1)).round().astype(np.uint8)


def gain(y, result, x):
    return icrestore.evaluate(result.image, x).psnr - icrestore.evaluate(y, x).psnr


def blurred(x, kernel):
    return ndimage.convolve(x, kernel[..., None])


def with_gamma(gamma):
    """The sRGB profile, with a plain power for each colour's curve."""
    icc = bytearray(SRGB)
    for tag in (b"rTRC", b"gTRC", b"bTRC"):
        (start,) = struct.unpack_from(">I", icc, icc.index(tag) + 4)
        icc[start : start + 14] = b"curv" + struct.pack(">IIH", 0, 1, round(256 * gamma))
    return bytes(icc)


@pytest.mark.parametrize(
    ("format", "icc", "curve"),
    [
        ("jpeg", None, "srgb"),
        ("png", None, None),
        ("tiff", SRGB, "srgb"),
        ("jpeg", with_gamma(1.8), "1.8"),
        ("jpeg", with_gamma(1), None),
        ("jpeg", b"not a profile", "srgb"),
    ],
    ids=lambda value: str(value)[:8],
)
def test_a_files_curve(format, icc, curve):
    assert stated_curve(Picture(np.zeros((2, 2)), "YX", format, icc=icc)) == curve


def test_a_pngs_own_gamma():
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", struct.pack(">I", 45455))
    Image.new("L", (4, 4)).save("a.png", pnginfo=chunks)
    assert stated_curve(formats.read(Path("a.png"))) == "2.2"


@given(st.integers(40, len(SRGB) - 1), st.binary(min_size=1, max_size=8))
def test_a_damaged_profile_gives_a_curve_or_none(place, junk):
    icc = SRGB[:place] + junk + SRGB[place + len(junk) :]
    curve = stated_curve(Picture(np.zeros((2, 2)), "YX", "png", icc=icc))
    assert curve in (None, "srgb") or 1.2 <= float(curve) <= 4


@pytest.mark.parametrize(("power", "response"), [(2.2, "srgb"), (1, "linear")])
def test_the_response_that_explains_the_picture_is_chosen(photo, power, response):
    x, kernel = photo[:128, 64:192], shapes.shake(np.random.default_rng(1), 7)
    y = as_bytes(blurred(x**power, kernel) ** (1 / power), 0.005)
    Image.fromarray(y).save("a.png", icc_profile=SRGB)
    result = icrestore.restore_file("a.png", kernel=kernel)
    assert (result.report["response"], result.report["sources"]["response"]) == (
        response,
        "estimate",
    )
    assert gain(y, result, as_bytes(x)) > 9


def test_a_photograph_without_its_profile_gets_a_warning(photo):
    kernel = shapes.shake(np.random.default_rng(1), 7)
    for power in (1, 2.2):
        y = as_bytes(blurred(photo[:128, 64:192] ** power, kernel) ** (1 / power), 0.005)
        warnings = icrestore.restore(y, kernel=kernel).warnings
        assert any("try --response srgb" in warning for warning in warnings) == (power > 1)


def test_a_white_page_keeps_its_curve_and_its_kernel():
    x = np.where(skimage.data.page()[40:168, 200:328, None].repeat(3, 2) > 150, 1, 0.02)
    kernel = shapes.shake(np.random.default_rng(5), 5)
    Image.fromarray(as_bytes(blurred(x**2.2, kernel) ** (1 / 2.2), 0.008)).save("a.jpg", quality=92)
    result = icrestore.restore_file("a.jpg", kernel=kernel)
    assert result.report["response"] == "srgb"
    assert not any("which way" in warning for warning in result.warnings)


def test_the_record_outranks_the_profile(cli, small):
    Image.fromarray(as_bytes(small)).save("a.png", icc_profile=SRGB)
    for flag, response in (("", "linear"), ("--response 2.20", "2.2")):
        cli(f"corrupt a.png --kernel disk:2 {NOISE} {flag}")
        (row,) = cli("restore a.corrupted.png --json").json
        assert (row["response"], "estimate" in row["sources"].values()) == (response, False)


def test_lamps_in_a_night_jpeg(photo):
    kernel, light = shapes.shake(np.random.default_rng(2), 8), 0.2 * photo[:128, 64:192] ** 2.2
    light[30:34, 40:44] = light[90:96, 80:85] = 30
    Image.fromarray(as_bytes(blurred(light, kernel) ** (1 / 2.2), 0.01)).save("a.jpg", quality=92)
    result = icrestore.restore_file("a.jpg", kernel=kernel)
    assert gain(np.asarray(Image.open("a.jpg")), result, as_bytes(light ** (1 / 2.2))) > 8


def test_a_cameras_noise_is_left_to_its_own_network(photo):
    x = ndimage.zoom(photo[40:120, 90:170], (2, 2, 1)).clip(0, 1)
    y, x = cameras.developed_noise(rng := np.random.default_rng(3), x, 6 / 255)
    y, x = as_bytes(sensors.compressed(rng, y, 93)), as_bytes(x)
    result = icrestore.restore(y, kernel="none")
    general = icrestore.restore(y, kernel="none", iterations=6)
    assert (result.iterations, result.warnings) == (1, [])
    assert gain(y, result, x) > max(gain(y, general, x), 2.5)


def test_grey_denoising_has_its_own_network_unless_stages_are_asked_for():
    x = ndimage.gaussian_filter(
        stacks.cell((12, 128, 128), np.random.default_rng(0))[1].sum(0), 0.8
    )
    x, noise = (x / x.max()).astype(np.float32), icrestore.PoissonGaussian(3, 30)
    y = icrestore.corrupt(x, noise=noise)
    own, general = (
        icrestore.restore(y, kernel="none", noise=noise, iterations=n) for n in (None, 6)
    )
    assert (len(own.history), len(general.history)) == (4, 6)
    assert gain(y, own, x) > gain(y, general, x) > 5


def test_a_long_shake_is_found():
    x = skimage.data.camera()[30:430, 60:460, None] / 255
    kernel = problems.swing(np.random.default_rng(4), 24)
    y = as_bytes(signal.fftconvolve(x, kernel[..., None] / kernel.sum(), "valid"), 0.005)
    x, result = 255 * x[25:-25, 25:-25], icrestore.restore(y)
    assert max(result.kernel.shape) > 40
    assert aligned(result.image, x, 20) > aligned(y, x, 20) + 5


def rolled(x, degrees):
    angles = np.linspace(-degrees / 2, degrees / 2, 25)
    return np.mean([ndimage.rotate(x, a, reshape=False, order=1, mode="mirror") for a in angles], 0)


def test_a_roll_is_the_mean_of_rotations(photo):
    x = ndimage.gaussian_filter(photo[:100, :140, 0], 1)
    y = icrestore.corrupt(x, kernel="roll:8", noise=icrestore.Gaussian(0))
    assert np.abs(y - rolled(x, 8))[12:-12, 12:-12].mean() < 0.1 * np.abs(y - x).mean()


def test_a_roll_is_found():
    x = skimage.data.gravel()[:288, :288] / 255
    y = as_bytes(rolled(x, 5), 0.005)
    result = icrestore.restore(y)
    assert result.report["varying"]
    assert gain(y, result, as_bytes(x)) > 3


def test_a_grid_is_saved_and_read_back(cli, png):
    cli(f"corrupt a.png --kernel roll:9,0.2,0.7 {NOISE}")
    cli("restore a.corrupted.png -o b.png --save-kernel k.npy")
    cli(
        f"restore a.corrupted.png -o c.png {NOISE} --no-record --kernel grid:k.npy",
        "--boundary=circular",
    )
    assert icrestore.evaluate(*(np.asarray(Image.open(n)) for n in ("b.png", "c.png"))).psnr > 55
    assert "only a .npy" in cli("restore a.corrupted.png -o d.png --save-kernel k.csv").err


def test_tiles_share_one_grid(small, monkeypatch):
    x, blur = np.tile(small[..., 0], (3, 3)), {"kernel": "roll:5", "noise": icrestore.Gaussian(2)}
    y = icrestore.corrupt(x, **blur)
    whole = icrestore.restore(y, reference=x, **blur).scores.psnr
    monkeypatch.setattr("icrestore.pipeline.tiles.WHOLE", 0)
    monkeypatch.setattr("icrestore.pipeline.tiles.SIDE", 110)
    assert icrestore.restore(y, reference=x, **blur).scores.psnr == pytest.approx(whole, abs=0.3)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--response bright", "linear, srgb, or a gamma"),
        ("--response 0.4545", "not its inverse"),
        ("--kernel roll:3,48,32", "as shares"),
        ("--response nan", "linear, srgb, or a gamma"),
        ("--kernel roll:0", "like roll:3"),
        ("--kernel roll:3,1", "like roll:3"),
        ("--kernel roll:3 --kernel roll:2", "give it alone"),
        ("--kernel grid:absent.npy", "no such file"),
        ("--kernel grid:a.png", "node row"),
        ("--kernel stars --response srgb", "linear light"),
    ],
)
def test_bad_settings_are_named(cli, png, flags, said):
    assert said in " ".join(cli(f"restore a.png {flags}", code=2).err.split())


@given(
    st.sampled_from(["response", "grid", "kernel"]),
    st.none() | st.integers() | st.text() | st.just({}),
)
def test_a_damaged_record_of_a_camera_is_refused(key, value):
    grid = varying.roll(5, 0.5, 0.5, (40, 50))
    made = Degradation(grid.mean((0, 1)), response="srgb", noise="gaussian", kernel_grid=grid)
    fields = json.loads(record.Record(record.CORRUPTED, (40, 50), made).encode())
    found = record.parse(json.dumps(fields).encode()).degradation
    np.testing.assert_allclose(found.kernel_grid, grid, atol=1e-6)
    if not (key == "response" and isinstance(value, str)):
        with pytest.raises(icrestore.IcrestoreError, match="damaged"):
            record.parse(json.dumps(fields | {key: value}).encode())
