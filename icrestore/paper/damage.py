"""Noises and blurs for `safety`. They share no sampler with the engine, which they are to test.

Each takes a generator and a clean picture of any type, and returns the truth to score against and
the degraded picture. The truth is the clean picture, unless the function says otherwise.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage, signal

from icrestore.paper.content.canvas import compressed, stored
from icrestore.paper.scoring import bulk_range
from icrestore.psf import shapes

Pair = tuple[np.ndarray, np.ndarray]
Damage = Callable[[np.random.Generator, np.ndarray], Pair]


def _span(x: np.ndarray) -> float:
    low, high = bulk_range(x)
    return high - low


def _normal(rng: np.random.Generator, x: np.ndarray, sigma: float) -> np.ndarray:
    """Here and below, `sigma` is a share of the bulk range."""
    return rng.normal(0, sigma * _span(x), x.shape)


def gaussian(rng: np.random.Generator, x: np.ndarray, sigma: float) -> Pair:
    return x, stored(x + _normal(rng, x, sigma), x.dtype)


def laplace_gaussian(rng: np.random.Generator, x: np.ndarray) -> Pair:
    laplace = rng.laplace(0, 0.03 * _span(x), x.shape)
    return x, stored(x + laplace + _normal(rng, x, 0.02), x.dtype)


def poisson_gaussian(rng: np.random.Generator, x: np.ndarray) -> Pair:
    """100 photons at the top of the bulk range."""
    gain = bulk_range(x)[1] / 100
    return x, stored(gain * rng.poisson(x / gain) + _normal(rng, x, 0.01), x.dtype)


def few_photons(rng: np.random.Generator, x: np.ndarray) -> Pair:
    """Bare 16-bit counts, 3 at the top of the bulk range. The truth is their expectation."""
    expected = (x * (3 / bulk_range(x)[1])).clip(0, 60000).astype(np.float32)
    return expected, stored(rng.poisson(expected), np.uint16)


def correlated(rng: np.random.Generator, x: np.ndarray) -> Pair:
    grain = ndimage.gaussian_filter(rng.normal(size=x.shape), 0.8, axes=(0, 1))
    return x, stored(x + grain / grain.std() * 0.05 * _span(x), x.dtype)


def impulses(
    rng: np.random.Generator, x: np.ndarray, rate: float, random: bool, sigma: float = 0.01
) -> Pair:
    """Replaces values by black and white, or by any between: for 8 bits 0 and 255, else the ends
    of the bulk range. `sigma` is a share of that range."""
    black, white = (0, 255) if x.dtype == np.uint8 else bulk_range(x)
    level = rng.random(x.shape) if random else rng.integers(2, size=x.shape)
    noisy = x + rng.normal(0, sigma * (white - black), x.shape)
    replaced = np.where(rng.random(x.shape) < rate, black + level * (white - black), noisy)
    return x, stored(replaced, x.dtype)


def speckle(rng: np.random.Generator, x: np.ndarray) -> Pair:
    looks = 16
    return x, stored(x * rng.gamma(looks, 1 / looks, x.shape) + _normal(rng, x, 0.01), x.dtype)


def noise_then_jpeg(rng: np.random.Generator, x: np.ndarray) -> Pair:
    """JPEG holds 8 bits, so another type is first exported to them, and that is the truth."""
    if x.dtype != np.uint8:
        x = stored(x * (255 / bulk_range(x)[1]), np.uint8)
    return x, compressed(gaussian(rng, x, 0.05)[1], 75)


def _shake(rng: np.random.Generator) -> np.ndarray:
    """A hand's tremor, as three sinusoids on each axis, 7 to 15 pixels across."""
    time = np.linspace(0, 1, 400)[:, None, None]
    cycles, phase = rng.uniform(0.2, 1.6, (3, 2)), rng.random((3, 2))
    path = (np.sin(2 * np.pi * (cycles * time + phase)) / cycles).sum(1)
    path -= path.mean(0)
    return shapes.trace(path * rng.uniform(3.5, 7.5) / np.abs(path).max())


def blur(
    rng: np.random.Generator, x: np.ndarray, draw: Callable[[np.random.Generator], np.ndarray]
) -> Pair:
    """With slight noise. Both pictures lose a margin, so light from beyond the frame blurs in."""
    kernel = draw(rng)
    soft = signal.fftconvolve(
        x.astype(float), kernel[..., None] if x.ndim == 3 else kernel, "valid", axes=(0, 1)
    )
    top, left = (side // 2 for side in kernel.shape)
    x = x[top : top + soft.shape[0], left : left + soft.shape[1]]
    return x, stored(soft + _normal(rng, x, 0.01), x.dtype)


NOISES: dict[str, Damage] = {
    "weak Gaussian": partial(gaussian, sigma=0.02),
    "strong Gaussian": partial(gaussian, sigma=0.12),
    "Laplace-Gaussian": laplace_gaussian,
    "Poisson-Gaussian": poisson_gaussian,
    "few photons": few_photons,
    "correlated": correlated,
    "salt and pepper": partial(impulses, rate=0.05, random=False),
    "random impulses": partial(impulses, rate=0.1, random=True),
    "speckle": speckle,
    "noise then JPEG": noise_then_jpeg,
}
BLURS: dict[str, Damage] = {
    "shake": partial(blur, draw=_shake),
    "line": partial(blur, draw=lambda rng: shapes.motion(rng.uniform(5, 15), rng.uniform(0, 180))),
    "disk": partial(blur, draw=lambda rng: shapes.disk(rng.uniform(1.5, 4.5))),
    "Gaussian": partial(blur, draw=lambda rng: shapes.gaussian(rng.uniform(0.8, 2))),
}
