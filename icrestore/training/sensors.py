"""What sensors and their software do to a (row, column, channel) picture of about 0 to 1.

Each noise gives the noisy picture, and the same picture as it would be without the noise.
"""

import io
from collections.abc import Callable

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter

from icrestore.training.synthetic import log_uniform

Rng = np.random.Generator
Pair = tuple[np.ndarray, np.ndarray]
Sensor = Callable[[Rng, np.ndarray], Pair]


def normal(rng: Rng, like: np.ndarray) -> np.ndarray:
    return rng.standard_normal(like.shape, np.float32)


def smoothed(x: np.ndarray, down: float, across: float | None = None) -> np.ndarray:
    return gaussian_filter(x, (down, down if across is None else across, 0), truncate=3)


def _strength(rng: Rng) -> float:
    return log_uniform(rng, 0.9, 70) / 255


def _deviation(rng: Rng, x: np.ndarray, sigma: float) -> np.ndarray | float:
    """Uniform, or rising with brightness as photon noise does."""
    share = rng.choice([0, rng.uniform(0.5, 1)])
    return sigma * np.sqrt(1 - share + share * x.clip(0) / max(x.mean(), 0.01)) if share else sigma


def white(rng: Rng, x: np.ndarray) -> Pair:
    unit = normal(rng, x)
    if rng.random() < 0.3:
        share = rng.uniform(0.2, 1)
        unit = unit * (1 - share) ** 0.5 + rng.laplace(0, (share / 2) ** 0.5, x.shape)
    if rng.random() < 0.15:
        unit = unit * rng.lognormal(0, 0.3, x.shape[2])
    elif rng.random() < 0.05:  # film grain, or noise that was added to luma alone
        unit = unit[..., :1]
    return x + _strength(rng) * unit, x


def photons(rng: Rng, x: np.ndarray) -> Pair:
    count = log_uniform(rng, 0.7, 3000)
    read = log_uniform(rng, 0.1, 4) if rng.random() < 0.7 else 0
    seen = rng.poisson(x.clip(0) * count).astype(np.float32)
    if rng.random() < 0.2:  # a photomultiplier, whose gain is itself random
        seen = seen + rng.uniform(0.2, 0.6) * np.sqrt(seen) * normal(rng, x)
    return (seen + read * min(count / 8, 1) * normal(rng, x)) / count, x


def correlated(rng: Rng, x: np.ndarray) -> Pair:
    """As from scanning, resampling or a sensor's read-out, with stripes at times."""
    widths = np.full(2, log_uniform(rng, 0.4, 1.1))
    if rng.random() < 0.55:
        widths[rng.integers(2)] *= rng.choice([0, rng.random()])
    unit = smoothed(normal(rng, x), *widths)
    unit = unit / unit.std() + rng.choice([0, rng.uniform(0, 0.6)]) * normal(rng, x)
    if rng.random() < 0.1:
        unit = unit + rng.uniform(0, 0.4) * normal(rng, x[:1] if rng.random() < 0.5 else x[:, :1])
    return x + _deviation(rng, x, log_uniform(rng, 1.8, 40) / 255) * unit / unit.std(), x


def speckle(rng: Rng, x: np.ndarray) -> Pair:
    looks = log_uniform(rng, 1, 60)
    floor = rng.choice([0, log_uniform(rng, 0.002, 0.1) * x.mean() / looks**0.5])
    return x * rng.gamma(looks, 1 / looks, x.shape) + floor * normal(rng, x), x


def impulses(rng: Rng, x: np.ndarray) -> Pair:
    """The impulses are in both pictures, so that their difference is the Gaussian part alone."""
    shape = x.shape if rng.random() < 0.7 else (*x.shape[:2], 1)
    fixed = rng.random() < 0.55
    dense = rng.uniform(0.3, 0.8 if fixed else 0.55)
    rate = dense if rng.random() < 0.25 else log_uniform(rng, 0.006, 0.4)
    hit, values = rng.random(shape) < rate, rng.random(shape)
    if fixed:
        values = values < rng.choice([0.5, 0.5, 0.5, rng.random()])
    y = x + log_uniform(rng, 0.3, 25) / 255 * normal(rng, x)
    return np.where(hit, values, y), np.where(hit, values, x)


def resized(x: np.ndarray, side: int, how: Image.Resampling) -> np.ndarray:
    planes = (Image.fromarray(plane) for plane in x.astype(np.float32).transpose(2, 0, 1))
    return np.dstack([np.asarray(plane.resize((side, side), how)) for plane in planes])


def compressed(rng: Rng, x: np.ndarray, quality: int) -> np.ndarray:
    stream, pixels = io.BytesIO(), (255 * x).round().clip(0, 255).astype(np.uint8)
    subsampling = int(rng.choice([0, 1, 2, 2]))
    Image.fromarray(pixels.squeeze()).save(stream, "jpeg", quality=quality, subsampling=subsampling)
    return np.asarray(Image.open(stream), np.float32).reshape(x.shape) / 255
