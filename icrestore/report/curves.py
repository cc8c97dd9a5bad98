"""The points of the noise fit and of the convergence curve."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from icrestore.layout import spaced

BINS, FEWEST = 12, 100  # so many values give a variance to about 14%
MOST_POINTS = 48
MOST_BYTES = 5000  # that six channels' fits and both curves take as JSON
Points = list[list[float]]


def _short(value: float) -> float:
    return float(f"{value:.5g}")


def noise_fit(
    brightness: np.ndarray, residual: np.ndarray, variance: Callable[[np.ndarray], np.ndarray]
) -> Points:
    """[brightness, measured variance, the model's] for bins of about equal counts, in the file's
    units. `residual` is in the model's deviations, and exactly 0 where nothing was measured."""
    counted = np.isfinite(brightness) & np.isfinite(residual) & (residual != 0)
    order = np.argsort(brightness[counted])
    levels, squares = brightness[counted][order], residual[counted][order].astype(np.float64) ** 2
    if len(levels) < FEWEST:
        return []
    model = variance(levels)
    bins = np.array_split(
        np.stack([levels, squares * model, model]), min(BINS, len(levels) // FEWEST), 1
    )
    return [[*map(_short, part.mean(1))] for part in bins if np.isfinite(part).all()]


def convergence(history: Sequence[Mapping[str, float]]) -> dict[str, Points]:
    """[iteration, value] for the residual, and for the PSNR if there is one."""
    rows = [history[i] for i in spaced(len(history), MOST_POINTS)]
    return {
        key: [
            [row["iteration"], _short(row[key])]
            for row in rows
            if math.isfinite(row.get(key, math.nan))
        ]
        for key in ("residual", "psnr")
    }
