"""Finds a stack's shading: a background that varies smoothly across the field, as under uneven
illumination, and is the same in every plane. The prior would take it for haze, and gather it."""

import dataclasses

import numpy as np
import torch
from numpy.polynomial import legendre

from icrestore.engine.levels import levels
from icrestore.engine.padding import Window
from icrestore.engine.problem import Problem

CELL, MOST_CELLS = 8, 64  # the least side in pixels of those that are averaged, and most a side
CELLS_A_DEGREE, HIGHEST_DEGREE = 6, 4  # of the polynomial
# A dense cell's haze is smooth too. So the surface must lie this CLOSE to the darkest planes, as a
# share of its own range and of the specimen's, and its range must be so STRONG a share of the
# specimen's. Two of 60 simulated stacks without shading passed, and no real one.
CLOSE, STRONG = 0.05, 0.25
NOISE_ALLOWANCE = 1.2  # times the scatter that noise explains, which does not count against it
MOST_TRUST = 4  # of a dark corner, in times the usual weight
KEPT = "its background is uneven across the field: that was taken for shading, and left in"


def _darkest(volume: np.ndarray, side: int) -> np.ndarray:
    """Each cell's mean in its darkest plane, which a specimen's cones pass by."""
    rows, columns = (n // side for n in volume.shape[1:])
    darkest = np.full((rows, columns), np.nan)
    for plane in volume[:, : rows * side, : columns * side]:
        with np.errstate(invalid="ignore"):
            means = plane.reshape(rows, side, columns, side).mean((1, 3), dtype=np.float64)
        darkest = np.fmin(darkest, np.where(np.isfinite(means), means, np.nan))
    return darkest


def _lower_surface(terms: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
    """A fit that passes under the bright values, and the median distance of them all from it."""
    under = np.ones(len(values), bool)
    for _ in range(6):
        coefficients = np.linalg.lstsq(terms[under], values[under])[0]
        left = values - terms @ coefficients
        under = left <= 3 * np.median(np.abs(left[under]))
    return coefficients, float(np.median(np.abs(left)))


def _noise_scatter(cells: np.ndarray) -> float:
    """The median distance from a smooth surface that their noise alone would give."""
    bends = np.abs(np.diff(np.diff(cells, 2, axis=0), 2, axis=1))  # 6 times the noise
    return float(np.median(bends[known])) / 6 if (known := np.isfinite(bends)).any() else 0.0


def shading(volume: np.ndarray) -> np.ndarray | None:
    """Of (depth, row, column) values, as a plane of mean zero, if it is plain to see."""
    side = max(CELL, max(volume.shape[1:]) // MOST_CELLS)
    darkest = _darkest(volume, side)
    known, fewest = np.isfinite(darkest), min(darkest.shape)
    if fewest < CELLS_A_DEGREE or known.mean() < 0.5:
        return None
    degree = min(max(fewest // CELLS_A_DEGREE, 2), HIGHEST_DEGREE)
    used = np.add.outer(*[np.arange(degree + 1)] * 2) <= degree
    down, across = (legendre.legvander(np.linspace(-1, 1, n), degree) for n in volume.shape[1:])
    rows, columns = np.argwhere(known).T * side + side // 2
    terms = (down[rows, :, None] * across[columns, None, :])[:, used]
    coefficients = np.zeros(used.shape)
    coefficients[used], scatter = _lower_surface(terms, darkest[known])
    span = np.ptp(terms @ coefficients[used])
    if scatter >= CLOSE * span:
        return None
    surface = down @ coefficients @ across.T
    surface = (surface - surface.mean()).astype(np.float32)
    floor, _, top = levels(volume - surface)
    uneven = max(scatter - NOISE_ALLOWANCE * _noise_scatter(darkest), 0)
    return surface if uneven / CLOSE <= top - floor < span / STRONG else None


def flattened(problem: Problem, frame: Window, surface: np.ndarray) -> Problem:
    """With `surface` taken from the frame. The noise is still that of the light that was measured,
    so each column counts accordingly."""
    sides = zip(frame[-2:], problem.y.shape[-2:], strict=True)
    padded = np.pad(surface, [(side.start, n - side.stop) for side, n in sides], "edge")
    plane = torch.from_numpy(padded).to(problem.y)
    usual, shaded = (problem.noise.variance(problem.levels[0] + t) for t in (0 * plane, plane))
    trust = (usual / shaded).clamp_max(MOST_TRUST).expand_as(problem.y)
    return dataclasses.replace(problem, y=problem.y - plane, trust=trust)
