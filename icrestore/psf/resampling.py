"""Moves a kernel to another grid. Its centre is index size // 2, before and after."""

import math
from collections.abc import Sequence

import numpy as np

from icrestore.limits import check_size

LOST = 1e-4  # of the light, which may be cut off so that a moved kernel keeps its size


def padded(kernel: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    before = [new // 2 - old // 2 for old, new in zip(kernel.shape, shape, strict=True)]
    sides = zip(before, kernel.shape, shape, strict=True)
    return np.pad(kernel, [(first, new - old - first) for first, old, new in sides])


def middle(kernel: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    starts = [old // 2 - new // 2 for old, new in zip(kernel.shape, shape, strict=True)]
    return kernel[*(slice(start, start + n) for start, n in zip(starts, shape, strict=True))]


def trimmed(kernel: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Cut to that shape, unless that would lose light."""
    cut = middle(kernel, shape)
    return cut if cut.sum() >= (1 - LOST) * kernel.sum() else kernel


def cropped(kernel: np.ndarray, share: float) -> np.ndarray:
    """A kernel of odd sides, without the ends of each axis that hold that share of its light."""
    shape = []
    for axis, n in enumerate(kernel.shape):
        sums = np.moveaxis(kernel, axis, 0).reshape(n, -1).sum(1)
        outside = (sums + sums[::-1])[: n // 2].cumsum()
        shape.append(n - 2 * int((outside <= share * sums.sum()).sum()))
    return middle(kernel, shape)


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
    """With the point at `offset` as its centre. It grows, so as to lose no light."""
    shape = [n + 2 * math.ceil(abs(step)) for n, step in zip(kernel.shape, offset, strict=True)]
    if all(step == round(step) for step in offset):
        return np.roll(padded(kernel, shape), [-round(step) for step in offset], range(len(shape)))
    return _rebinned(kernel, [_edges(n) + step for n, step in zip(shape, offset, strict=True)])


def zoomed(kernel: np.ndarray, zoom: Sequence[float]) -> np.ndarray:
    """With `zoom` new pixels for each old one, along each axis."""
    radii = [(n // 2 + 0.5) * factor for n, factor in zip(kernel.shape, zoom, strict=True)]
    shape = [2 * math.ceil(radius - 0.5) + 1 for radius in radii]
    check_size(shape, "ZYX"[-len(shape) :], as_kernel=True)
    return _rebinned(kernel, [_edges(n) / factor for n, factor in zip(shape, zoom, strict=True)])
