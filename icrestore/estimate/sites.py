"""Measures the noise of a colour mosaic, across all its sites at once.

Taken colour by colour, the sites are aliased, and fine detail passes for noise. Patches of the
mosaic have directions in which a scene hardly varies, since its colours share their detail. Those
are the last principal components, and white noise is as strong there as anywhere.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from icrestore.estimate.variance import BINS, Points

SIDE = 8  # of a patch
MOST, FEWEST = 40_000, 200  # patches: enough for 1%, and too few to find 64 components from
QUIET, ROUGH = 16, 40  # the components that measure the noise, and the next, that reveal texture
STRIPES = 8  # the components come from every other stripe, and measure the rest
PLAINEST = 0.1  # the least share of a band's patches that is used


def _energies(patches: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Each patch's level, and its power in the rough and the quiet components of the others."""
    centred = others - others.mean(0)
    # Equal weights would let a few strong edges decide.
    steps = centred - centred @ (main := np.linalg.eigh(centred.T @ centred)[1][:, -3:]) @ main.T
    centred /= np.linalg.norm(steps, axis=1, keepdims=True) + 1e-12
    basis = np.linalg.eigh(centred.T @ centred)[1][:, : QUIET + ROUGH]
    power = np.square(patches @ basis)
    level = patches @ np.square(basis[:, :QUIET]).mean(1)
    return np.stack([level, power[:, QUIET:].mean(1), power[:, :QUIET].mean(1)], 1)


def measure(mosaic: np.ndarray, period: int, low: float, high: float) -> Points | None:
    """The variance by brightness, away from the limits at which the mosaic is clipped. None if it
    is too small, or too much of it is clipped."""
    step = period * max(round((mosaic.size / MOST) ** 0.5 / period), 1)
    windows = sliding_window_view(mosaic, (SIDE, SIDE))[::step, ::step]
    is_even = np.arange(len(windows)) * STRIPES // len(windows) % 2 == 0
    halves = [windows[rows].reshape(-1, SIDE**2).astype(np.float64) for rows in (is_even, ~is_even)]
    halves = [half[(half.max(1) < high) & (np.ptp(half, axis=1) > 0)] for half in halves]
    above = [half[half.min(1) > low] for half in halves]
    halves = above if min(map(len, above)) >= FEWEST else halves
    if min(map(len, halves)) < FEWEST:
        return None
    found = np.concatenate([_energies(*halves), _energies(*halves[::-1])])
    found, rows = found[np.argsort(found[:, 0])], []
    apart = min(step / SIDE, 1) ** 2  # overlapping patches count for less
    for band in np.array_split(found, min(BINS, len(found) // FEWEST)):
        level, rough, quiet = band[np.argsort(band[:, 1])].T
        # As many as can be taken while they are no rougher than noise.
        plain = np.flatnonzero(rough.cumsum() <= quiet.cumsum()).max(initial=0) + 1
        count = max(plain, round(PLAINEST * len(band)))
        variance = max(float(quiet[:count].mean()), 1e-14)
        texture = max(float(rough[:count].mean()) / variance - 1, 0)
        error = (0.02**2 + 2 / (QUIET * count * apart) + (0.12 * texture) ** 2) ** 0.5
        rows.append((level[:count].mean(), variance, error))  # errors as in `variance.measure`
    return Points(np.zeros(len(rows), int), *np.array(rows).T)
