"""Moves a kernel to another grid. Its centre is index size // 2, before and after."""

import math
from collections.abc import Sequence

import numpy as np

from icrestore.limits import check_size


def padded(kernel: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    before = [new // 2 - old // 2 for old, new in zip(kernel.shape, shape, strict=True)]
    sides = zip(before, kernel.shape, shape, strict=True)
    return np.pad(kernel, [(first, new - old - first) for first, old, new in sides])


def _rebinned(kernel: np.ndarray, edges: Sequence[np.ndarray]) -> np.ndarray:
    """The light between new pixel edges, which are given for each axis in old pixels from the
    centre. Interpolating the running sum keeps the light of every feature, however fine."""
    from scipy.interpolate import CubicSpline  # noqa: PLC0415  SciPy is slow to import

    lowest = min(kernel.min(), 0)
    for axis, new in enumerate(edges):
        old = _edges(kernel.shape[axis])
        running = np.insert(kernel.cumsum(axis), 0, 0, axis)
        kernel = np.diff(CubicSpline(old, running, axis)(new.clip(old[0], old[-1])), axis=axis)
    return kernel.clip(min=lowest)  # a spline undershoots beside a sharp edge


def _edges(size: int) -> np.ndarray:
    return np.arange(size + 1) - size // 2 - 0.5


def recentred(kernel: np.ndarray, offset: Sequence[float]) -> np.ndarray:
    """With the point at `offset` (down, across) as its centre. It grows, so as to lose no light."""
    shape = [n + 2 * math.ceil(abs(step)) for n, step in zip(kernel.shape, offset, strict=True)]
    if all(step == round(step) for step in offset):
        return np.roll(padded(kernel, shape), [-round(step) for step in offset], (0, 1))
    return _rebinned(kernel, [_edges(n) + step for n, step in zip(shape, offset, strict=True)])


def zoomed(kernel: np.ndarray, zoom: Sequence[float]) -> np.ndarray:
    """With `zoom` (down, across) new pixels for each old one."""
    radii = [(n // 2 + 0.5) * factor for n, factor in zip(kernel.shape, zoom, strict=True)]
    shape = [2 * math.ceil(radius - 0.5) + 1 for radius in radii]
    check_size(shape, "YX", as_kernel=True)
    return _rebinned(kernel, [_edges(n) / factor for n, factor in zip(shape, zoom, strict=True)])
