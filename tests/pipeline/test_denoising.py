"""Pictures with no blur, under noise that no single law describes."""

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from icrestore import Gaussian, restore, restore_file
from icrestore.networks.checkpoints import bundled_path
from icrestore.pipeline import tiles


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def gain(before, after, truth):
    errors = [np.mean((a.astype(float) - truth) ** 2) for a in (before, after)]
    return 10 * np.log10(errors[0] / errors[1])


def best_filter(y, x):
    return max(
        gain(y, ndimage.gaussian_filter(1.0 * y, w, axes=(0, 1)), x) for w in (0.6, 1, 1.5, 2, 3, 5)
    )


def as_bytes(x):
    return (255 * x).round().clip(0, 255).astype("u1")


def demosaicked(noise):
    """Smoother in chroma than in luma."""
    luma = noise.mean(2, keepdims=True)
    return ndimage.gaussian_filter(luma, (0.5, 0.5, 0)) + ndimage.gaussian_filter(
        noise - luma, (1, 1, 0)
    )


def denoised(y, **settings):
    """Naming its weights sends any noise to the denoiser."""
    return restore(y, kernel="none", denoiser=bundled_path("denoiser"), **settings).image


def test_a_phones_noise(photo, rng):
    """Photon noise on a mosaic, interpolated, under a tone curve."""
    sites = (np.indices((256, 256)) % 2).sum(0)[..., None] == np.arange(3)

    def developed(raw):
        total, weight = (
            ndimage.gaussian_filter(v, 0.6, axes=(0, 1)) for v in (raw * sites, 1.0 * sites)
        )
        return as_bytes((total / weight).clip(0) ** (1 / 2.2))

    light = 0.5 * photo**2.2
    y, x = developed(rng.poisson(60 * light) / 60), developed(light)
    assert gain(y, denoised(y), x) > best_filter(y, x) + 1


@pytest.mark.parametrize("quality", [10, 30, 50])
@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_a_jpegs_blocks_are_removed(photo, quality, mode):
    x = Image.fromarray(as_bytes(photo)).convert(mode)
    x.save("a.jpg", quality=quality)
    y, result = np.asarray(Image.open("a.jpg")), restore_file("a.jpg", kernel="none")
    assert gain(y, result.image, np.asarray(x)) > 0.8
    assert (result.warnings, result.noise.sigma_g > 0) == ([], True)


@pytest.mark.parametrize(("orientation", "turns"), [(3, 2), (6, -1), (8, 1)])
def test_a_jpeg_that_is_turned_upright_keeps_its_grid(photo, orientation, turns):
    x, exif = Image.fromarray(as_bytes(photo[:155, :171])), Image.Exif()
    x.save("plain.jpg", quality=15)
    exif[0x0112] = orientation
    x.save("turned.jpg", quality=15, exif=exif)
    plain, turned = (
        restore_file(f"{name}.jpg", kernel="none").image for name in ("plain", "turned")
    )
    assert abs(gain(plain, np.rot90(turned, -turns), np.asarray(x))) < 0.1


def test_a_toned_print_is_denoised_as_well_as_a_grey_one(photo, rng):
    x, tone = 0.1 + 0.8 * photo.mean(2), np.array([1, 0.8, 0.6])
    y = x + rng.normal(0, 0.05, x.shape)
    toned = as_bytes(y[..., None] * tone)
    assert gain(toned, denoised(toned), 255 * x[..., None] * tone) > gain(y, denoised(y), x) - 0.7


@pytest.mark.parametrize("photons", [0.05, 0.3, 3, 100])
@pytest.mark.parametrize("analogue", [False, True])
def test_the_light_is_kept_at_any_number_of_photons(photo, rng, photons, analogue):
    x = ndimage.gaussian_filter(photo[..., 1] ** 2, 1.5)
    x *= photons / x.mean()
    y = rng.poisson(x).astype(float)
    y = rng.gamma(2 * y, 1 / 2) + rng.normal(0, 0.1, x.shape) if analogue else y
    found = denoised(y, noise="pg")
    assert found.mean() == pytest.approx(y.mean(), rel=0.03)
    assert gain(y, found, x) > 5


@pytest.mark.parametrize(("factor", "offset"), [(1, -1000), (1e-6, 0), (1e9, 3e9)])
def test_the_result_follows_a_gain_and_an_offset(photo, rng, factor, offset):
    y = 300 * photo[:96, :96, 1] + rng.normal(0, 20, (96, 96))
    moved = (denoised(factor * y + offset) - offset) / factor
    np.testing.assert_allclose(moved, denoised(y), atol=0.05)


def test_eight_bits_in_a_wider_type_give_the_same_result(photo, rng):
    y = as_bytes(photo[:96, :96] + rng.normal(0, 0.06, (96, 96, 3)))
    for wider, unit in ((257 * y.astype("u2"), 257), (y / 255, 1 / 255)):
        assert np.abs(denoised(wider) / unit - denoised(y)).max() < 0.51


def test_one_missing_pixel_changes_only_its_surroundings(photo, rng):
    y = photo[:160, :160] + rng.normal(0, 0.06, (160, 160, 3))
    whole, y[2, 3] = denoised(y), np.nan
    assert np.abs(denoised(y) - whole)[24:].max() < 0.5 / 255


def test_tiles_that_wrap_round_a_circular_border(photo, rng, monkeypatch):
    y = photo + demosaicked(rng.normal(0, 0.15, photo.shape))
    whole = restore(y, kernel="none").image
    monkeypatch.setattr(tiles, "WHOLE", 0)
    monkeypatch.setattr(tiles, "SIDE", 130)
    found = restore(y, kernel="none", boundary="circular")
    assert found.report["one_pass"]
    inner = np.s_[16:-16, 16:-16]
    assert abs(gain(whole[inner], found.image[inner], photo[inner])) < 0.1


def test_tiles_leave_no_seam(photo, rng, monkeypatch):
    y = photo + rng.normal(0, 0.06, photo.shape)
    whole = denoised(y)
    monkeypatch.setattr(tiles, "WHOLE", 0)
    monkeypatch.setattr(tiles, "SIDE", 130)
    assert abs(gain(whole, denoised(y), photo)) < 0.03


@pytest.mark.parametrize("noise", [None, Gaussian(20)])
def test_a_higher_strength_removes_more(photo, rng, noise):
    y = photo[:144, :144] + rng.normal(0, 20 / 255, (144, 144, 3))
    removed = [(y - denoised(y, noise=noise, strength=k)).std() * 255 for k in (0.5, 1, 2)]
    assert removed[0] + 2 < removed[1] < removed[2]


def test_a_coarse_jpeg_whose_noise_is_denied_comes_back_as_it_was(photo):
    Image.fromarray(as_bytes(photo)).save("a.jpg", quality=20)
    result = restore_file("a.jpg", noise="gaussian", sigma_g=0)
    assert np.array_equal(result.image, Image.open("a.jpg"))


def test_the_printed_flags_repeat_a_run_whose_noise_was_read(cli, photo, rng):
    np.save("a.npy", photo[:128, :128] + (noise := demosaicked(rng.normal(0, 0.1, (128, 128, 3)))))
    said = cli("restore a.npy").err
    assert "read pixel by pixel" in said
    printed = said.partition("estimated: ")[2].splitlines()[0]
    (row,) = cli(f"restore a.npy -o again.npy --json {printed}").json
    assert np.array_equal(np.load("a.restored.npy"), np.load("again.npy"))
    assert (row["noise_is_read"], row["sigma_g"]) == (
        True,
        pytest.approx(255 * noise.std(), rel=0.15),
    )


def test_a_dim_colour_picture_in_eight_bits_keeps_its_light(rng):
    y = (40 * ndimage.gaussian_filter(1.0 * rng.poisson(0.1, (128, 128, 3)), (0.7, 0.7, 0))).round()
    np.testing.assert_allclose(denoised(y.astype("u1")).mean((0, 1)), y.mean((0, 1)), rtol=0.03)


def test_each_frame_of_a_stack_takes_its_own_route_in_any_order(photo, rng):
    noise = demosaicked(rng.normal(0, 0.15, (128, 128, 3)))
    clean, noisy = as_bytes(photo[:128, :128]), as_bytes(photo[:128, :128] + noise)
    alone = restore(noisy, kernel="none").image
    for order in (1, -1):
        found = restore(np.stack([clean, noisy])[::order], kernel="none").image[::order]
        assert np.abs(found[0] - 1.0 * clean).mean() < 2
        assert gain(noisy, found[1], clean) > gain(noisy, alone, clean) - 0.1


def test_noise_that_a_law_describes_stays_with_the_unrolled_network(photo, rng):
    y = photo + ndimage.gaussian_filter(rng.normal(0, 0.15, photo.shape), (0.8, 0.8, 0))
    assert "one_pass" not in restore(y, kernel="none").report
