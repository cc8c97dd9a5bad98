"""Orientation. Pixels are turned upright on reading, so a kernel means what it looks like."""

import dataclasses
import re
import struct

import numpy as np

from icrestore.files.picture import Picture

ORIENTATION = 274


def _reset(exif: bytes) -> tuple[int, bytes]:
    """The orientation, and the block with it set to 1. Nothing moves, so maker notes stay valid."""
    order = "<" if exif[:2] == b"II" else ">"
    try:
        (start,) = struct.unpack_from(order + "I", exif, 4)
        (count,) = struct.unpack_from(order + "H", exif, start)
        for at in range(start + 2, start + 2 + 12 * count, 12):
            tag, kind = struct.unpack_from(order + "HH", exif, at)
            if tag == ORIENTATION:
                field = struct.Struct(order + ("I" if kind == 4 else "H"))
                patched = exif[: at + 8] + field.pack(1) + exif[at + 8 + field.size :]
                return field.unpack_from(exif, at + 8)[0], patched
    except struct.error:
        pass
    return 1, exif


def upright(picture: Picture, orientation: int | None = None) -> Picture:
    """Applies `orientation`, by default the one in the picture's EXIF."""
    found, exif = _reset(picture.exif) if picture.exif else (1, None)
    orientation = orientation or found
    if orientation not in range(2, 9):
        return picture
    pixels, dpi = picture.pixels, picture.dpi
    rows, columns = picture.axes.index("Y"), picture.axes.index("X")
    if orientation > 4:
        pixels, dpi = pixels.swapaxes(rows, columns), dpi and (dpi[1], dpi[0])
    flips = [
        axis
        for axis, when in ((rows, (3, 4, 7, 8)), (columns, (2, 3, 6, 7)))
        if orientation in when
    ]
    xmp = picture.xmp and re.sub(rb"(tiff:Orientation(?:=[\"']|>))\d", rb"\g<1>1", picture.xmp)
    pixels = np.ascontiguousarray(np.flip(pixels, tuple(flips)))
    return dataclasses.replace(picture, pixels=pixels, exif=exif, xmp=xmp, dpi=dpi)
