"""Tells Laplace from Gaussian noise by the tails of what a first pass removes."""

import numpy as np
from scipy.ndimage import gaussian_gradient_magnitude, maximum_filter

from icrestore.estimate.blocks import Sample


def _excess(residual: np.ndarray, used: np.ndarray) -> float:
    """Excess kurtosis, less what neighbours share: texture clusters, and noise does not."""
    square = residual.astype(np.float64) ** 2
    here = square[:, 1:-1, 1:-1]
    near = square[:, 2:, 2:] + square[:, :-2, :-2] + square[:, 2:, :-2] + square[:, :-2, 2:]
    used = used[:, 1:-1, 1:-1]
    return float(3 * ((here**2)[used].mean() / (3 * (here * near / 4)[used].mean() + 1e-40) - 1))


def laplace_share(
    sample: Sample, crop: np.ndarray, clean: np.ndarray, deviation: np.ndarray
) -> float:
    """The share of the variance that is Laplace, or 0 if that cannot be told from none.

    Clipping shortens the tails, so the measured figure is matched to simulations that are clipped
    in the same way.
    """
    activity = gaussian_gradient_magnitude(clean.mean(0), 1.5)
    activity = maximum_filter(activity, 3)  # a spot's own peak is flat, but no place to measure
    room = (np.minimum(clean - sample.low, sample.high - clean) / deviation).clip(max=2)
    used = (room >= np.quantile(room, 0.5)) & (activity <= np.quantile(activity, 0.6))
    used &= ~maximum_filter(~np.isfinite(crop), (1, 3, 3))
    if used[:, 1:-1, 1:-1].sum() < 500:
        return 0.0
    seen = _excess(np.nan_to_num(crop - clean, posinf=0, neginf=0) / deviation, used)
    rng, shares = np.random.default_rng(0), np.array([0, 0.15, 0.3, 0.5, 0.75, 1])
    normal, laplace = rng.normal(size=crop.shape), rng.laplace(0, 0.5**0.5, crop.shape)
    expected = []
    for share in shares:
        unit = (1 - share) ** 0.5 * normal + share**0.5 * laplace
        clipped = (clean + deviation * unit).clip(sample.low, sample.high)
        shortening = _excess((clipped - clean) / deviation, used) - _excess(unit, used)
        expected.append(3 * share**2 + shortening)
    if seen - expected[0] < max(2.5 * (30 / used.sum()) ** 0.5, 0.035):
        return 0.0
    found = float(np.interp(seen, np.maximum.accumulate(expected), shares))
    return min(found * (1 + 0.2 * found), 0.97)  # the first pass keeps a little of each outlier
