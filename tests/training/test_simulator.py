import io

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

from icrestore.fast.denoiser import PATCH
from icrestore.training import denoising
from icrestore.training.simulator import cameras, compression, draws, handling, mixture, sources
from icrestore.training.simulator.stock import Stock, framed


@pytest.fixture(scope="module")
def stock(photo):
    torch.manual_seed(0)
    return Stock([(255 * photo).astype("u1")], torch.device("cpu"), 3)


def flat(count, level=0.4):
    torch.manual_seed(0)
    return torch.full((count, 3, PATCH, PATCH), level)


@pytest.mark.parametrize("name", mixture.FAMILIES)
def test_every_family_is_finite_and_described_truthfully(stock, name):
    torch.manual_seed(1)
    shots = mixture.of_family(stock, mixture.FAMILIES[name], 24)
    assert all(tensor.isfinite().all() for tensor in denoising.prepared(shots))
    grey, in_bytes = (shots.fact(fact).flatten() for fact in ("grey", "eight_bit"))
    assert torch.allclose(shots.y[grey], shots.y[grey][:, :1], atol=1e-5)
    levels = 255 * shots.y[in_bytes]
    assert torch.allclose(levels, levels.round().clamp(0, 255), atol=1e-3)
    untouched = shots.damaged.flatten() == 0
    assert torch.allclose(shots.y[untouched], shots.x[untouched], atol=1e-5)


def test_the_shares_of_the_families_add_up():
    assert sum(family.share for family in mixture.FAMILIES.values()) == pytest.approx(1)


@pytest.mark.parametrize("quality", [10, 35, 75, 92])
@pytest.mark.parametrize(("subsampling", "by"), [(0, (2, 2)), (1, (1, 2)), (2, (2, 2))])
def test_jpeg_is_libjpegs(photo, quality, subsampling, by):
    pixels = (255 * photo[:128, :128]).round().astype("u1")
    Image.fromarray(pixels).save(
        file := io.BytesIO(), "jpeg", quality=quality, subsampling=subsampling
    )
    theirs = Image.open(file)
    tables = compression.standard_tables(torch.full((1, 1, 1, 1), float(quality)))
    assert tables.view(2, 64).tolist() == [list(theirs.quantization[n]) for n in (0, 1)]
    x = torch.from_numpy(pixels).permute(2, 0, 1)[None] / 255
    mine = compression.jpeg(x, tables, torch.tensor(subsampling > 0), by)
    mine = 255 * mine[0].permute(1, 2, 0).numpy()
    assert np.abs(mine - theirs).mean() < 0.4 * np.abs(1.0 * pixels - theirs).mean()


@given(st.floats(0.3, 4), st.floats(0.3, 4))
@settings(max_examples=10)
def test_smoothing_is_scipys(down, across):
    x = np.random.default_rng(0).random((48, 48), np.float32)
    found = draws.smoothed(torch.from_numpy(x)[None, None], down, across)[0, 0]
    expected = ndimage.gaussian_filter(x, (down, across), mode="wrap", truncate=6)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_patch_that_is_not_enlarged_keeps_its_pixels():
    x = torch.randint(2, (8, 1, 192, 192)).float()
    patch = framed(x, torch.ones(8, 1, 1, 1), torch.zeros(8, 1, 1, 1, dtype=torch.bool))
    assert (patch - patch.round()).abs().max() < 1e-3


@pytest.mark.parametrize("source", [sources.white, sources.grain, sources.photons, sources.speckle])
def test_a_stated_deviation_is_the_real_one_and_the_noise_adds_no_light(source):
    shots = source(flat(40))
    given_ = shots.fact("given").flatten()
    error, stated = (shots.y - shots.x)[given_], shots.sigma[given_]
    ratios = (draws.rms(error) / draws.rms(stated)).flatten()
    assert ratios.median() == pytest.approx(1, abs=0.05)
    assert (error.mean((1, 2, 3)) / draws.rms(error).flatten()).abs().median() < 0.01


def test_a_camera_develops_a_flat_scene_to_a_flat_picture_of_its_colour():
    x = flat(12) * torch.tensor([1.4, 1, 0.7]).view(3, 1, 1)
    _, truth = cameras._developed(x, torch.full((12, 1, 1, 1), 1e-4))
    assert truth.std((2, 3)).max() < 1e-4
    assert (truth - x).abs().max() < 0.1


def test_understated_noise_stays_in_the_truth():
    x = flat(30)
    sigma = torch.full((30, 1, 1, 1), 0.1)
    shots = handling.misstated(sources.Shots.of(x + sigma * torch.randn_like(x), x, sigma))
    share = (shots.sigma[:, 0, 0, 0] / 0.1).square()
    kept = (shots.x - x).std((1, 2, 3)) / 0.1
    torch.testing.assert_close(kept, (1 - share).clamp_min(0), atol=0.02, rtol=0)
