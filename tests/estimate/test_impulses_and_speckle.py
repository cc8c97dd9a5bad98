import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageDraw
from scipy import ndimage

from icrestore import ImpulseGaussian, SpeckleGaussian, corrupt, evaluate, restore
from icrestore.engine.solvers.methods import METHODS
from icrestore.estimate import impulses
from icrestore.networks import registry


@pytest.fixture
def x(photo):
    return photo[:128, 60:188]


@pytest.fixture(scope="module")
def net():
    return registry.own(impulses.ImpulseNet, registry.bundled_path("impulses"), torch.device("cpu"))


def psnr(a, b):
    return evaluate(a, b).psnr


def best_median(y, x):
    return max(psnr(ndimage.median_filter(y, size, axes=(0, 1)), x) for size in (3, 5, 7))


@given(st.integers(2, 9), st.integers(2, 9), st.integers(0, 99))
def test_the_median_is_scipys(rows, columns, seed):
    y = np.random.default_rng(seed).integers(5, size=(rows, columns)).astype("f4")
    found = impulses._median(torch.from_numpy(y)[None, None])[0, 0]
    np.testing.assert_array_equal(found, ndimage.median_filter(y, 3, mode="mirror"))


def test_the_detector_ignores_units_and_missing_pixels(net, photo):
    y = corrupt(np.tile(photo[:150, :, 1], 2), noise=ImpulseGaussian(3, 0.1, 1))[None]
    found = impulses.probability(net, y)
    np.testing.assert_allclose(impulses.probability(net, y * 4096 + 256), found, atol=0.02)
    assert found.mean() == pytest.approx(0.1, abs=0.015)
    y[:, :40] = np.nan
    assert not impulses.probability(net, y)[:, :40].any()


@pytest.mark.parametrize("random", [0, 1])
@pytest.mark.parametrize(("grey", "rate"), [(True, 0.05), (False, 0.3)])
def test_impulses_are_recognised_and_beat_the_median(x, random, grey, rate):
    x = x.mean(2) if grey else x
    y = corrupt(x, noise=ImpulseGaussian(4, rate, random), dtype="u1")
    result = restore(y)
    assert result.noise.impulse_rate == pytest.approx(rate, rel=0.2)
    assert 3.5 < result.noise.sigma_g < 9  # with the photograph's own, and the faintest impulses
    assert psnr(result.image, x) > best_median(y, x) + 3
    assert result.warnings == []


@pytest.mark.parametrize("random", [0, 1])
def test_thin_strokes_are_not_impulses(random):
    sheet = Image.new("L", (144, 128), 235)
    for top in range(2, 120, 13):
        ImageDraw.Draw(sheet).text((3, top), f"{top * 3571} thin, small letters", 15)
    x = np.asarray(sheet)
    y = corrupt(x, noise=ImpulseGaussian(2, 0.08, random))
    assert psnr(restore(y).image, x) > max(psnr(y, x), best_median(y, x)) + 3


def test_impulses_far_outside_the_scenes_range(x):
    clean = (x[..., 1] * 3000 + 200).astype("u2")
    y = corrupt(clean, noise=ImpulseGaussian(0.1, 0.1))
    assert (restore(y).image - clean.astype(float)).std() < 0.02 * 3000


@pytest.mark.parametrize("looks", [1, 4, 20])
def test_speckle_is_recognised_and_keeps_the_flux(x, looks):
    clean = x.mean(2) * 900 + 30
    y = (clean * np.random.default_rng(0).gamma(looks, 1 / looks, clean.shape)).astype("f4")
    named = restore(y, noise="speckle")
    assert named.noise.looks == pytest.approx(looks, rel=0.3)
    smooth = min((ndimage.gaussian_filter(y, s) - clean).std() for s in (0.7, 1, 1.5, 2, 3))
    for result in (named, restore(y)):
        assert (result.image - clean).std() < smooth
        assert result.image.mean() == pytest.approx(clean.mean(), rel=0.02)


@pytest.mark.parametrize("method", ["fast", *METHODS])
@pytest.mark.parametrize("noise", [ImpulseGaussian(5, 0.1), SpeckleGaussian(3, 10)], ids=repr)
def test_every_method_deblurs_under_them(small, method, noise):
    y = corrupt(small, kernel="disk:2", noise=noise)
    found = restore(y, kernel="disk:2", noise=noise, boundary="circular", method=method)
    assert psnr(found.image, small) > best_median(y, small) + 1


@pytest.mark.parametrize(
    ("flags", "key", "value"),
    [("impulse --impulse-rate 0.1", "impulse_rate", 0.1), ("speckle --looks 8", "looks", 8)],
)
def test_they_travel_in_the_record(cli, png, flags, key, value):
    cli(f"corrupt a.png --sigma-g 3 --noise {flags}")
    (row,) = cli("restore a.corrupted.png --reference a.png --json").json
    assert (row[key], row["sources"][key]) == (value, "record")
    assert row["psnr"] > 25
