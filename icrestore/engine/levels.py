"""Levels that noise and outliers do not move."""

import numpy as np

BLOCK = (2, 4, 4)  # voxels that are averaged
FLOOR, TOP = 0.02, 0.999  # quantiles of those averages
MAD = 1.4826  # a normal variable's standard deviation, in median absolute deviations
NOISE_BIAS = 3.9  # for normal noise: 2.05 deviations, over the median step within its lower half


def deviation(values: np.ndarray) -> float:
    """The standard deviation, from the median absolute deviation."""
    return MAD * float(np.median(np.abs(values - np.median(values))))


def levels(volume: np.ndarray) -> tuple[float, float, float]:
    """The floor, the mean and the top of (depth, row, column) values, leaving out missing ones."""
    a, b, c = (min(n, side) for n, side in zip(volume.shape, BLOCK, strict=True))
    depth, rows, columns = (n // side for n, side in zip(volume.shape, (a, b, c), strict=True))
    means = np.empty((depth, rows, columns))
    with np.errstate(invalid="ignore"):
        for i in range(depth):
            slab = volume[a * i : a * i + a, : b * rows, : c * columns].sum(0, dtype=np.float64)
            means[i] = slab.reshape(rows, b, columns, c).sum(1).sum(2) / (a * b * c)
    whole = np.isfinite(means)
    values = means[whole] if whole.mean() > 0.2 else volume[np.isfinite(volume)]
    floor, top = np.quantile(values, [FLOOR, TOP])
    steps = np.abs(np.diff(means))[np.maximum(means[..., 1:], means[..., :-1]) <= np.median(values)]
    if steps.size > 8:  # noise alone puts the quantile this far under a level background
        floor = min(floor + NOISE_BIAS * np.median(steps), np.median(values))
    # In a large, empty volume, the quantile misses the few bright things that there are.
    excess = (values - np.median(values)).clip(0) / (np.ptp(values) or 1)
    bright = np.average(values, weights=excess**3 + 1e-30)
    return float(floor), float(values.mean(dtype=np.float64)), float(max(top, bright))
