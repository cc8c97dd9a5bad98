"""NumPy's format. It has no room for metadata, so the record goes in a sidecar, or, in a pipe,
after the array, where NumPy does not look."""

import math
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from icrestore.errors import IcrestoreError
from icrestore.io import alpha
from icrestore.io.picture import Picture
from icrestore.layout import guess_axes
from icrestore.limits import MAX_RECORD_BYTES, check_record, check_size


def _header(stream: BinaryIO) -> tuple[tuple[int, ...], np.dtype]:
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    return shape, dtype


def read_record(stream: BinaryIO) -> bytes | None:
    """What follows the array."""
    shape, dtype = _header(stream)
    stream.seek(math.prod(shape) * dtype.itemsize, 1)
    trailer = stream.read(MAX_RECORD_BYTES)
    return trailer if trailer.startswith(b"{") else None


def read(stream: BinaryIO, as_kernel: bool) -> Picture:
    shape, dtype = _header(stream)
    if dtype.kind not in "biuf":
        raise IcrestoreError(f"values of type {dtype} are not a picture: save real numbers")
    if as_kernel and len(shape) == 1:
        shape = (1, *shape)
    axes = guess_axes(shape)
    check_size(shape, axes, as_kernel)
    stream.seek(0)
    pixels = npy.read_array(stream, allow_pickle=False).reshape(shape)
    trailer = stream.read(MAX_RECORD_BYTES + 1)
    check_record(len(trailer))
    record, notes = trailer if trailer.startswith(b"{") else None, []
    if axes[-1] == "X" and len(shape) > 2 and shape[-1] < shape[-3] == shape[-2]:
        notes.append("its last two axes are taken for rows and columns: save any channels first")
    picture = Picture(pixels, axes, "npy", record, notes=tuple(notes))
    return picture if as_kernel else alpha.judged(picture, alpha.Evidence.NOTHING)


def write(picture: Picture, stream: BinaryIO) -> None:
    pixels = picture.pixels
    if "S" in picture.axes:
        pixels = np.moveaxis(pixels, picture.axes.index("S"), -1)
    npy.write_array(stream, np.ascontiguousarray(pixels), allow_pickle=False)
    stream.write(picture.record or b"")
