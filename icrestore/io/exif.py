"""The parts of EXIF that describe the pixels: orientation, size and resolution.

Pixels are turned upright on reading, so a kernel means what it looks like. Values are patched where
they lie, so that maker notes stay valid.
"""

import contextlib
import dataclasses
import re
import struct
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from icrestore.io.picture import Picture

ORIENTATION = 274
_DIRECTORY = 34665
_SIDES, _RESOLUTIONS = (40963, 40962), (282, 283, 41486, 41487)  # height, width; print and sensor


def _fields(exif: bytes) -> Iterator[tuple[int, struct.Struct, int]]:
    """The tag, form and place of each number or fraction in the two main directories."""
    order = "<" if exif[:2] == b"II" else ">"
    with contextlib.suppress(struct.error):
        starts = list(struct.unpack_from(order + "I", exif, 4))
        for start in starts:
            (count,) = struct.unpack_from(order + "H", exif, start)
            for at in range(start + 2, start + 2 + 12 * count, 12):
                tag, kind, _, pointer = struct.unpack_from(order + "HHII", exif, at)
                if tag == _DIRECTORY and len(starts) == 1:
                    starts.append(pointer)
                form = struct.Struct(order + {4: "I", 5: "II"}.get(kind, "H"))
                if (place := pointer if kind == 5 else at + 8) + form.size <= len(exif):
                    yield tag, form, place


def _reset(exif: bytes) -> tuple[int, bytes]:
    """The orientation, and the block with it set to 1."""
    for tag, form, at in _fields(exif):
        if tag == ORIENTATION and form.size <= 4:
            return form.unpack_from(exif, at)[0], exif[:at] + form.pack(1) + exif[at + form.size :]
    return 1, exif


def resized(picture: Picture) -> bytes | None:
    """The picture's EXIF, true of its present size."""
    if picture.zoom == 1 or not picture.exif:
        return picture.exif
    exif, zoom = bytearray(picture.exif), Fraction(picture.zoom).limit_denominator(100)
    for tag, form, at in _fields(picture.exif):
        with contextlib.suppress(struct.error, ValueError, ZeroDivisionError):  # a field too odd
            if tag in _SIDES:
                exif[at : at + form.size] = form.pack(picture.size[_SIDES.index(tag)])
            elif tag in _RESOLUTIONS:
                above, below = form.unpack_from(exif, at)
                value = (Fraction(above, below) * zoom).limit_denominator(1000)
                exif[at : at + form.size] = form.pack(*value.as_integer_ratio())
    return bytes(exif)


def marked_upright(picture: Picture) -> Picture:
    """With metadata that asks for no turning, for pixels that have been turned."""
    exif = picture.exif and _reset(picture.exif)[1]
    xmp = picture.xmp and re.sub(rb"(tiff:Orientation(?:=[\"']|>))\d", rb"\g<1>1", picture.xmp)
    return dataclasses.replace(picture, exif=exif, xmp=xmp)


def upright(picture: Picture, orientation: int | None = None) -> Picture:
    """Applies `orientation`, by default the one in the picture's EXIF."""
    orientation = orientation or _reset(picture.exif or b"")[0]
    if orientation not in range(2, 9):
        return picture
    pixels, dpi, spacing = picture.pixels, picture.dpi, picture.spacing
    rows, columns = picture.axes.index("Y"), picture.axes.index("X")
    if orientation > 4:
        pixels, dpi = pixels.swapaxes(rows, columns), dpi and (dpi[1], dpi[0])
        spacing = spacing and spacing._replace(y=spacing.x, x=spacing.y)
    mirrored = {rows: (3, 4, 7, 8), columns: (2, 3, 6, 7)}
    flips = [axis for axis, when in mirrored.items() if orientation in when]
    pixels = np.ascontiguousarray(np.flip(pixels, tuple(flips)))
    if jpeg := picture.jpeg:
        tables = jpeg.tables.swapaxes(1, 2) if orientation > 4 else jpeg.tables
        jpeg = jpeg._replace(tables=tables, flipped_axes=tuple(axis - 2 for axis in flips))
    turned = dataclasses.replace(picture, pixels=pixels, dpi=dpi, spacing=spacing, jpeg=jpeg)
    return marked_upright(turned)
