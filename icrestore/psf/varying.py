"""Grids of kernels, for blur that changes across the frame.

A grid is (node row, node column, row, column). Its nodes are evenly spaced, from the picture's
first pixel to its last, and the blur between them is interpolated.
"""

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from icrestore.degradation import normalise_kernel
from icrestore.errors import IcrestoreError, SettingError
from icrestore.io import formats
from icrestore.layout import spaced
from icrestore.limits import MAX_GRID_NODES, MAX_KERNEL_SIDE

ROLL, GRID = "roll:", "grid:"
MOST_DEGREES = 20  # chosen: far past what a hand does, and what a grid can follow
# Pixels by which the ends of neighbouring nodes' kernels may differ. A blend is softer than the
# blur that it stands for, and at 2.5 the ringing from that cost 5 dB on simulated rolls.
NODE_STEP = 1.0
FURTHEST = 10  # frames, for the centre of a roll: more is likelier to be pixels
SHOWN = 7  # nodes a side, in a picture of a grid


def kind(kernel: object) -> str | None:
    """ROLL or GRID, if a `--kernel` names one."""
    if isinstance(kernel, list | tuple) and len(kernel) == 1:
        kernel = kernel[0]
    if not isinstance(kernel, str) or os.path.isfile(kernel):
        return None
    return next((prefix for prefix in (ROLL, GRID) if kernel.lower().startswith(prefix)), None)


def roll_of(name: str) -> tuple[float, float, float]:
    """Its degrees, and its centre as shares of the picture's width and height."""
    try:
        numbers = [float(part) for part in name[len(ROLL) :].split(",")]
    except ValueError:
        numbers = []
    if (
        len(numbers) not in (1, 3)
        or not 0 < numbers[0] <= MOST_DEGREES
        or not all(abs(share) <= FURTHEST for share in numbers[1:])
    ):
        raise SettingError(
            f"--kernel {name}: write it like {ROLL}3, with up to {MOST_DEGREES} degrees, or "
            f"{ROLL}3,0.5,0.5 with the centre as shares of the width and height"
        )
    degrees, across, down = (*numbers, 0.5, 0.5)[:3]
    return degrees, across, down


def grid(
    shape: Sequence[int], change: float, kernel_at: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """From the kernel at any (row, column). Its ends move by `change` pixels for each of those."""
    counts = [min(math.ceil(n * change / NODE_STEP) + 1, MAX_GRID_NODES) for n in shape]
    axes = [np.linspace(0, n - 1, count) for n, count in zip(shape, counts, strict=True)]
    each = [kernel_at(np.array([row, column])) for row in axes[0] for column in axes[1]]
    side = max(map(len, each))
    return np.reshape([np.pad(k, (side - len(k)) // 2) for k in each], (*counts, side, side))


def roll(degrees: float, across: float, down: float, shape: tuple[int, ...]) -> np.ndarray:
    """A camera that turns evenly about its axis, as seen from the middle of the exposure."""
    from icrestore.psf import shapes  # noqa: PLC0415  SciPy is slow to import

    angle, centre = math.radians(degrees), np.multiply((down, across), np.subtract(shape, 1))
    longest = angle * math.hypot(*np.maximum(np.abs(centre), np.abs(shape - centre)))
    if longest >= MAX_KERNEL_SIDE / 3:
        raise IcrestoreError(f"that roll smears by {longest:.0f} pixels: give fewer degrees")
    turns = np.exp(1j * angle * np.linspace(-0.5, 0.5, 8 * math.ceil(longest) + 9)) - 1

    def arc(place: np.ndarray) -> np.ndarray:
        path = complex(*(place - centre)) * turns
        return shapes.trace(np.stack([path.real, path.imag], 1))

    return grid(shape, angle / 2, arc)


def path_of(name: str) -> str:
    return os.path.expanduser(name[len(GRID) :])


def load(name: str) -> np.ndarray:
    try:
        if not formats.is_file(path := Path(path_of(name))):
            raise IcrestoreError(f"no such file: write it like {GRID}kernels.npy")
        kernels = np.load(path) if formats.identify(path) == "npy" else np.zeros(0)
        if kernels.ndim != 4 or not kernels.size or kernels.dtype.kind not in "biuf":
            raise IcrestoreError("give an NPY file of (node row, node column, row, column)")
        if max(kernels.shape[:2]) > MAX_GRID_NODES:
            raise IcrestoreError(f"it has over {MAX_GRID_NODES} nodes a side: put their axes first")
        if len(empty := np.argwhere(~kernels.any((2, 3)))):
            raise IcrestoreError(
                f"its kernel at node {tuple(empty[0].tolist())} is all zero: the axes should be "
                "(node row, node column, row, column)"
            )
        each = kernels.reshape(-1, *kernels.shape[2:])
        return np.reshape([*map(normalise_kernel, each)], kernels.shape)
    except (IcrestoreError, OSError, ValueError, EOFError) as error:
        raise SettingError(f"--kernel {name}: {error}") from error


def shown(kernels: np.ndarray) -> np.ndarray:
    """Some of them side by side, for looking at."""
    rows, columns = (spaced(n, SHOWN) for n in kernels.shape[:2])
    return np.block([[np.pad(k / k.max(), 1) for k in kernels[i, columns]] for i in rows])
