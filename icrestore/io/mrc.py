"""MRC and CCP4 maps, through mrcfile (the `microscopy` extra). Planes keep their stored order."""

import io
import math
import struct
from typing import Any, BinaryIO

import numpy as np

from icrestore.errors import IcrestoreError, need
from icrestore.io import stacks
from icrestore.io.optics import Optics, Spacing, positive
from icrestore.io.picture import Picture
from icrestore.limits import check_size

_HEADER = 1024
_IMOD_AT, _IMOD, _SIGNED = 152, 1146047817, 1  # its stamp, then flags that say if bytes are signed


def _spacing(header: Any) -> Spacing:
    """The cell and its divisions are along x, y and z, which may be stored in any order."""
    cell, divisions = header.cella.item(), (header.mx, header.my, header.mz)
    steps = [
        positive(f"{side / n:.7g}", 1e-4) if n else None
        for side, n in zip(cell, map(int, divisions), strict=True)
    ]
    order = [int(axis) - 1 for axis in (header.maps, header.mapr, header.mapc)]
    return Spacing(*(steps[i] for i in (order if sorted(order) == [0, 1, 2] else (2, 1, 0))))


def read(stream: BinaryIO, as_kernel: bool) -> Picture:
    reader, utils = (need(f"mrcfile.{name}", "microscopy") for name in ("mrcinterpreter", "utils"))
    head, length = stream.read(_HEADER), stream.seek(0, io.SEEK_END)
    order = utils.byte_order_from_machine_stamp(head[212:216])
    if not 0 <= (extended := struct.unpack_from(order + "i", head, 92)[0]) <= length:
        raise ValueError("cut short")
    stream.seek(0)
    copy = io.BytesIO(stream.read(_HEADER + extended))  # the library writes back as it closes
    header = reader.MrcInterpreter(copy, header_only=True).header.copy()
    shape, dtype = utils.data_shape_from_header(header), utils.data_dtype_from_header(header)
    is_volume = int(header.ispg) != 0
    axes = ("TZYX" if is_volume else "TYX")[-len(shape) :]
    check_size(shape, axes, as_kernel)
    if dtype.kind == "c":
        raise IcrestoreError("it holds a Fourier transform: give the picture")
    if length < _HEADER + extended + (size := math.prod(shape) * dtype.itemsize):
        raise ValueError("cut short")
    stream.seek(_HEADER + extended)
    pixels = np.frombuffer(stream.read(size), dtype).reshape(shape)
    stamp, flags = struct.unpack_from(order + "ii", head, _IMOD_AT)
    if dtype == np.int8 and stamp == _IMOD and not flags & _SIGNED:
        pixels = pixels.view(np.uint8)
    spacing = _spacing(header) if is_volume else _spacing(header)._replace(z=None)
    is_square = np.allclose(header.cellb.item(), 90) or not any(header.cellb.item())
    notes = ("its cell is not rectangular, and its angles are not carried over",) * (not is_square)
    return Picture(
        *stacks.arranged(pixels, axes), "mrc", notes=notes, spacing=spacing, optics=Optics()
    )
