import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from icrestore import Gaussian, corrupt, evaluate, restore
from icrestore.degradation import Degradation
from icrestore.pipeline import defects
from icrestore.psf import kernels

CAMERA = {"gain": 1, "read_noise": 1}
HOW = {"kernel": "gaussian:1", "noise": Gaussian(3)}


@pytest.mark.parametrize("noise", [{}, CAMERA])
@pytest.mark.parametrize(
    ("kernel", "hit"),
    [
        ("gaussian:1", np.s_[10, 10]),
        ("gaussian:2", np.s_[0, 5]),
        ("gaussian:2", np.s_[20, 30:36]),
        ("disk:2", np.s_[10, 10]),
        ("shake1", np.s_[10, 10]),
    ],
)
def test_hot_pixels_and_cosmic_rays_do_not_spread(small, kernel, hit, noise):
    blurred = ndimage.convolve(20 + 200 * small[..., 1], kernels.load(kernel)[0])
    y = np.random.default_rng(0).poisson(blurred).astype("u2")
    struck = y.copy()
    struck[hit] = np.geomspace(65535, 5000, y[hit].size).squeeze()
    plain, mended = (restore(v, kernel=kernel, **noise) for v in (y, struck))
    assert np.abs(mended.image - plain.image.astype(float)).mean() < 0.5
    assert plain.notes == ()
    assert mended.notes[0].startswith(f"{y[hit].size} hot")
    assert struck.max() == 65535


@given(
    st.sampled_from(
        ["gaussian:0.5", "gaussian:1.5", "disk:2", "uniform9", "shake1", "motion:9,30"]
    ),
    st.integers(1, 3),
    st.integers(0, 10**6),
)
def test_no_star_is_taken_for_a_hot_pixel(name, scale, seed):
    rng, kernel = np.random.default_rng(seed), kernels.load(name)[0]
    sky = (rng.random((144, 144)) < 0.002) * 10 ** rng.uniform(0, 4, (144, 144))
    y = corrupt(sky, kernel=kernel, scale=scale, noise=Gaussian(3), seed=seed)[4:-4, 4:-4]
    how = Degradation(kernel, name, scale, noise="gaussian", noise_parameters={"sigma_g": 3})
    inner = np.s_[1:-1, 1:-1]  # the tip of a star beyond the frame does look like one
    assert np.array_equal(defects.mend(y, how)[0][inner], y[inner])


@pytest.mark.parametrize("marker", [-3.4e38, 9.97e36, -9999, -32768])
def test_a_no_data_marker_is_missing(small, marker):
    marked, holed = corrupt(small, **HOW), corrupt(small, **HOW)
    marked[5, 5], holed[5, 5] = marker, np.nan
    assert np.array_equal(restore(marked).image, restore(holed).image)


@pytest.mark.parametrize("values", [[-9999, -9000, 3], [-9999, -9999], [-20000, -9999, 3]])
def test_a_marker_s_value_among_others_like_it_is_data(values):
    planes = np.array(values, "f4")[None, None, None]
    assert np.array_equal(defects.without_markers(planes), planes)


@pytest.mark.parametrize("scale", [1, 2])
def test_paint_under_transparency_does_not_reach_the_visible_edge(small, scale):
    y = corrupt(small, dtype="u1", scale=scale, **HOW)
    y = np.dstack([y, np.full_like(y[..., 0], 255)])
    y[:, : 20 // scale] = 0
    image = restore(y, scale=scale, **HOW).image
    assert not image[:, :20].any()
    assert evaluate(image[4:-4, 20:26, :3], small[4:-4, 20:26]).psnr > 27


def test_low_counts_keep_their_flux_as_integers():
    y = np.random.default_rng(0).poisson(0.3, (64, 64)).astype("u2")
    result = restore(y, kernel="none", gain=1, read_noise=0)
    assert result.image.sum() == pytest.approx(y.sum(), rel=0.02)
    assert "dithered" in result.notes[0]


def test_a_subtracted_sky_is_found_when_only_the_gain_is_given(photo):
    x = 120 + 300 * photo[:128, :128, 0] ** 4
    y = np.random.default_rng(0).poisson(ndimage.gaussian_filter(x, 1)).astype("f4") - 125
    told, found = (restore(y, kernel="gaussian:1", offset=o, **CAMERA) for o in (-125, None))
    assert "offset" in found.estimated
    assert (found.image - x).std() < 1.05 * (told.image - x).std()


def test_stars_sharper_than_the_kernel_says_are_left_alone():
    y = np.zeros((64, 64))
    y[20, 20] = y[40, 33] = 50
    how = Degradation(kernels.load("gaussian:1.6")[0]).updated("flag", noise="gaussian", sigma_g=1)
    assert defects.mend(ndimage.gaussian_filter(y, 0.6), how)[1] == 0
