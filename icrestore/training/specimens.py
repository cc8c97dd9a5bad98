"""Drawn fluorescent specimens. Each is a sum of a few layers, on a periodic grid."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft, ndimage, spatial

from icrestore.training.synthetic import log_uniform

SHAPE = (48, 96, 96)
Rng = np.random.Generator


def _field(rng: Rng, width: float, aspect: float) -> np.ndarray:
    """Smooth Gaussian noise of unit variance. `aspect` is a voxel's depth over its width."""
    white = fft.rfftn(rng.standard_normal(SHAPE, np.float32))
    smooth = ndimage.fourier_gaussian(white, (width / aspect, width, width), SHAPE[-1])
    field = fft.irfftn(smooth, SHAPE)
    return (field - field.mean()) / field.std()


def _splat(places: np.ndarray, light: np.ndarray) -> np.ndarray:
    """Shares each point's light among the eight voxels around it."""
    volume, corner = np.zeros(SHAPE, np.float32), np.floor(places)
    for step in np.ndindex(2, 2, 2):
        shares = (1 - np.abs(places - corner - step)).prod(1)
        np.add.at(volume, tuple(((corner.astype(int) + step) % SHAPE).T), light * shares)
    return volume


def _points(rng: Rng, aspect: float) -> np.ndarray:
    count = round(log_uniform(rng, 15, 1500))
    places = rng.uniform(0, SHAPE, (count, 3))
    places = places.round() if rng.random() < 0.4 else places
    return _splat(places, rng.lognormal(0, rng.uniform(0.1, 1), count))


def _threads(rng: Rng, aspect: float) -> np.ndarray:
    """Persistent random walks, as microtubules, actin and neurites are."""
    count, steps = round(log_uniform(rng, 6, 120)), round(log_uniform(rng, 60, 500))
    turning, flat = log_uniform(rng, 0.008, 0.15), rng.choice([1, rng.uniform(0.1, 1)])
    bends = ndimage.gaussian_filter1d(rng.normal(size=(count, steps, 3)), rng.uniform(1, 12), 1)
    heading = (rng.normal(size=(count, 1, 3)) + turning * bends.cumsum(1)) * (flat, 1, 1)
    heading *= 0.5 / np.linalg.norm(heading, axis=2, keepdims=True) / (aspect, 1, 1)
    places = rng.uniform(0, SHAPE, (count, 1, 3)) + heading.cumsum(1)
    beaded = rng.lognormal(0, rng.choice([0, 0, 1]), (count, steps))
    light = rng.lognormal(0, rng.uniform(0, 0.6), (count, 1)) * beaded
    if rng.random() < 0.3:
        places = places.round()
    return _splat(places.reshape(-1, 3), light.ravel())


def _bodies(rng: Rng, aspect: float) -> np.ndarray:
    """Balls and shells, from vesicles to nuclei."""
    volume, size = np.zeros(SHAPE, np.float32), log_uniform(rng, 1.5, rng.choice([8, 24]))
    hollow, wall = rng.choice([0, 0.5, 1, 1]), log_uniform(rng, 0.4, 1.4)
    for _ in range(min(round(log_uniform(rng, 300, 5000) * aspect / size**2.3) + 1, 300)):
        radius, centre = size * rng.lognormal(0, 0.25), rng.uniform(0, SHAPE)
        stretch = rng.lognormal(0, rng.choice([0, 0.2]), 3) * (aspect, 1, 1)
        reach = np.minimum((radius + 4) / stretch, np.array(SHAPE) / 2 - 1)
        axes = [np.arange(int(c - r), int(c + r) + 1) for c, r in zip(centre, reach, strict=True)]
        offsets = np.ix_(*((a - c) * s for a, c, s in zip(axes, centre, stretch, strict=True)))
        beyond = np.sqrt(sum(offset**2 for offset in offsets)) - radius
        inside = (0.5 - beyond).clip(0, 1)
        body = np.exp(-((beyond / wall) ** 2) / 2) if rng.random() < hollow else inside
        where = np.ix_(*(a % n for a, n in zip(axes, SHAPE, strict=True)))
        volume[where] += rng.lognormal(0, 0.4) * body
    if rng.random() < (0.8 if size > 7 else 0.15):
        volume *= np.exp(rng.uniform(0.1, 0.6) * _field(rng, rng.uniform(0.8, 4), aspect))
    return volume


def _sheets(rng: Rng, aspect: float) -> np.ndarray:
    """Membranes, and the tubes where two of them would cross."""
    width = rng.uniform(3, 12)
    distance = (_field(rng, width, aspect) - rng.uniform(0, 1.8)) ** 2
    if rng.random() < 0.4:
        distance += _field(rng, width, aspect) ** 2
    patchy = (2 * (_field(rng, 10, aspect) - rng.uniform(-1.5, 1))).clip(0, 1)
    return np.exp(-distance * (width / rng.uniform(0.8, 2)) ** 2) * patchy


def _walls(rng: Rng, aspect: float) -> np.ndarray:
    """A tissue's cell walls, on a Voronoi diagram."""
    box = np.array(SHAPE) * (aspect, 1, 1)
    tree = spatial.KDTree(rng.uniform(0, box, (rng.integers(10, 80), 3)), boxsize=box)
    nearest, _ = tree.query(np.indices(SHAPE).reshape(3, -1).T * (aspect, 1, 1), 2)
    walls = np.exp(-((np.diff(nearest) / rng.uniform(1.2, 3)) ** 2)).reshape(SHAPE)
    return walls * np.exp(0.4 * _field(rng, rng.uniform(2, 8), aspect))


def _clouds(rng: Rng, aspect: float) -> np.ndarray:
    """Cytoplasm and chromatin: texture on several scales, with or without an outline."""
    texture = sum(rng.uniform(0, 0.5) * _field(rng, width, aspect) for width in (1.2, 3, 8))
    outline = log_uniform(rng, 1, 20) * (
        _field(rng, rng.uniform(4, 14), aspect) - rng.uniform(-1, 1.5)
    )
    return np.exp(texture) * outline.clip(0, 1)


def _from_stack(rng: Rng, stack: np.ndarray) -> np.ndarray:
    """A real stack, reduced to hide its own noise and blur, and without its background."""
    step = rng.integers(1, 4)
    small = ndimage.gaussian_filter(stack.astype(np.float32), (0.5, 0.8, 0.8))[:, ::step, ::step]
    tiled = np.pad(small, [(0, n) for n in SHAPE], "symmetric")
    crop = tiled[
        *(slice(i := rng.integers(n), i + s) for n, s in zip(small.shape, SHAPE, strict=True))
    ]
    return (crop - np.quantile(crop, rng.uniform(0.1, 0.7))).clip(0) ** rng.uniform(1, 2)


KINDS: list[Callable[[Rng, float], np.ndarray]] = [
    *[_points, _threads, _bodies] * 4,
    *(_threads, _bodies, _sheets, _sheets, _walls, *[_clouds] * 4),
]


def layer(rng: Rng, stacks: Sequence[np.ndarray] = ()) -> np.ndarray:
    """One kind of structure, scaled so that it would show about as brightly as any other."""
    aspect = log_uniform(rng, 1, 4.5)
    if stacks and rng.random() < 0.1:
        light = _from_stack(rng, stacks[int(rng.integers(len(stacks)))])
    else:
        kind = KINDS[rng.integers(len(KINDS))]
        width = rng.uniform(0.5, 1.3) if kind in (_points, _threads) else rng.uniform(0, 0.9)
        depth = width * rng.uniform(1 / aspect, 1)
        light = ndimage.gaussian_filter(kind(rng, aspect), (depth, width, width), mode="wrap")
    shown = ndimage.uniform_filter(light, 5, mode="wrap").max()
    return (light / max(shown, 1e-12)).astype(np.float32)


def specimen(rng: Rng, layers: Sequence[np.ndarray]) -> np.ndarray:
    total = np.zeros(SHAPE, np.float32)
    for _ in range(rng.choice([1, 2, 3, 4], p=[0.25, 0.3, 0.3, 0.15])):
        light = layers[int(rng.integers(len(layers)))]
        light = light.swapaxes(1, 2) if rng.random() < 0.5 else light
        light = np.flip(light, tuple(np.flatnonzero(rng.random(3) < 0.5)))
        brightness = rng.lognormal(0, 2 if rng.random() < 0.15 else 0.6)
        total += brightness * np.roll(light, rng.integers(SHAPE), (0, 1, 2))
    return total
