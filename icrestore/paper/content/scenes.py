"""What instruments record, without their noise: label images, cells, stars and lamps."""

import numpy as np
from scipy import ndimage, spatial

from icrestore.paper.content.canvas import Shape, coordinates, field, grey, linear, rgb, stored
from icrestore.paper.content.photographs import sample_crop


def _territories(
    rng: np.random.Generator, shape: Shape, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Wavy Voronoi cells: each pixel's cell, and its distances from that cell's seed and wall."""
    warped = coordinates(shape) + 2.5 * np.stack([field(rng, shape, 9) for _ in range(2)])
    seeds = rng.random((count, 2)) * shape
    distances, owners = spatial.KDTree(seeds).query(np.moveaxis(warped, 0, -1), k=2)
    apart = np.linalg.norm(seeds[owners[..., 0]] - seeds[owners[..., 1]], axis=-1)
    from_wall = (distances[..., 1] ** 2 - distances[..., 0] ** 2) / (2 * apart)
    return owners[..., 0], distances[..., 0], from_wall


def labels(rng: np.random.Generator, shape: Shape, number: int) -> np.ndarray:
    """A segmentation, as object numbers in 16 or 8 bits, in false colour, or as a mask."""
    count = int(rng.integers(15, 90))
    owner, from_seed, from_wall = _territories(rng, shape, count)
    objects = owner + 1
    if number % 3 or number % 4 == 3:
        objects *= (from_seed < rng.uniform(7, 18, count)[owner]) & (from_wall > 1)
    match number % 4:
        case 0:
            return objects.astype(np.uint16)
        case 1:
            return objects.astype(np.uint8)
        case 2:
            palette = np.vstack([[0, 0, 0], rng.integers(40, 256, (count, 3))])
            return palette[objects].astype(np.uint8)
        case _:
            return (255 * (objects > 0)).astype(np.uint8)


def cells(rng: np.random.Generator, shape: Shape, number: int) -> np.ndarray:
    """Fluorescent nuclei, membranes or vesicles: one stain, or several as colours."""
    count = int(rng.integers(12, 40))
    owner, from_seed, from_wall = _territories(rng, shape, count)
    brightness = rng.uniform(0.25, 1, count)[owner]
    inside = (from_seed < rng.uniform(7, 13, count)[owner]) & (from_wall > 2)
    nuclei = inside * brightness * np.exp(0.2 * field(rng, shape, 1.5))
    membranes = np.exp(-(from_wall**2) + 0.3 * field(rng, shape, 8))
    vesicles = (rng.random(shape) < 0.006) * rng.uniform(0.3, 1, shape) * ~inside
    vesicles = vesicles + 0.02 * brightness * (from_wall > 1.5)
    stains = ndimage.gaussian_filter(np.stack([vesicles, membranes, nuclei], -1), (0.7, 0.7, 0))
    stains /= stains.max((0, 1))
    match number % 4:
        case 0:  # a 12-bit camera with an offset
            return stored(100 + 3500 * stains[..., number % 3], np.uint16)
        case 1:  # the later ones have a dim channel and an empty one
            return stored(255 * stains * ((1, 1, 1) if number < 4 else (0, 0.1, 1)), np.uint8)
        case 2:
            return stored(230 * stains[..., number % 3], np.uint8)
        case _:
            return stored(800 * stains[..., number % 3], np.float32)


def sky(rng: np.random.Generator, shape: Shape, number: int) -> np.ndarray:
    """Stars over four decades of flux, on a sloping background, with a galaxy or a nebula."""
    row, column = coordinates(shape)
    counts = 200 + 20 * row / shape[0]
    if number % 3 == 1:
        counts += 25 * np.exp(0.7 * field(rng, shape, 18) + 0.15 * field(rng, shape, 3))
    elif number % 3 == 2:
        down, across = row - 0.45 * shape[0], column - 0.55 * shape[1]
        counts += 900 * np.exp(-np.hypot(down + 0.5 * across, 0.5 * across) / 8)
    sigma, stars = rng.uniform(0.7, 1.1), int(rng.integers(40, 300))
    peaks = 20 * 1e4 ** (np.linspace(0, 1, stars) ** 4)  # many faint, few bright
    profiles = [
        np.exp(-((np.arange(side) - rng.uniform(0, side, (stars, 1))) ** 2) / (2 * sigma**2))
        for side in shape
    ]
    counts += (profiles[0].T * peaks) @ profiles[1]
    match number % 4:
        case 0 | 2:
            return stored(counts * (1e-3 if number % 4 else 1), np.float32)
        case 1:  # the brightest cores saturate
            return stored(counts, np.uint16)
        case _:  # stretched for display
            return stored(40 * np.arcsinh((counts - 185) / 30), np.uint8)


def lamps(rng: np.random.Generator, shape: Shape, number: int) -> np.ndarray:
    """A photograph in linear light, with small lamps 30 to 3000 times as bright as its white."""
    x = linear(rgb(sample_crop(rng, shape, number)))
    row, column = coordinates(shape)
    for _ in range(1 + number % 3):
        top, left = rng.uniform(0.15, 0.85, 2) * shape
        bulb = (rng.uniform(1.5, 3.5) - np.hypot(row - top, column - left) + 0.5).clip(0, 1)
        x += bulb[..., None] * 30 * 100 ** rng.random() * np.array([1, 0.85, 0.6])
    x = grey(x) if number % 2 else x
    if number % 4 == 2:  # 16 bits, exposed for the lamps but with the brightest saturating
        return stored(600 * x, np.uint16)
    return stored(x, np.float32)
