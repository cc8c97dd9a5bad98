import numpy as np
import pytest
from scipy import ndimage

import icrestore
from icrestore import Gaussian, LaplaceGaussian, PoissonGaussian, corrupt, restore
from icrestore.estimate import noise as noise_fits
from icrestore.estimate import regions, variance
from icrestore.estimate.blocks import Sample


def estimated(y, **how):
    return restore(y, **{"kernel": "none", "iterations": 1} | how)


@pytest.mark.parametrize(
    "noise", [Gaussian(12), LaplaceGaussian(7.65, 7.65), PoissonGaussian(7.65, 40)]
)
@pytest.mark.parametrize(("kernel", "dtype"), [("none", "f4"), ("shake2", "u1")])
def test_the_family_and_the_result(photo, noise, kernel, dtype):
    y = corrupt(photo, kernel=kernel, noise=noise, dtype=dtype)
    blind, told = (restore(y, kernel=kernel, noise=n, reference=photo) for n in (None, noise))
    assert type(blind.noise) is type(noise)
    assert blind.scores.psnr > told.scores.psnr - 0.1
    assert not told.estimated


def test_given_values_are_kept(photo):
    found = estimated(
        corrupt(photo, noise=PoissonGaussian(10, 60)), noise={"name": "pg", "sigma_g": 10}
    )
    assert (found.noise.sigma_g, found.estimated) == (10, ("sigma_p",))
    assert found.noise.sigma_p == pytest.approx(60, rel=0.06)
    found = estimated(corrupt(photo, noise=LaplaceGaussian(10, 6)), noise={"sigma_l": 6})
    assert vars(found.noise) == {"sigma_g": pytest.approx(10, rel=0.06), "sigma_l": 6}


def test_a_camera_offset(photo):
    counts = corrupt((photo[..., 1] * 2000).astype("u2"), gain=0.5, read_noise=2, offset=500)
    found = estimated(counts)
    assert found.noise.sigma_p / 65535 == pytest.approx(0.5, rel=0.15)
    assert found.offset == pytest.approx(500, abs=100)


def test_a_few_photons_over_an_offset_are_not_taken_for_clipping(photo):
    rng, scene = np.random.default_rng(0), photo[..., 0] ** 6 * 0.3
    y = (rng.poisson(scene * 12) * 255 / 12 + rng.normal(4, 0.6, scene.shape)).round().clip(0, 255)
    assert estimated(y.astype("u1")).noise.sigma_p == pytest.approx(12, rel=0.1)


def test_channels_that_differ(photo):
    y = photo + np.random.default_rng(0).normal(size=photo.shape) * [0.08, 0.04, 0.06]
    found = estimated(y)
    np.testing.assert_allclose(
        np.multiply(found.channel_noise, found.noise.sigma_g / 255), [0.08, 0.04, 0.06], rtol=0.06
    )


@pytest.mark.parametrize("widths", [(0, 0.6), (0.85, 0.85)])
def test_correlated_noise_is_measured_and_used(photo, widths):
    x = ndimage.gaussian_filter(photo.mean(2), 1.5)
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=x.shape), widths)
    noise /= noise.std()
    found = restore(x + 0.06 * noise, kernel="none", reference=x)
    lags = [(noise * np.roll(noise, 1, axis)).mean() for axis in (1, 0)]
    np.testing.assert_allclose(found.correlation[:2], lags, atol=0.08)
    white = restore(x + 0.06 * noise, kernel="none", correlation=(0, 0), reference=x)
    assert found.scores.psnr > white.scores.psnr + 1


def test_a_blurred_scene_is_not_taken_for_correlated_noise(photo):
    found = estimated(corrupt(photo.mean(2), kernel="shake3", noise=Gaussian(1)))
    assert found.correlation is None
    assert found.noise.sigma_g == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize("kernel", ["shake2", "motion:15,30", "disk:4"])
def test_blur_is_found(photo, kernel):
    y = corrupt(photo, kernel=kernel, noise=Gaussian(2.55))[12:-12, 12:-12]
    found, x = restore(y), photo[14:-14, 14:-14]
    shifts = [
        icrestore.evaluate(found.image[i:, j:][:228, :228], x).psnr for i, j in np.ndindex(5, 5)
    ]
    assert found.kernel_name == "auto"
    assert max(shifts) > icrestore.evaluate(y[2:-2, 2:-2], x).psnr + 2


@pytest.mark.parametrize("soft", [False, True])
def test_a_sharp_picture_is_only_denoised(photo, soft):
    x = ndimage.gaussian_filter(photo, (3 * soft, 3 * soft, 0))
    x[50:170, 70:190] = photo[50:170, 70:190]
    assert restore(corrupt(x, noise=PoissonGaussian(3, 200)), iterations=1).kernel_name == "none"


def test_a_large_picture_is_judged_where_it_is_sharpest(photo):
    scene = np.tile(ndimage.gaussian_filter(photo[..., 0], 4), (6, 8))
    scene[1024:1280, 256:512] = photo[..., 0]
    _, (rows, columns) = regions.most_telling([scene[None]], np.inf)
    assert rows.start < 1152 < rows.stop
    assert columns.start < 384 < columns.stop
    assert sum(crop.size for crop in regions.crops(scene[None, None])) < 600_000


def test_estimated_noise_allows_for_an_inexact_kernel(photo):
    y = corrupt(photo[:128, :128], kernel="disk:3", noise=Gaussian(0.1))
    allowed, bare = (
        restore(y, kernel="disk:3.2", noise=n, reference=photo[:128, :128])
        for n in (None, Gaussian(0.1))
    )
    assert allowed.scores.psnr > bare.scores.psnr + 1
    assert estimated(y).noise.sigma_g < 0.5 < allowed.noise.sigma_g


@pytest.mark.parametrize("corner", [(60, 80), (150, 20), (20, 150)])
def test_a_small_soft_picture_is_sharpened(photo, corner):
    window = np.s_[corner[0] : corner[0] + 96, corner[1] : corner[1] + 96]
    y = corrupt(photo, kernel="gaussian:1.5", noise=Gaussian(3))[window]
    assert (restore(y).image - photo[window]).std() < 0.8 * (y - photo[window]).std()


def test_a_read_noise_that_ends_on_its_bound_is_zero():
    mean = np.linspace(0.1, 1, 8)
    points = variance.Points(np.zeros(8, int), mean, 0.01 * mean**1.1, np.full(8, 0.02))
    sample = Sample(np.broadcast_to(mean, (1, 1, 8, 8)), -np.inf, np.inf)
    found = noise_fits.fit(points, sample, noise_fits.Known("pg", {}, True, None, None), None, None)
    assert found.noise.sigma_g == 0
    assert found.noise.sigma_p == pytest.approx(107, rel=0.1)
