"""Specimens for measuring 3-D restoration. The training draws none of them."""

import numpy as np
from scipy import ndimage

VOXEL = (0.25, 0.1, 0.1)  # micrometres
KINDS = ("filaments", "vesicles", "spots", "all three")


def _filaments(rng: np.random.Generator, size: np.ndarray) -> np.ndarray:
    """Places along cubic Bezier curves, in micrometres."""
    curves = []
    for _ in range(round(size.prod() / 45) + 3):
        controls = rng.uniform(0, size) + rng.normal(0, (1.0, 3.5, 3.5), (4, 3))
        length = np.linalg.norm(np.diff(controls, axis=0), axis=1).sum()
        t = np.linspace(0, 1, round(length / 0.02))[:, None]
        weights = np.hstack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3])
        curves.append(weights @ controls)
    return np.vstack(curves)


def _vesicles(rng: np.random.Generator, size: np.ndarray) -> np.ndarray:
    """Places on spheres, by Fibonacci's lattice."""
    spheres = []
    for _ in range(round(size.prod() / 40) + 3):
        radius = rng.uniform(0.25, 0.9)
        i = np.arange(count := round(2500 * radius**2)) + 0.5
        height, turn = 1 - 2 * i / count, np.pi * (1 + 5**0.5) * i
        ring = np.sqrt(1 - height**2)
        around = np.stack([height, ring * np.cos(turn), ring * np.sin(turn)], 1)
        spheres.append(rng.uniform(0, size) + radius * around)
    return np.vstack(spheres)


def _spots(rng: np.random.Generator, size: np.ndarray) -> np.ndarray:
    places = rng.uniform(0, size, (round(size.prod() / 8) + 5, 3))
    return places.repeat(rng.integers(60, 240, len(places)), 0)


def cell(shape: tuple[int, int, int], rng: np.random.Generator) -> np.ndarray:
    """Two stains of a flat cell, as (channel, depth, row, column): filaments round a nucleus, and
    the nucleus's envelope with vesicles and spots."""
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    outline = 0.85 + 0.1 * np.sin(3 * np.arctan2(y, x) + 1)
    body = (12 * (1 - np.hypot(np.hypot(x, y) / outline, z / 0.7))).clip(0, 1)
    nucleus = np.hypot(np.hypot((x + 0.1) / 0.36, (y - 0.05) / 0.28), z / 0.5)
    cytoplasm, envelope = body * (nucleus > 1.05), np.exp(-(((nucleus - 1) / 0.04) ** 2))
    fibres = sum(specimen("filaments", shape, rng) for _ in range(5))
    organelles = 3 * specimen("vesicles", shape, rng) / 10 + specimen("spots", shape, rng)
    return np.stack([fibres * cytoplasm, organelles * cytoplasm + 0.12 * envelope])


def specimen(kind: str, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Fluorophores are counted in each voxel, and spread a little, over a faint background."""
    size, draw = np.multiply(shape, VOXEL), dict(zip(KINDS, (_filaments, _vesicles, _spots)))  # noqa: B905
    places = np.vstack([one(rng, size) for name, one in draw.items() if kind in (name, KINDS[-1])])
    counts, _ = np.histogramdd(places, shape, [(0, side) for side in size])
    light = ndimage.gaussian_filter(counts, (0.6, 0.9, 0.9))
    return (light / light.max() + 0.002).astype(np.float32)
