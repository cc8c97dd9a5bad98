"""Drawn optical sections of stained cells. The few real frames that there are to train on hold
mostly nuclei, and their finest detail has to be smoothed away with their own noise."""

from collections.abc import Callable

import numpy as np
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from icrestore.training.scenes import as_bytes
from icrestore.training.synthetic import SIZE, log_uniform

Rng = np.random.Generator
FINE = 2  # drawn FINE times too large, then reduced; lengths are on that finer grid


def _field(rng: Rng, side: int, width: float) -> np.ndarray:
    """Gaussian, of unit variance, and smooth over that width."""
    step = max(width / 2, 1)
    white = rng.standard_normal((round(side / step),) * 2, np.float32)
    coarse = gaussian_filter(white, width / step, mode="wrap") * (4 * np.pi) ** 0.5 * width / step
    return np.asarray(Image.fromarray(coarse).resize((side, side), Image.Resampling.BICUBIC))


def _mottle(rng: Rng, side: int, most: float) -> np.ndarray:
    """A factor for a stain that binds unevenly, at every scale."""
    widths = log_uniform(rng, 1, 2.5), log_uniform(rng, 3, 8), log_uniform(rng, 10, 30)
    return np.exp(sum(rng.uniform(0, most) * _field(rng, side, width) for width in widths))


def _places(rng: Rng, side: int, size: float) -> np.ndarray:
    """Each pixel's (row, column), warped so that shapes of that size are never quite regular."""
    warp = np.stack([_field(rng, side, size / 3) for _ in range(2)], -1)
    return np.moveaxis(np.indices((side, side)), 0, -1) + warp * size * rng.uniform(0.01, 0.09)


def _spots(rng: Rng, side: int, share: float) -> np.ndarray:
    """Of about unit height."""
    width = log_uniform(rng, 1, 4)
    points = (rng.random((side, side)) < share) * rng.lognormal(0, 0.6, (side, side))
    return gaussian_filter(points, width) * 2 * np.pi * width**2


def membranes(rng: Rng, side: int) -> np.ndarray:
    """A tissue's cell borders. Those that the section meets at a slant are wide and faint."""
    size, stretch = log_uniform(rng, 18, 80), np.array([1, log_uniform(rng, 0.5, 1)])
    grid = np.mgrid[-size : side + size : size, -size : side + size : size].reshape(2, -1).T
    centres = grid + rng.normal(0, 0.3 * size, grid.shape)
    distances, cells = KDTree(centres).query(_places(rng, side, size) * stretch, 2)
    slant = 1 + np.exp(_field(rng, side, size / 3) * rng.uniform(0.3, 1.3)) * rng.uniform(0.2, 2)
    wall = np.exp(-((np.diff(distances)[..., 0] / 2 / slant) ** rng.uniform(1, 2))) / slant**0.7
    stain = rng.lognormal(0, rng.uniform(0.1, 0.7), len(centres))[cells]
    inside = stain[..., 0] * (
        rng.uniform(0, 0.08) + _spots(rng, side, log_uniform(rng, 2e-5, 1e-3)) / 5
    )
    return (wall * stain.mean(-1) + inside) * _mottle(rng, side, 0.35)


def _strands(
    rng: Rng, side: int, count: int, length: float, spread: float, bend: float, width: int
) -> np.ndarray:
    """Curves that add up where they cross. `spread` and `bend` are in radians."""
    density, usual = np.zeros((side, side), np.float32), rng.uniform(0, np.pi)
    fan = complex(*rng.normal(0, 0.6 / side, 2))
    for layer in np.array_split(np.arange(count), 6):
        pen = ImageDraw.Draw(canvas := Image.new("F", (side, side)))
        for _ in layer:
            middle = complex(*rng.uniform(-0.1 * side, 1.1 * side, 2))
            heading = usual + (fan * middle).real + rng.normal(0, spread)
            turns = np.cumsum(rng.normal(rng.normal(0, bend / 12), bend / 6, 12))
            path = np.cumsum(np.exp(1j * (heading + turns))) * rng.lognormal(0, 0.5) * length / 12
            path += middle - path.mean()
            points = list(zip(path.real, path.imag, strict=True))
            pen.line(
                points, rng.lognormal(0, 0.6), int(rng.integers(1 + width // 2, width + 1)), "curve"
            )
        density += np.asarray(canvas)
    return density


def fibres(rng: Rng, side: int) -> np.ndarray:
    """Actin's parallel bundles or a mesh of microtubules, over the cell's own glow."""
    count, spread = int(log_uniform(rng, 15, 250)), log_uniform(rng, 0.05, 2)
    strands = _strands(rng, side, count, log_uniform(rng, 50, 300), spread, rng.uniform(0.1, 1), 2)
    glow = rng.uniform(0, 0.7) * _mottle(rng, side, 0.3)
    return (strands + glow) * _mottle(rng, side, 0.35) * _cell(rng, side)


def organelles(rng: Rng, side: int) -> np.ndarray:
    """Mitochondria and vesicles, filled or stained at their rims."""
    count, width = int(log_uniform(rng, 20, 250)), int(rng.integers(3, 11))
    strands = _strands(
        rng, side, count, log_uniform(rng, 5, 50), log_uniform(rng, 0.3, 3), 2, width
    )
    strands = gaussian_filter(strands, 1)
    strands = (strands - rng.choice([0, rng.random()]) * gaussian_filter(strands, 2)).clip(0)
    strands = strands + _spots(rng, side, log_uniform(rng, 2e-5, 3e-3)) + rng.uniform(0, 0.15)
    return strands * _mottle(rng, side, 0.45) * _cell(rng, side)


def nuclei(rng: Rng, side: int) -> np.ndarray:
    """With grainy chromatin, bright foci, dark nucleoli and perhaps a bright rim."""
    size = log_uniform(rng, 12, 70)
    places, body = _places(rng, side, size * rng.uniform(0.7, 2)), np.zeros((side, side))
    edge, rim = log_uniform(rng, 0.7, 4), rng.choice([0, log_uniform(rng, 0.2, 4)])
    for centre in rng.uniform(0, side, (1 + int(rng.uniform(0.05, 0.3) * (side / size) ** 2), 2)):
        turned = ((places - centre) @ [1, 1j]) * np.exp(1j * rng.uniform(0, np.pi))
        depth = size * rng.uniform(0.6, 1) - np.hypot(
            turned.real, turned.imag * rng.uniform(1, 1.5)
        )
        shape = (1 + np.tanh(depth / edge)) / 2 + rim * np.exp(-((depth / 2 / edge) ** 2))
        body = np.maximum(body, shape * rng.lognormal(0, 0.4))
    foci = rng.uniform(0, 2) * _spots(rng, side, log_uniform(rng, 1e-4, 4e-3))
    holes = 1 - rng.uniform(0, 0.7) * (_field(rng, side, size / 7) > 1.3)
    return body * holes * (1 + foci) * _mottle(rng, side, 0.3)


def _cell(rng: Rng, side: int) -> np.ndarray:
    """1 within a cell, which may fill the frame, and nearly 0 outside."""
    depth = _field(rng, side, log_uniform(rng, 15, 50)) + rng.uniform(-0.3, 2.5)
    return 0.51 + 0.49 * np.tanh(depth * log_uniform(rng, 2, 30))


STAINS: list[Callable[[Rng, int], np.ndarray]] = [membranes, fibres, organelles, nuclei]


def section(rng: Rng, photo: np.ndarray) -> np.ndarray:
    """One stain, through an objective, in the haze of the planes beside it."""
    density = STAINS[rng.integers(len(STAINS))](rng, FINE * SIZE)
    density = density.reshape(SIZE, FINE, SIZE, FINE).mean((1, 3))
    width = log_uniform(rng, 0.3, 1.5)
    haze = log_uniform(rng, 0.05, 2) * gaussian_filter(density, width * rng.uniform(2, 6))
    seen = gaussian_filter(density, width) + haze
    return as_bytes(seen / (np.quantile(seen, 0.9995) + 1e-9))
