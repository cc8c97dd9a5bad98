import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

import icrestore
from icrestore.networks import fused, int8

pytestmark = pytest.mark.skipif(
    not int8.is_available(), reason="needs a C compiler, and a processor with AVX-512 VNNI"
)
widths, sides = st.sampled_from([16, 32, 48, 64, 80, 112]), st.integers(1, 70)


def plain(x, weight):
    side = weight.shape[-1]
    return F.conv2d(x, weight, stride=2 if side == 2 else 1, padding=int(side == 3))


def error(found, expected):
    return float((found - expected).norm() / expected.norm())


@given(widths, widths, sides, sides, st.integers(1, 3), st.booleans())
def test_it_convolves_as_torch_does_to_within_its_rounding(inputs, outputs, h, w, side, rectified):
    x = torch.randn(1, inputs, *((2 * h, 2 * w) if side == 2 else (h, w)))
    weight = torch.randn(outputs, inputs, side, side) / inputs**0.5
    thresholds = torch.randn(1, 2 * outputs) if rectified else None
    expected = plain(x, weight)
    if rectified:
        gain, shift = thresholds[..., None, None].chunk(2, 1)
        expected = ((1 + gain) * expected + shift).relu()
    assert error(int8.convolve(x, int8.Filters.of(weight), thresholds), expected) < 0.02


@given(widths, sides, sides, st.integers(1, 3), st.integers(-4, 4))
def test_values_that_need_no_rounding_are_exact_wherever_they_are_added(n, h, w, side, quarters):
    """Every pixel spans 254 levels, and every filter 127."""
    x = torch.randint(-100, 155, (1, n, *((2 * h, 2 * w) if side == 2 else (h, w)))).float()
    weight = torch.randint(-127, 128, (48, n, side, side)).float()
    x[:, 0], x[:, 1], weight[:, 0] = -100, 154, 127
    expected = plain(x.double(), weight.double()).float().rot90(quarters, (2, 3))
    canvas = torch.randn(1, 2 * expected.shape[2], 2 * expected.shape[3], 48).permute(0, 3, 1, 2)
    before = canvas.clone()
    int8.convolve(x, int8.Filters.of(weight), onto=canvas[..., 1::2, ::2], quarters=quarters)
    before[..., 1::2, ::2] += expected
    torch.testing.assert_close(canvas, before, atol=1, rtol=1e-6)


def test_a_bright_spot_costs_no_precision_elsewhere_and_a_nan_is_not_hidden():
    x, weight = torch.randn(1, 16, 60, 100), torch.randn(16, 16, 3, 3)
    x[..., 5, 5], x[0, 3, 55, 90] = 1e4, torch.nan
    found = int8.convolve(x, int8.Filters.of(weight))
    assert error(found[..., 12:48, :], plain(x, weight)[..., 12:48, :]) < 0.02
    assert found[..., 54:57, 89:92].isnan().all()


def test_threads_change_nothing():
    x, filters = torch.randn(1, 48, 90, 90), int8.Filters.of(torch.randn(48, 48, 3, 3))
    expected, before = int8.convolve(x, filters), torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        assert torch.equal(int8.convolve(x, filters), expected)
    finally:
        torch.set_num_threads(before)


def test_what_does_not_fit_is_refused_before_any_memory_is_touched():
    filters, x = int8.Filters.of(torch.randn(16, 32, 3, 3)), torch.randn(1, 32, 8, 8)
    for wrong in (x[:, :16], x.double(), x.repeat(2, 1, 1, 1)):
        with pytest.raises(ValueError, match="do not take"):
            int8.convolve(wrong, filters)
    with pytest.raises(ValueError, match="do not take"):
        int8.convolve(x, filters, onto=torch.zeros(1, 16, 8, 8))


@pytest.mark.parametrize(
    ("kernel", "noise", "grey"),
    [
        ("shake2", icrestore.PoissonGaussian(2.55, 200), False),
        ("gaussian:1.2", icrestore.Gaussian(0.5), False),
        ("none", icrestore.PoissonGaussian(5, 30), True),
    ],
)
def test_a_restoration_loses_under_a_twentieth_of_a_decibel(
    photo, monkeypatch, kernel, noise, grey
):
    x = photo[:150, :170].mean(2) if grey else photo[:150, :170]
    how = {"kernel": kernel, "noise": noise}
    y, results = icrestore.corrupt(x, seed=0, **how), []
    for least in (np.inf, 0):
        monkeypatch.setattr(fused, "INT8_FROM", least)
        results.append(icrestore.restore(y, boundary="circular", reference=x, **how))
    exact, rounded = results
    assert not np.array_equal(exact.image, rounded.image)
    assert exact.scores.psnr - rounded.scores.psnr < 0.05
    assert abs(exact.image.mean() - rounded.image.mean()) < 0.05 / 255
