"""Drawn scenes that have no hard edges, so that their softness is never a fault. See `scenes`."""

import numpy as np
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter

from icrestore.training.scenes import Rng, Scene, as_bytes, field
from icrestore.training.synthetic import FINE, SIZE, curve, dark_field, log_uniform


def cells(rng: Rng, photo: np.ndarray) -> np.ndarray:
    """Stained nuclei, cytoplasm and membranes, through a microscope's own slight blur."""
    width = rng.uniform(8, 35)
    body, stains = field(rng, width), []
    for _ in range(3):
        edge = body - rng.uniform(0, 1.2)
        stain = np.exp(-((edge * width / 1.5) ** 2)) if rng.random() < 0.25 else 1.0 * (edge > 0)
        stain = stain * np.exp(rng.uniform(0, 0.5) * field(rng, rng.uniform(2, 10)))
        spots = (rng.random(body.shape) < rng.choice([0, 0.002, 0.02])) * rng.uniform(1, 8)
        stains.append(stain * rng.uniform(0.1, 0.6) + spots * (edge > rng.choice([-9, -0.5])))
    softness = rng.uniform(0.5, 1.8)
    return as_bytes(
        gaussian_filter(np.dstack(stains), (softness, softness, 0)) + rng.uniform(0, 0.1)
    )


def sky(rng: Rng, photo: np.ndarray) -> np.ndarray:
    """Stars over decades of flux, before a faint nebula."""
    count, seeing = int(10 * 200 ** rng.random()), 0.4 * 6 ** rng.random()
    stars = np.zeros((SIZE, SIZE))
    stars[*rng.integers(SIZE, size=(2, count))] = rng.random(count) ** -rng.uniform(0.6, 1.3)
    seen = gaussian_filter(stars, seeing) + rng.uniform(0, 0.5) * gaussian_filter(
        stars, 2.5 * seeing
    )
    nebula = np.exp(sum(field(rng, width) * width / 80 for width in (60, 25, 10, 5)))
    scene = seen * seeing**2 * rng.uniform(0.05, 1) + nebula * rng.choice([0, 0.02, 0.1])
    return as_bytes(scene[..., None] * rng.uniform(0.6, 1, 3) + rng.uniform(0, 0.1))


def gradient(rng: Rng, photo: np.ndarray) -> np.ndarray:
    width = 20 * 10 ** rng.random()
    return as_bytes(0.5 + rng.uniform(0.02, 0.3) * np.dstack([field(rng, width) for _ in range(3)]))


def _stained(rng: Rng, density: np.ndarray) -> np.ndarray:
    """Glowing on a dark ground, or absorbing on a light one."""
    density = density / (density.max() + 1e-9) * np.exp(rng.uniform(0, 0.2) * field(rng, 40))
    density = density + rng.choice([0, 0.03]) * np.exp(field(rng, rng.uniform(15, 80)) / 2)
    tint = rng.uniform(0.3, 1, 3) if rng.random() < 0.4 else np.ones(3)
    seen = density[..., None] * tint * log_uniform(rng, 0.6, 3)
    return as_bytes(seen + rng.uniform(0, 0.2) if rng.random() < 0.5 else 0.95 * np.exp(-2 * seen))


def gel(rng: Rng, photo: np.ndarray) -> np.ndarray:
    """Lanes of bands that have diffused, as on a gel or a blot."""
    pitch, (rows, columns) = rng.uniform(18, 70), np.indices((SIZE, SIZE))
    lane, across = np.divmod(columns / pitch + rng.random(), 1)
    shape = SIZE, int(lane.max()) + 1
    bands = (rng.random(shape) < log_uniform(rng, 0.01, 0.06)) * rng.lognormal(0, 0.6, shape)
    bands += rng.choice([0, 1]) * bands[:, :1] * rng.random(shape[1])  # the same in every lane
    bent = rows + rng.choice([0, rng.normal(0, 12)]) * (across - 0.5) ** 2
    density = bands[bent.astype(int) % SIZE, lane.astype(int)] * (across < rng.uniform(0.6, 0.85))
    return _stained(rng, gaussian_filter(density, rng.uniform(1.2, 3.5) * rng.uniform(0.8, 1.4, 2)))


def filaments(rng: Rng, photo: np.ndarray) -> np.ndarray:
    """Fibres that cross, and so add up, unlike the lines of a drawing."""
    density = np.zeros((SIZE, SIZE), np.float32)
    for _ in range(int(log_uniform(rng, 3, 14))):
        canvas = Image.new("F", (SIZE, SIZE))
        for _ in range(rng.integers(1, 7)):
            path = [(x / FINE, y / FINE) for x, y in curve(rng, FINE * rng.uniform(60, 400))]
            ImageDraw.Draw(canvas).line(path, rng.uniform(0.2, 1))
        density += np.asarray(canvas)
    return _stained(rng, gaussian_filter(density, rng.uniform(0.9, 2.6)))


def blobs(rng: Rng, photo: np.ndarray) -> np.ndarray:
    """Spots, colonies or lights out of focus, from peaked to flat-topped."""
    rows, columns = np.indices((SIZE, SIZE), np.float32)
    size, flatness, density = log_uniform(rng, 2.5, 20), log_uniform(rng, 1, 3), 0 * rows
    for down, across in rng.uniform(0, SIZE, (int(log_uniform(rng, 60, 300) / size), 2)):
        height, width = size * rng.lognormal(0, 0.25, 2).astype(np.float32)
        distance = ((rows - down) / height) ** 2 + ((columns - across) / width) ** 2
        density += rng.uniform(0.2, 1) * np.exp(-(distance.clip(0, 9) ** flatness))
    return _stained(rng, gaussian_filter(density, rng.uniform(0.5, 2)))


def rounds(rng: Rng, photo: np.ndarray) -> np.ndarray:
    """Nuclei, beads, yeast or droplets: round things that lie apart, or just touch."""
    radius, canvas = log_uniform(rng, 1.5, 24), Image.new("F", (SIZE * FINE,) * 2)
    pen, placed = ImageDraw.Draw(canvas), np.full(1, np.inf + 0j)
    spacing, variety, rim = radius * rng.uniform(1.8, 3.5), rng.uniform(0, 0.25), rng.random() < 0.2
    for centre in rng.uniform(
        0, SIZE, (int(log_uniform(rng, 0.1, 3) * (SIZE / spacing) ** 2) + 3, 2)
    ):
        if np.abs(placed - complex(*centre)).min() > spacing:
            placed = np.append(placed, complex(*centre))
            half, shade = radius * rng.lognormal(0, variety, 2), rng.lognormal(0, 2 * variety)
            box = (FINE * np.concatenate([centre - half, centre + half])).tolist()
            pen.ellipse(box, shade * (0.3 if rim else 1), shade, FINE)
    density = np.asarray(canvas.reduce(FINE)) * np.exp(rng.choice([0, 0.15]) * field(rng, 3))
    return _stained(rng, gaussian_filter(density, log_uniform(rng, 0.5, 2)))


def heat_map(rng: Rng, photo: np.ndarray) -> np.ndarray:
    """A smooth field in false colours."""
    values = gaussian_filter(field(rng, log_uniform(rng, 9, 50)), 1.5)
    stops = np.linspace(values.min(), values.max(), rng.integers(2, 7))
    return as_bytes(np.dstack([np.interp(values, stops, rng.random(len(stops))) for _ in "rgb"]))


# How often each is drawn.
SOFT: dict[Scene, float] = {cells: 3, sky: 3, dark_field: 2, gradient: 0.6}
SOFT |= {gel: 1.6, filaments: 1.4, blobs: 1, heat_map: 0.5}
