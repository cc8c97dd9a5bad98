"""Brings a microscope's axes into the order that OME-TIFF stores them in."""

import math

import numpy as np

ORDER = "TZCYXS"


def arranged(pixels: np.ndarray, axes: str) -> tuple[np.ndarray, str]:
    """In memory and in `ORDER`, after any other axes, and without those of one plane."""
    kept = [i for i, axis in enumerate(axes) if pixels.shape[i] > 1 or axis in "YX"]
    pixels, names = pixels.reshape([pixels.shape[i] for i in kept]), [axes[i] for i in kept]
    order = sorted(range(len(names)), key=lambda i: ORDER.find(names[i]))
    dtype = np.dtype(np.float32) if pixels.dtype.name == "float16" else pixels.dtype  # OME has none
    ordered = np.array(pixels.transpose(order), dtype.newbyteorder("="), order="C")
    return ordered, "".join(names[i] for i in order)


def count(sizes: dict[str, int]) -> int:
    """Of series: OME-TIFF has no place for tiles, angles and the like, so each of them is one."""
    return math.prod(n for axis, n in sizes.items() if axis not in tuple(ORDER))


def place(sizes: dict[str, int], series: int) -> dict[str, int]:
    """One of those series' index along each such axis."""
    others = {axis: n for axis, n in sizes.items() if axis not in tuple(ORDER)}
    return dict(zip(others, map(int, np.unravel_index(series, [*others.values()])), strict=True))
