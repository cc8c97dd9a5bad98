"""The network on its own: what holds by its construction, and what its side outputs mean."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from icrestore.fast import denoiser, quantisation
from icrestore.fast.hints import FACT_COUNT, FACTS, Hints, table_summary
from icrestore.networks import devices, registry


def denoised(y):
    net = registry.own(denoiser.DenoiserNet, registry.bundled_path("denoiser"), devices.CPU)
    y = torch.from_numpy(np.atleast_3d(y)).float().permute(2, 0, 1)[None]
    facts, known = torch.zeros(1, FACT_COUNT), torch.ones_like(y[:, :1])
    facts[0, FACTS.index("grey")] = y.shape[1] == 1
    limits = torch.tensor([-np.inf, np.inf]).view(1, 2, 1, 1)
    return denoiser.denoise(net, y, Hints(known, limits, 0 * known, facts))


@given(st.floats(-3, 5), st.floats(-20, 20), st.integers(1, 40), st.integers(2, 40))
@settings(max_examples=8)
def test_the_result_follows_a_gain_and_an_offset_at_any_size(exponent, offset, rows, columns):
    y, gain = np.random.default_rng(0).normal(size=(rows, columns, 3)), 10**exponent
    moved = denoised(gain * (y + offset)).result / gain - offset
    torch.testing.assert_close(moved, denoised(y).result, atol=2e-3, rtol=0)


@given(st.integers(0, 2**32))
def test_the_medians_are_numpys(seed):
    x = np.random.default_rng(seed).normal(size=(6, 8))
    expected = np.median(x.reshape(3, 2, 4, 2), (1, 3))
    np.testing.assert_allclose(denoiser._medians(torch.from_numpy(x)), expected)


@given(st.integers(1, 30), st.integers(1, 30), st.floats(0, 0.95))
def test_filling_keeps_what_is_known_and_stays_in_its_range(rows, columns, missing):
    y, known = 5 + torch.rand(1, 1, rows, columns), torch.rand(1, 1, rows, columns) >= missing
    known[0, 0, 0, 0] = True
    found = denoiser.filled(y.where(known, torch.nan), known.float())
    assert torch.equal(found[known], y[known])
    assert 5 - 1e-4 <= found.min() <= found.max() <= 6 + 1e-4


def test_a_flat_table_is_summed_up_by_its_logarithm():
    summary = table_summary(torch.tensor([8.0, 20]).view(1, 2, 1, 1).expand(1, 2, 8, 8))
    np.testing.assert_allclose(3 * summary[0], np.log([8] * 4 + [20] * 3), rtol=1e-6)


def test_the_noises_variance_is_read_where_it_changes_across_the_frame(photo):
    sigma = np.geomspace(0.02, 0.12, 256)
    y = photo + sigma[:, None] * np.random.default_rng(0).normal(size=photo.shape)
    read = denoised(y).noise_variance()[0, 0].mean(0).sqrt().numpy()
    np.testing.assert_allclose(*(v.reshape(8, 32).mean(1) for v in (read, sigma)), rtol=0.1)


@pytest.mark.parametrize("sigma", [0.03, 0.15])
def test_the_expected_error_is_the_real_one(photo, sigma):
    found = denoised(photo + np.random.default_rng(0).normal(0, sigma, photo.shape))
    squares = (found.result[0] - torch.from_numpy(photo).permute(2, 0, 1)).square().mean(0)
    assert float((found.error_variance.mean() / squares.mean()).sqrt()) == pytest.approx(
        1, abs=0.25
    )


@given(st.integers(0, 7), st.integers(0, 7), st.floats(0, 60), st.sampled_from([1, 3]))
def test_a_change_is_held_to_a_jpegs_steps(down, across, size, channels):
    def cosine(frequency):
        wave = np.cos(np.pi * frequency * (np.arange(8) + 0.5) / 8)
        return wave / np.linalg.norm(wave)

    pattern, steps = (
        np.tile(np.outer(cosine(down), cosine(across)), (2, 3)),
        np.arange(64.0).reshape(8, 8),
    )
    found = quantisation.excess(np.stack([size * pattern] * channels), steps)
    np.testing.assert_allclose(found, max(size - steps[down, across] / 4, 0) * pattern, atol=1e-4)
