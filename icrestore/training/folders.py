"""Reads a folder of clean pictures to train on."""

import contextlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from icrestore.errors import IcrestoreError, SettingError
from icrestore.io import folders, formats
from icrestore.layout import Layout, quantise
from icrestore.training.pictures import SMALLEST


def _planes(path: Path) -> list[np.ndarray]:
    """Each plane as 8-bit RGB. Deeper pictures are first stretched to their own range."""
    picture = formats.read(path)
    layout, planes = Layout.of(picture.pixels, picture.axes)
    if min(planes.shape[2:]) < SMALLEST:
        raise IcrestoreError(f"smaller than {SMALLEST} pixels a side")
    planes = planes[:, : layout.colours]
    if planes.dtype != np.uint8:
        values = np.nan_to_num(planes.astype(np.float64), posinf=0, neginf=0)
        values -= values.min()
        planes = quantise(values * 255 / (np.quantile(values, 0.9999) or 1), np.dtype(np.uint8))
    if not layout.rgb:
        planes = planes.reshape(-1, 1, *planes.shape[2:]).repeat(3, 1)
    return list(np.ascontiguousarray(planes.transpose(0, 2, 3, 1)))


def photos(folder: Path, report: Callable[[str], None]) -> list[np.ndarray]:
    found = []
    for path in folders.pictures(folder):
        try:
            found += _planes(path)
        except IcrestoreError as error:
            report(f"passing over {path}: {error}")
    if not found:
        raise SettingError(f"{folder}: no usable pictures: give some of {SMALLEST} pixels or more")
    return found


def stacks(folder: Path) -> list[np.ndarray]:
    """The folder's z-stacks, each channel apart. `photos` reports the files that cannot be read."""
    found: list[np.ndarray] = []
    for path in folders.pictures(folder):
        with contextlib.suppress(IcrestoreError):
            picture = formats.read(path)
            layout, planes = Layout.of(picture.pixels, picture.axes)
            if (indices := layout.z_stacks()) is not None:
                found += [planes[stack, c] for stack in indices for c in range(layout.colours)]
    return [np.nan_to_num(stack) for stack in found]


def skies(folder: Path) -> list[np.ndarray]:
    """The folder's FITS frames, in their own linear values."""
    found: list[np.ndarray] = []
    for path in folders.pictures(folder):
        with contextlib.suppress(IcrestoreError):
            if (picture := formats.read(path)).format == "fits" and picture.pixels.ndim == 2:
                found.append(np.nan_to_num(picture.pixels, posinf=0, neginf=0))
    return found
