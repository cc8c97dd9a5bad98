"""Blur kernels drawn from a formula. Each is centred on index size // 2 and sums to 1."""

import math

import numpy as np
import scipy
from scipy.ndimage import gaussian_filter


def _grid(radius: int, samples: int = 1) -> np.ndarray:
    side = (2 * radius + 1) * samples
    return (np.mgrid[:side, :side] + 0.5) / samples - radius - 0.5


def gaussian(sigma: float, radius: int | None = None) -> np.ndarray:
    squared = (_grid(math.ceil(4 * sigma) if radius is None else radius) ** 2).sum(0)
    kernel = np.exp(-squared / (2 * max(sigma, 1e-3) ** 2))
    return kernel / kernel.sum()


def disk(radius: float) -> np.ndarray:
    """Defocus: each pixel holds the share of it that the disk covers."""
    half, samples = math.ceil(radius - 0.5), 9 if radius < 50 else 1
    side = 2 * half + 1
    inside = np.hypot(*_grid(half, samples)) <= radius
    kernel = inside.reshape(side, samples, side, samples).sum((1, 3))
    return kernel / kernel.sum()


def trace(path: np.ndarray) -> np.ndarray:
    """The exposure along a path of (row, column) offsets, equally spaced in time."""
    radius = math.ceil(np.abs(path).max() - 1e-9)
    kernel = np.zeros((2 * radius + 2,) * 2)
    shifted = (path + radius).clip(0, 2 * radius)
    corner = shifted.astype(int)
    for step in np.ndindex(2, 2):
        share = (1 - np.abs(shifted - corner - step)).prod(1)
        np.add.at(kernel, tuple((corner + step).T), share)
    return kernel[:-1, :-1] / kernel.sum()


def motion(length: float, degrees: float = 0) -> np.ndarray:
    """A straight smear over `length` pixels, anticlockwise from the horizontal."""
    along = np.linspace(-1, 1, 16 * math.ceil(length) + 1) * max(length - 1, 0) / 2
    angle = math.radians(degrees)
    return trace(np.outer(along, [-math.sin(angle), math.cos(angle)]))


def shake(rng: np.random.Generator, radius: float) -> np.ndarray:
    """Camera shake: a path with inertia and uneven speed, seen through a slightly soft lens."""
    velocity = np.cumsum(rng.normal(size=(200, 2)), 0) + rng.normal(size=2) * rng.uniform(1, 5)
    speed = np.exp(gaussian_filter(rng.normal(size=200), 15) * rng.uniform(2, 7))
    path = np.cumsum(velocity * (speed / np.hypot(*velocity.T))[:, None], 0)
    path -= path.mean(0)
    kernel = np.pad(trace(path * radius / np.abs(path).max()), 1)
    kernel = gaussian_filter(kernel, rng.uniform(0.1, 0.6), mode="constant")
    return kernel / kernel.sum()


def reduction(scale: int, sharpness: float = 0.5) -> np.ndarray:
    """The filter with which programs reduce a picture: Keys' cubic, `scale` times as wide.

    Downsampling keeps the first pixel of each block, so this is off centre by just enough to make
    that sample the block's middle. `sharpness` is minus Keys' parameter.
    """
    radius = math.ceil(2.5 * scale) - 1
    t = np.abs(np.arange(-radius, radius + 1) + (scale - 1) / 2) / scale
    near = (2 - sharpness) * t**3 - (3 - sharpness) * t**2 + 1
    taps = np.where(t < 1, near, -sharpness * (t - 1) * (t - 2).clip(max=0) ** 2)
    return np.outer(taps, taps) / taps.sum() ** 2


def enlarged(kernel: np.ndarray | None, scale: int) -> np.ndarray:
    """The blur on a grid `scale` times finer that looks like this one after a `reduction`."""
    if kernel is None:
        return reduction(scale)
    fine = np.zeros([(n - 1) * scale + 1 for n in kernel.shape])
    fine[::scale, ::scale] = kernel
    return scipy.signal.convolve2d(fine, reduction(scale, 0))
