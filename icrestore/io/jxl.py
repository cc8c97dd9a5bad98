"""JPEG XL, through imagecodecs."""

from typing import BinaryIO

import imagecodecs
import numpy as np

from icrestore.errors import IcrestoreError
from icrestore.io import exif, jxl_header, web
from icrestore.io.boxes import boxes
from icrestore.io.depth import widened
from icrestore.io.jxl_profile import profile
from icrestore.io.picture import Picture
from icrestore.layout import full_scale, quantise
from icrestore.limits import check_size

_PACKED_METADATA = 2**22  # bytes; far more than a camera's EXIF
_NO_PROFILE = "its colour profile could not be read, so colours may shift: convert it to PNG first"


def _parts(data: bytes) -> dict[bytes, bytes]:
    """The container's first box of each type, with the codestream's start under jxlc."""
    if data.startswith(b"\xff\x0a"):
        return {b"jxlc": data}
    found, pieces = dict[bytes, bytes](), []
    for kind, body in boxes(data):
        if kind == b"jxlp":
            pieces.append(body[4:4096])
        elif kind == b"brob" and body[:4] in (b"Exif", b"xml "):
            found.setdefault(
                body[:4], bytes(imagecodecs.brotli_decode(body[4:], out=_PACKED_METADATA))
            )
        found.setdefault(kind, body)
    return {b"jxlc": b"".join(pieces)} | found


def _straight(pixels: np.ndarray) -> np.ndarray:
    """Colours that are no longer multiplied by alpha, as PNG holds them."""
    alpha = pixels[..., -1:] / np.float32(full_scale(pixels.dtype))
    colours = quantise(pixels[..., :-1] / np.where(alpha > 0, alpha, 1), pixels.dtype)
    return np.concatenate([colours, pixels[..., -1:]], -1)


def read(stream: BinaryIO, as_kernel: bool) -> Picture:
    parts = _parts(data := stream.read())
    header = jxl_header.parse(parts[b"jxlc"])
    check_size((header.rows, header.columns), "YX", as_kernel)
    if header.is_animated:
        raise IcrestoreError(web.ANIMATION)
    if not header.is_plain:
        raise IcrestoreError("it has channels beyond colour and alpha: save it as a TIFF")
    pixels = imagecodecs.jpegxl_decode(data)
    if pixels.dtype.kind == "u":
        pixels = widened(pixels, 2**header.bits - 1)
    if header.is_premultiplied:
        pixels = _straight(pixels)
    icc = None if header.is_srgb else profile(data)
    block = parts.get(b"Exif", b"")
    block = block[4 + int.from_bytes(block[:4]) :]
    picture = Picture(
        pixels,
        "YXS"[: pixels.ndim],
        "jxl",
        None,
        icc,
        block or None,
        parts.get(b"xml "),
        warnings=(_NO_PROFILE,) * (not header.is_srgb and not icc),
    )
    return exif.marked_upright(picture)
