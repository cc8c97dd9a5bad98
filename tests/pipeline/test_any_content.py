"""Content that is unlike a photograph is neither damaged nor a reason to damage the rest."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from icrestore import Gaussian, evaluate, restore, restore_file
from icrestore.io import formats
from icrestore.io.picture import Picture
from icrestore.pipeline import defects, sensor
from icrestore.psf import shapes


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def gain(before, after, truth, where=...):
    errors = [np.mean((a[where].astype(float) - truth[where]) ** 2) for a in (before, after)]
    return 10 * np.log10(errors[0] / errors[1])


def page(paper=255, ink=0, height=12):
    sheet = Image.new("L", (176, 144), paper)
    for line, top in enumerate(range(4, 130, height + 4)):
        words = f"{line * 7919} grams of sodium chloride, weighed twice"[line % 5 :]
        ImageDraw.Draw(sheet).text((5, top), words, ink, ImageFont.load_default(height))
    return np.asarray(sheet)


def screened(photo):
    row, column = np.indices((384, 384)) * np.pi / 9
    inked = (
        ndimage.zoom(photo[:128, :128, 1], 3, order=1) > 0.5 + (np.cos(row) + np.cos(column)) / 4
    )
    return inked.reshape(128, 3, 128, 3).mean((1, 3)) * 0.85 + 0.05


def cells(rng, side=128):
    bodies = ndimage.gaussian_filter(rng.normal(size=(side, side)), 5)
    return ndimage.gaussian_filter(np.where(bodies > 0.03, 0.4 + 4 * bodies, 0.02), 1)


CLEAN = {
    "black on white": lambda photo: page(),
    "off-white paper": lambda photo: page(240, 25, 15),
    "white on black": lambda photo: page(0, 255, 9),
    "halftone": screened,
    "dither": lambda photo: np.asarray(
        Image.fromarray(page(200, 40, 30)).convert("1").convert("L")
    ),
    "checks": lambda photo: (np.indices((128, 128)) // 3).sum(0) % 2 * 0.6 + 0.2,
    "bars": lambda photo: np.tile(np.linspace(0, 1, 8).repeat(20), (128, 1)),
    "labels": lambda photo: ndimage.label(cells(np.random.default_rng(1)) > 0.3)[0].astype("u2"),
    "photograph": lambda photo: photo,
}


@pytest.mark.parametrize("kind", CLEAN)
def test_a_clean_picture_comes_back(photo, kind):
    x = CLEAN[kind](photo)
    result = restore(x)
    assert result.kernel_name == "none"
    assert np.sqrt(np.mean((result.image - x.astype(float)) ** 2)) < 10 ** (-35 / 20) * np.ptp(x)


def test_a_noisy_page_keeps_its_text(rng):
    x = page(230, 20) / 255
    y = x + rng.normal(0, 0.06, x.shape)
    result = restore(y)
    assert gain(y, result.image, x) > 4
    assert result.warnings == []


def test_a_scanned_halftone_keeps_its_dots(photo, rng):
    x = screened(photo)
    y = x + rng.normal(0, 0.012, x.shape)
    assert gain(y, restore(y).image, x) > -0.2


@pytest.mark.parametrize("kernel", [np.ones((1, 1)), shapes.gaussian(1.2)], ids=["sharp", "soft"])
def test_a_lamp_costs_the_rest_of_the_frame_nothing(photo, rng, kernel):
    x, gains = photo[:112, 60:172] ** 2.2 * 0.6 + 0.01, []
    for lamp in (0.5, 300):
        x[8:13, 90:97] = lamp
        y = rng.poisson(ndimage.convolve(x, kernel[..., None]) * 150) / 150
        result = restore(y, kernel=kernel)
        gains.append(gain(y, result.image, x, np.s_[40:]))
        assert result.image[:22, 80:].sum() == pytest.approx(x[:22, 80:].sum(), rel=0.03)
    assert gains[1] > max(gains[0] - 0.5, 4)


def test_a_lamp_does_not_spill_into_missing_pixels(photo, rng):
    x = photo[:64, :64, 1].astype(float)
    x[20:30, 20:30] = 900
    y = x + rng.normal(0, 0.02, x.shape)
    y[19, 22] = y[30, 25] = y[24, 24] = y[26, 19] = np.nan
    found = restore(y, kernel="none").image
    assert np.abs(found - x)[x < 2].max() < 1
    assert found[24, 24] > 300


def test_a_saturated_star_costs_the_sky_nothing(rng):
    points, gains = np.zeros((144, 144)), []
    points[*rng.integers(5, 70, (2, 15))] = 10 ** rng.uniform(3, 4.5, 15)
    for flux in (0, 3e7):
        points[30, 110] = flux
        x = 800 + ndimage.gaussian_filter(points, 2) + 0.1 * ndimage.gaussian_filter(points, 6)
        y = rng.poisson(x).clip(0, 65535).astype("u2")
        gains.append(gain(y, restore(y, kernel="none").image, x, np.s_[85:]))
    assert gains[1] > max(gains[0] - 4, 12)


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_a_few_photons(rng, dtype):
    x = 1.5 * cells(rng) + 0.03
    y = rng.poisson(x).astype(dtype)
    result = restore(y)
    assert result.image.sum() == pytest.approx(y.sum(), rel=0.03)
    assert gain(y, result.image, x) > 3
    assert result.warnings == []


@pytest.mark.parametrize("suffix", ["tif", "fits", "npy"])
def test_a_file_of_a_few_photons_comes_back_as_floats(rng, suffix):
    x = 1.5 * cells(rng) + 0.03
    y = rng.poisson(x).astype("u2")
    formats.write(Path(f"a.{suffix}"), Picture(y, "YX"))
    assert any("as floats" in note for note in restore_file(f"a.{suffix}").notes)
    found = formats.read(Path(f"a.restored.{suffix}")).pixels
    assert found.sum() == pytest.approx(y.sum(), rel=0.02)
    assert gain(y, found, x) > 8
    np.save("truth.npy", x)
    scored = restore_file(f"a.{suffix}", reference="truth.npy")
    assert scored.scores.psnr == pytest.approx(evaluate(found, x).psnr)


def test_faint_noise_clipped_at_black_is_not_photons(rng):
    x = 200 * (cells(rng) - 0.02)
    y = (x + rng.normal(0, 1.2, x.shape)).round().clip(0).astype("u1")
    assert gain(y, restore(y, kernel="none").image, x) > 0


@pytest.mark.parametrize("axes", ["CYX", "TYX", "SYX"])
def test_a_dim_plane_beside_a_bright_one_and_an_empty_one(rng, axes):
    x = 100 + 50 * cells(rng)
    dim = rng.poisson(x - 100) + rng.normal(100, 2, x.shape)
    bright = 30000 * cells(rng) + rng.normal(2000, 200, x.shape)
    y = np.stack([dim, bright, 0 * x]).round().astype("u2")
    together, alone = restore(y, axes=axes).image, restore(y[0]).image
    assert gain(y[0], together[0], x) > max(gain(y[0], alone, x) - 0.5, 5)
    assert not together[2].any()


def test_bars_do_not_ring_into_the_picture(photo, rng):
    x = photo[:144, 40:184]
    y = ndimage.gaussian_filter(x, (1.8, 1.8, 0)) + rng.normal(0, 0.01, x.shape)
    y[:, :20] = y[:, -20:] = 0
    framed = restore(y, kernel="gaussian:1.8").image
    cut = restore(y[:, 20:-20], kernel="gaussian:1.8").image
    inside = y[:, 20:-20], x[:, 20:-20]
    assert gain(inside[0], framed[:, 20:-20], inside[1]) > gain(inside[0], cut, inside[1]) - 0.5
    assert not framed[:, :20].any()


def test_a_mosaic_stays_one(photo, rng):
    x = np.zeros((128, 128))
    for i, j in np.ndindex(2, 2):
        x[i::2, j::2] = photo[i:128:2, j:128:2, i + j] * (400, 1500, 700)[i + j] + 100
    y = (rng.poisson(x / 8) * 8).astype("u2")
    fits.writeto("light.fits", y, fits.Header({"BAYERPAT": "RGGB"}))
    restore_file("light.fits")
    found, header = fits.getdata("light.restored.fits", header=True)
    assert header["BAYERPAT"] == "RGGB"
    for i, j in np.ndindex(2, 2):
        assert gain(y, found, x, np.s_[i::2, j::2]) > 1.5


def test_noise_that_was_enlarged(photo, rng):
    x = photo[40:110, 90:160] * 0.8 + 0.1
    y = x + rng.normal(0, 0.05, x.shape)
    x, y = (ndimage.zoom(a, (2.5, 2.5, 1), grid_mode=True, mode="reflect") for a in (x, y))
    result = restore(y)
    assert result.kernel_name == "none"
    assert gain(y, result.image, x) > 3


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_enlarging_beats_bicubic_and_does_not_shift(photo, scale):
    x = Image.fromarray((photo[:192, :192] * 255).round().astype("u1"))
    small = x.resize((192 // scale,) * 2, Image.Resampling.BICUBIC)
    bicubic, x = np.asarray(small.resize(x.size, Image.Resampling.BICUBIC)), np.asarray(x)
    found = restore(np.asarray(small), scale=scale).image
    assert evaluate(found, x).psnr > evaluate(bicubic, x).psnr + 0.5
    errors = {
        d: (ndimage.shift(found / 255, (d, d, 0), mode="nearest") - x / 255)[6:-6, 6:-6].std()
        for d in (-0.25, 0, 0.25)
    }
    assert min(errors, key=errors.get) == 0


def test_the_papers_sampling_stays_for_a_given_kernel(photo):
    x = ndimage.gaussian_filter(photo[:96, :96, 0], 1.5)
    found = restore(x[::2, ::2], scale=2, kernel="gaussian:0.3", noise=Gaussian(0.5)).image
    assert np.abs(found - x)[4:-4, 4:-4].mean() < 0.003


@pytest.mark.parametrize("top", [1, 255])
def test_a_sparse_mask_is_not_photons(rng, top):
    mask = (rng.random((128, 128)) < 0.02).astype("u1") * top
    np.testing.assert_array_equal(restore(mask).image, mask)


@pytest.mark.parametrize(("where", "value"), [(np.s_[90:, 50], 0), (np.s_[50:70, 40:75], 6000)])
def test_a_mark_made_after_the_lens_does_not_ring(photo, rng, where, value):
    x = 2000 + 3000 * photo[:128, 60:188, 1]
    y = (ndimage.gaussian_filter(x, 1.5) + rng.normal(0, 25, x.shape)).astype("f4")
    mark = np.zeros(x.shape, bool)
    mark[where] = True
    near = ndimage.binary_dilation(mark, iterations=5) & ~mark
    result = restore(np.where(mark, value, y), kernel="gaussian:1.5")
    assert gain(y, result.image, x, near) > 0.5
    assert "left out" in result.notes[0]


def test_a_saturated_lamp_is_no_such_mark(photo, rng):
    x = photo[:96, :96, 1] * 0.5
    x[40:50, 40:50] = 30
    y = ndimage.convolve(x, shapes.disk(3)) + rng.normal(0, 0.005, x.shape)
    assert defects.pasted(y.clip(0, 1)) is None


@pytest.mark.parametrize("unit", [1, 257, 1 / 255])
def test_nor_is_a_shadow_that_rounding_has_left_flat(photo, unit):
    y = np.rint(5 + 200 * ndimage.gaussian_filter(photo[:96, 60:156, 1], 2))
    y[20:60, 20:60], y[30:50, 30:50] = 1, 0
    assert defects.pasted(y * unit) is None
    y[20:60, 20:60], y[30:50, 30:50] = 60, 0
    assert np.array_equal(defects.pasted(y * unit), y == 0)


@pytest.mark.parametrize("count", [12, 250])
def test_spots_of_one_pixel_are_removed_only_with_a_word(rng, count):
    x, places = 200 + 300 * cells(rng), tuple(rng.integers(3, 125, (2, count)))
    x[places] += rng.uniform(1000, 4000, count)
    y = rng.poisson(x).astype("u2")
    plain, kept = restore(y), restore(y, keep_spots=True)
    assert np.median(kept.image[places] / x[places]) == pytest.approx(1, abs=0.12)
    told = any("--keep-spots" in words for words in (*plain.notes, *plain.warnings))
    assert told or np.median(plain.image[places] / x[places]) > 0.95


def test_undersampled_stars_are_not_hot_pixels(rng):
    x = np.full((160, 160), 300.0)
    row, column = np.indices(x.shape)
    for i, j, width in rng.uniform((4, 4, 0.36), (156, 156, 0.5), (120, 3)):
        x += 6000 * np.exp(-((row - round(i)) ** 2 + (column - round(j)) ** 2) / 2 / width**2)
    assert sensor.stuck_pixels(rng.poisson(x)) is None


def test_a_picture_without_a_finite_value_is_warned_of():
    assert "no finite value" in restore(np.full((32, 32), np.nan)).warnings[0]


def test_a_straight_smear_of_print_is_found_whole(rng):
    x = page(230, 30, 16) / 255
    y = ndimage.convolve(x, shapes.motion(9, 35)) + rng.normal(0, 0.008, x.shape)
    assert gain(y, restore(y.astype(np.float32)).image, x) > 10


@pytest.mark.parametrize("seed", range(2))
def test_a_smooth_random_field_is_not_a_blurred_one(seed):
    rng = np.random.default_rng(seed)
    x = ndimage.gaussian_filter(rng.normal(size=(128, 128)), 3)
    x = 255 * (x - x.min()) / np.ptp(x)
    y = (x + rng.normal(0, 4, x.shape)).round().clip(0, 255).astype(np.uint8)
    assert gain(y, restore(y).image, x) > 3


@pytest.mark.parametrize("share", [0.01, 0.03])
def test_noisy_dots_are_removed_only_with_a_word(rng, share):
    x = 25 + 200 * (rng.random((128, 128)) < share)
    y = (x + rng.normal(0, 4, x.shape)).round().astype(np.uint8)
    result = restore(y)
    assert gain(y, result.image, x) > 0 or any("--keep-spots" in w for w in result.warnings)


def test_a_picture_far_fainter_than_its_stated_noise(rng):
    y = (1e-20 * rng.random((40, 40))).astype(np.float32)
    result = restore(y, kernel="gaussian:0.7", noise=Gaussian(5))
    assert np.abs(result.image).max() < 0.5 / 255


def spots(rng, count, width, peak):
    points = np.zeros((160, 160))
    points[tuple(rng.integers(8, 152, (2, count)))] = peak * 2 * np.pi * width**2
    return ndimage.gaussian_filter(points, width)


def test_bright_spots_are_not_laplace_tails(rng):
    y = 20 + spots(rng, 120, 1.5, 400) + rng.normal(0, 2, (160, 160))
    noise = restore(y.astype(np.float32), kernel="none").noise
    assert getattr(noise, "sigma_l", 0) < 0.4 * noise.sigma_g


def test_bright_stars_under_speckle_keep_their_flux(rng):
    stars = spots(rng, 12, 0.7, 300)
    y = ((0.3 + stars) * rng.gamma(16, 1 / 16, stars.shape)).astype(np.float32)
    restored = restore(y, kernel="none", noise="speckle", looks=16, sigma_g=0.1).image
    assert restored[stars > 0].sum() == pytest.approx(y[stars > 0].sum(), rel=0.03)


def test_a_resumed_result_has_each_planes_noise(photo, rng):
    planes = [photo[:96, :96, 1] + rng.normal(0, sigma, (96, 96)) for sigma in (0.02, 0.02, 0.1)]
    formats.write(Path("a.tif"), Picture(np.float32(planes), "ZYX"))
    first, again = (restore_file("a.tif", kernel="none", resume=True) for _ in range(2))
    assert again.report["skipped"]
    noises = [{k: v.noise_model for k, v in r.degradation.parts.items()} for r in (first, again)]
    assert noises[0] == noises[1] != {}
