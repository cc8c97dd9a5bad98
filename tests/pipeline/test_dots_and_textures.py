"""What looks like noise and is not, and noise that does not look like itself."""

import numpy as np
import pytest
import skimage.data
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import icrestore
from icrestore.estimate import choice, impulses
from icrestore.estimate.assessor import Verdict
from icrestore.estimate.blocks import Sample
from icrestore.estimate.noise import Estimate
from icrestore.io import formats


def noisy(x, sigma):
    return np.rint(x + np.random.default_rng(0).normal(0, sigma, x.shape)).clip(0, 255).astype("u1")


def scatter_plot():
    x, rng = np.full((160, 160, 3), 255.0), np.random.default_rng(1)
    x[*rng.normal(80, 22, (2, 700)).clip(0, 159).astype(int)] = rng.choice(200 * np.eye(3), 700)
    return x


def dotted_paper():
    x = np.full((160, 160), 245.0)
    x[3::7, 5::7] = 30
    return x


@pytest.mark.parametrize("drawing", [scatter_plot, dotted_paper])
def test_drawn_dots_are_not_erased(drawing):
    x = drawing()
    result = icrestore.restore(noisy(x, 3), kernel="none")
    assert (result.image - x).std() < 3.1


def test_dark_specks_at_random_are_removed_with_a_warning(photo):
    x, rng = 165 + 80 * photo[:160, :160, 0], np.random.default_rng(2)
    y = noisy(np.where(rng.random(x.shape) < 0.03, rng.uniform(0, 70, x.shape), x), 1)
    assert any("--keep-spots" in text for text in icrestore.restore(y, kernel="none").warnings)


def test_pepper_on_a_page_needs_no_warning():
    x = noisy(skimage.data.page()[:, :200] * 1.2, 2)
    y = np.where(np.random.default_rng(5).random(x.shape) < 0.025, 0, x)
    result = icrestore.restore(y, kernel="none")
    assert result.noise.outlier_rate > 0.015
    assert not result.warnings


@given(st.integers(0, 2**32), st.floats(0.002, 0.15), st.integers(40, 200))
def test_impulses_are_not_taken_for_an_arrangement(seed, rate, side):
    assert not impulses.are_arranged(np.random.default_rng(seed).random((side, 150)) < rate)


@pytest.mark.parametrize("rate", [0.45, 0.7])
def test_dense_salt_and_pepper_is_recognised(rate):
    x = skimage.data.chelsea()[60:220, 140:300]
    draw = np.random.default_rng(3).random(x.shape)
    y = np.where(draw < rate, 255 * (draw < rate / 2), noisy(x, 3)).astype("u1")
    found = icrestore.restore(y, kernel="none").noise
    assert found.outlier_rate == pytest.approx(rate, abs=0.03)


@pytest.mark.parametrize("factor", [4, 5])
def test_grass_is_not_mown_in_silence(factor):
    x = np.asarray(Image.fromarray(skimage.data.grass()).reduce(factor))
    result = icrestore.restore(x, kernel="none")
    assert result.warnings or icrestore.evaluate(result.image, x).psnr > 35


@pytest.mark.parametrize(("sigma", "needed"), [(1, 0.1), (3, 0.3), (10, 0.75), (30, 0.92)])
def test_the_more_there_is_to_lose_the_surer_the_assessor_must_be(sigma, needed):
    ramp = Sample(np.linspace(0, 1, 10_000, dtype="f4").reshape(1, 1, 100, 100), 0, 1)
    for margin in (-0.02, 0.02):
        verdict = Verdict({"none": 1 - needed - margin}, {}, 0, 0, None, None)
        assert choice.is_credible(Estimate(icrestore.Gaussian(sigma)), ramp, verdict) == (
            margin > 0
        )


def test_a_low_strength_under_a_blur_warns(small):
    y = icrestore.corrupt(small, kernel="gaussian:1.7", noise=icrestore.Gaussian(3))
    for strength, warned in ((0.3, True), (0.8, False)):
        warnings = icrestore.restore(y, kernel="gaussian:1.7", strength=strength).warnings
        assert any(f"at --strength {strength}" in text for text in warnings) == warned


def test_a_high_strength_is_obeyed(photo):
    y = noisy(255 * photo[:128, :128], 10)
    assert icrestore.restore(y, kernel="none", strength=5).noise.sigma_g == pytest.approx(10, 0.15)


def test_a_sharp_fit_stands_where_the_assessor_is_unsure(data):
    """A camera's correlated noise. Against the mean of 50 frames, its deviation is 16.3."""
    y = formats.read(data / "real/fmd/raw/WideField_BPAE_G_1.png").pixels
    assert icrestore.restore(y, kernel="none", iterations=1).noise.sigma_g == pytest.approx(
        16.3, 0.15
    )


def test_a_grey_screen_comes_back_closer_to_the_truth():
    rows, columns = np.indices((96, 96))
    x = (0.5 + 0.3 * np.cos(1.9 * rows + 0.7 * columns) * np.cos(1.9 * columns)).astype(np.float32)
    case = {"kernel": "none", "noise": icrestore.Gaussian(15)}
    y = icrestore.corrupt(x, **case)
    found = icrestore.restore(y, **case).image
    assert icrestore.evaluate(found, x).psnr > icrestore.evaluate(y, x).psnr + 0.8
