import dataclasses

import numpy as np
import pytest
import torch
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

import icrestore
from icrestore.engine.operators import blur_operator
from icrestore.engine.problem import Problem
from icrestore.engine.stars.finding import find
from icrestore.engine.stars.fitting import PSF_ERROR, Frame
from icrestore.engine.stars.points import FWHM, Camera, Points
from icrestore.paper import photometry
from icrestore.paper.content import sky
from icrestore.pipeline import check
from icrestore.psf import stars
from icrestore.psf.resampling import padded

DOWN, ACROSS = np.indices((96, 96))


def bell(row, column, sigma, down=DOWN, across=ACROSS, stretch=1.0):
    r2 = (down - row) ** 2 + ((across - column) / stretch) ** 2
    return np.exp(-r2 / 2 / sigma**2) / (2 * np.pi * sigma**2 * stretch)


KERNEL = bell(10, 10, 1.6, *np.indices((21, 21)))


def frame(light, seed=0):
    return np.random.default_rng(seed).poisson(light + 200).astype(np.float32)


def few_stars(sigma=1.6):
    places = (
        np.array([(r, c) for r in (12, 82) for c in (12, 36, 60, 84)]) + np.arange(8)[:, None] / 9
    )
    return sum(2e3 * 1.8**i * bell(*place, sigma) for i, place in enumerate(places))


def as_fits(pixels, **flags):
    fits.writeto("a.fits", pixels[::-1], overwrite=True)
    return icrestore.restore_file("a.fits", **flags)


@pytest.fixture(scope="module")
def field():
    return sky.field(50, side=200, stars=36)


@given(st.floats(30, 60), st.floats(30, 60), st.floats(-0.1, 0.1))
def test_a_point_between_pixels_has_the_analytic_image(row, column, wider):
    camera = Camera(blur_operator(torch.tensor(KERNEL).float(), (96, 96)), torch.zeros(1))
    place, shape = torch.tensor([[row, column]]), torch.tensor([[wider, 0, wider]])
    point = Points(torch.ones(1), place, shape, torch.tensor([False]))
    expected = bell(row, column, (1.6**2 + wider) ** 0.5)
    assert np.abs(camera.image(point).numpy() - expected).max() < 0.004 * expected.max()
    drawn = camera.drawn(point, 1.5).double().numpy()
    assert (drawn.sum(), *ndimage.center_of_mass(drawn)) == pytest.approx(
        (1, row, column), abs=0.01
    )
    assert camera.fwhm == pytest.approx(1.6 * FWHM, rel=0.02)


def test_photometry_survives_with_the_true_psf(field):
    result = icrestore.restore(field.frame, kernel=field.psf)
    found = photometry.figures(result.image, field)
    assert found.ring > -1.5
    assert found.bright_error < 0.02
    assert found.centroid < 0.1
    assert found.width < 0.6 * 4
    assert found.width == pytest.approx(result.report["fwhm_after"], rel=0.03)
    assert not result.warnings


def test_a_saturated_fits_frame_needs_no_flags(field):
    result = as_fits(field.frame.clip(max=65535).round().astype(np.uint16))
    found = photometry.figures(result.image, field, 65535)
    assert (result.kernel_name, result.warnings) == ("stars", [])
    assert found.ring > -2.5
    assert found.bright_error < 0.04
    assert result.report["fwhm_before"] == pytest.approx(4, rel=0.04)
    shape = np.maximum(result.kernel.shape, field.psf.shape)
    assert np.abs(padded(result.kernel, shape) - padded(field.psf, shape)).sum() < 0.04
    row, column = field.places[-1].round().astype(int)  # saturated, and measured by its wings
    core = result.image[row - 5 : row + 6, column - 5 : column + 6]
    assert core.sum() == pytest.approx(field.fluxes[-1], rel=0.15)


def test_spots_outside_fits_are_sharpened_with_a_warning(field):
    assert "taken for stars" in icrestore.restore(field.frame).warnings[0]
    assert not icrestore.restore(field.frame, kernel="stars").warnings


def test_pure_sky_gains_no_stars():
    image = as_fits(frame(few_stars()), kernel=KERNEL).image
    assert np.abs(image[24:70] - 200).max() < 200**0.5


def test_a_galaxy_is_not_cut_into_beads():
    galaxy = 4e5 * bell(48, 48, 1.2, stretch=7)
    ridge = as_fits(frame(few_stars() + signal.fftconvolve(galaxy, KERNEL, "same"))).image[
        48, 34:63
    ]
    assert np.abs(ridge - 200 - galaxy[48, 34:63]).max() < 0.2 * galaxy.max()


def test_cosmic_rays_and_traps_are_not_stars():
    y = frame(few_stars())
    y[40, 20], y[50, 60:63], y[35, 70] = 5000, 900, 330
    y[60, 30:34] = 60
    assert np.abs(as_fits(y).image[24:70] - 200).max() < 1.5 * 200**0.5


def test_undersampled_stars_are_left_as_they_are():
    y = frame(light := few_stars(0.65))
    result = as_fits(y)
    assert result.kernel_name == "none"
    np.testing.assert_allclose(result.image[light > 300], y[light > 300], rtol=0.01)


def test_too_few_stars_are_an_error_that_names_the_flag(cli):
    fits.writeto("a.fits", frame(1e5 * bell(40, 40, 1.6)))
    assert "--kernel FILE" in cli("restore a.fits --kernel stars", code=1).err
    assert "--kernel FILE" in cli("restore a.fits").err


def test_stars_keep_their_place_and_flux_when_enlarged():
    fine = bell(20, 20, 3.2, *np.indices((41, 41)))
    image = as_fits(frame(few_stars() + 1e5 * bell(48.3, 40.6, 1.6)), kernel=fine, scale=2).image
    star = image[86:108, 70:92].astype(float) - 200
    assert star.sum() == pytest.approx(4e5, rel=0.03)
    assert np.add(ndimage.center_of_mass(star), (86, 70)) == pytest.approx((96.6, 81.2), abs=0.15)


def test_the_papers_methods_get_the_stars_apart_too():
    image = as_fits(frame(few_stars()), kernel=KERNEL, method="dys-gs-tv", iterations=3).image
    assert image.min() > 200 - 2 * 200**0.5
    assert image.max() > 3 * few_stars().max()


def test_the_noises_growth_with_light_is_found(field):
    noise = dataclasses.asdict(icrestore.restore(field.frame, kernel=field.psf).noise)
    assert noise["sigma_p"] == pytest.approx(1, rel=0.25)


@pytest.mark.parametrize("name", ["VAR", "WHT"])
def test_a_variance_map_quiets_the_noisy_part(name):
    light, variance = few_stars(), np.where(ACROSS > 60, 1600, 100).astype(np.float32)
    y = (light + 200 + np.random.default_rng(0).normal(0, variance**0.5)).astype(np.float32)
    plain = as_fits(y[::-1], kernel=KERNEL).image
    extension = fits.ImageHDU(variance if name == "VAR" else 7 / variance, name=name)
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(y, name="SCI"), extension]).writeto("b.fits")
    weighed = icrestore.restore_file("b.fits", kernel=KERNEL).image
    assert weighed[24:70, 64:].std() < min(0.7 * plain[24:70, 64:].std(), 10)


def disks(radius, sigma):
    light = np.zeros((96, 96))
    for i, (row, column) in enumerate(np.ndindex(4, 4)):
        light += (
            300 * 1.2**i * (np.hypot(DOWN - 12 - 24 * row, ACROSS - 12 - 24 * column) <= radius)
        )
    return light, frame(ndimage.gaussian_filter(light, sigma))


def test_puncta_and_nuclei_are_not_stars():
    assert "fwhm_after" not in icrestore.restore(disks(2, 1.3)[1], kernel="gaussian:1.3").report
    assert icrestore.restore(disks(4, 0.8)[1]).kernel_name != "stars"


def test_a_blend_on_a_bright_slope_digs_no_ring():
    ground, pair = 16.0 * ACROSS, 2e5 * (bell(48, 70, 1.6) + bell(48, 74, 1.6))
    image = as_fits(frame(few_stars() + ground + pair), kernel=KERNEL).image
    assert ((image - 200 - ground) / (200 + ground) ** 0.5)[30:66, 50:88].min() > -6


def test_a_kernel_unlike_the_stars_gets_a_warning(field):
    assert any("times as wide" in w for w in as_fits(field.frame, kernel="gaussian:0.9").warnings)


def test_a_gap_gains_no_glow():
    y = frame(few_stars())
    y[30:60, :30] = np.nan
    assert np.abs(as_fits(y).image[28:62, :32] - 200).max() < 2 * 200**0.5


@pytest.mark.parametrize("column", [30.5, 33])
def test_a_star_beside_a_gap_does_not_light_it(column):
    y = frame(30 * few_stars() + 1e5 * bell(45, column, 1.6))
    y[30:60, :30] = np.nan
    assert as_fits(y, kernel=KERNEL).image[30:60, :26].mean() == pytest.approx(200, abs=14)


@pytest.mark.parametrize(("flux", "most"), [(1e5, 4000), (2e6, 40000)])
def test_a_star_whose_core_is_masked_keeps_its_flux(flux, most):
    y = frame(star := flux * bell(48, 60, 1.6)) + frame(3 * few_stars(), 1) - 200
    y[star > most] = np.nan
    result = as_fits(y, kernel=KERNEL)
    assert (result.image[42:55, 54:67] - 200).sum() == pytest.approx(flux, rel=0.05)
    assert not any("hot pixel" in note for note in result.notes)


def test_a_star_beside_a_nucleus_keeps_its_flux_and_place():
    nucleus = 6000 * np.exp(-np.hypot(DOWN - 48, ACROSS - 42) / 3.6)
    place, flux = np.array([47.3, 49.2]), 3e5
    stars = 30 * few_stars() + flux * bell(*place, 1.6)
    y = frame(signal.fftconvolve(nucleus, KERNEL, "same").clip(0) + stars)
    star = as_fits(y, kernel=KERNEL).image - 200 - nucleus
    star *= np.hypot(DOWN - place[0], ACROSS - place[1]) < 4.5
    assert star.sum() == pytest.approx(flux, rel=0.03)
    assert ndimage.center_of_mass(star) == pytest.approx(place, abs=0.1)


@pytest.mark.parametrize("halo", [0, 0.15])
def test_a_psf_is_trusted_only_as_far_as_the_stars_bear_it_out(halo):
    light = 30 * ((1 - halo) * few_stars() + halo * few_stars(0.8))
    y = torch.from_numpy(frame(light))[None, None] / 1e4
    noise = icrestore.PoissonGaussian(0, 1e4)
    fitted = Frame(
        Problem(y, blur_operator(torch.from_numpy(KERNEL).float(), (96, 96)), noise, 0.1)
    )
    assert len(find(fitted)) == 8
    assert (fitted.psf_error == PSF_ERROR) == bool(halo)


def test_a_dark_edge_of_the_sensor_is_not_dug_deeper_or_wider():
    light = 3000 + 10 * few_stars()
    light[-2:] -= np.array([[700], [1500]])
    light[:, 0] -= 500
    y = frame(light)
    image, deviation = as_fits(y, kernel=KERNEL).image, 3200**0.5
    assert image[:-2, 1:].min() > 3200 - 2 * deviation
    assert (image[-2:].mean(1) > y[-2:].mean(1) - deviation).all()


def test_a_galaxy_keeps_the_light_under_its_nucleus():
    radius = np.hypot(DOWN - 48, ACROSS - 48)
    galaxy = 900 * np.exp(-radius / 8) + 5000 * np.exp(-radius / 2.5)
    y = frame(signal.fftconvolve(galaxy, KERNEL, "same") + 1.5e5 * bell(48, 48, 1.6) + few_stars())
    image = as_fits(y, kernel=KERNEL).image
    lost = (y - image)[radius < 14].sum()
    assert abs(lost) < 0.03 * 1.5e5


@pytest.mark.parametrize("count", [0, 4])
def test_knots_on_a_glow_do_not_outvote_the_stars(count):
    grid = np.indices((240, 240))
    places = [(row, column) for row in range(30, 240, 60) for column in range(30, 240, 60)]
    knots = sum(2e4 * bell(*p, 1.8, *grid) + 2e5 * bell(*p, 12, *grid) for p in places[4:])
    y = frame(knots + sum(3e4 * bell(*p, 1.1, *grid) for p in places[:count]))
    found = stars.without_knots(stars.sources(y, np.inf))
    assert found.widths[found.stars] == pytest.approx([1.1 * FWHM] * count, rel=0.05)


@pytest.mark.parametrize("method", ["fast", "richardson-lucy"])
def test_only_the_layers_are_excused_the_check_for_ringing(field, method, monkeypatch):
    monkeypatch.setattr(check, "RIPPLE", 1e-6)
    result = as_fits(field.frame, kernel="gaussian:3", method=method)
    assert any("it rings" in warning for warning in result.warnings) == (method != "fast")
