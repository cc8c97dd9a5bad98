"""Continues a widefield PSF's cones of light beyond its last planes.

Defocus spreads a point's light but loses none, so it reaches every plane of a stack. A PSF that
ends sooner says that it stops, and a solver then piles light up on the planes that can still reach
the stack's faces.
"""

import math

import numpy as np
from scipy import ndimage

from icrestore.limits import MAX_PSF_RADIUS
from icrestore.psf import resampling

# An end plane's light over the brightest plane's. It is near 1 for a whole widefield PSF, less if
# that is cropped at the sides, and a few hundredths under a pinhole.
STILL_LIT = 0.2
PADDING = 1e-3  # under that share, an end plane was only added to centre the PSF
AVERAGED = 3  # planes at each end, whose diffraction rings and noise then partly cancel
FURTHEST = 4  # times the PSF's own depth: beyond that, its light is as good as a background
FEWEST = 3  # planes on each side of the focus, without which there is no cone to continue


def _cone(planes: np.ndarray, distances: range, shape: tuple[int, ...]) -> np.ndarray:
    """The planes at those distances from the focus, which is the first of `planes`. Far from it,
    a plane is an enlarged copy of a nearer one."""
    last = len(planes) - 1
    sources = range(max(last - AVERAGED + 1, math.ceil(last * 2 / 3)), last + 1)
    offsets = np.indices(shape) - np.reshape(shape, (2, 1, 1)) // 2
    centre = np.reshape(planes.shape[1:], (2, 1, 1)) // 2

    def enlarged(source: int, distance: int) -> np.ndarray:
        ratio = source / distance
        places = centre + ratio * offsets
        seen = ndimage.map_coordinates(planes[source], places, order=1, mode="grid-constant")
        return ratio**2 * seen

    cone = [
        np.mean([enlarged(source, distance) for source in sources], 0) for distance in distances
    ]
    return np.reshape(cone, (-1, *shape)).clip(0)


def continued(kernel: np.ndarray, depth: int) -> np.ndarray | None:
    """A (plane, row, column) PSF, out to where it spans a stack of that `depth` from either face.
    Its own values are kept, so its sum grows. None if it has no light left to continue, or is deep
    enough already."""
    middle, light = len(kernel) // 2, kernel.sum((1, 2))
    first, last = np.flatnonzero(light > PADDING * light.max())[[0, -1]]
    reach = min(middle - first, last - middle)
    radius = min(depth - 1, FURTHEST * reach)
    if reach < FEWEST or radius <= reach or light[[first, last]].min() < STILL_LIT * light.max():
        return None
    radius = max(radius, middle - first, last - middle)
    kernel, middle = kernel[first : last + 1], middle - first
    sides = kernel[middle::-1], kernel[middle:]
    radii = (
        max(n // 2, min(math.ceil(n // 2 * radius / reach), MAX_PSF_RADIUS[1]))
        for n in kernel.shape[1:]
    )
    own = resampling.padded(kernel, (len(kernel), *(2 * r + 1 for r in radii)))
    before, after = (_cone(side, range(len(side), radius + 1), own.shape[1:]) for side in sides)
    return np.concatenate([before[::-1], own, after])
