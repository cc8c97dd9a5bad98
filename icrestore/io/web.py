"""WebP and GIF, through Pillow."""

import struct
from typing import BinaryIO

import numpy as np
from PIL import GifImagePlugin, Image, WebPImagePlugin

from icrestore.errors import IcrestoreError
from icrestore.io.exif import upright
from icrestore.io.picture import Picture
from icrestore.limits import check_size

ANIMATION = "it is an animation: save its frames as a TIFF stack"


def described(pixels: np.ndarray, format: str, image: Image.Image) -> Picture:
    """Upright, with the metadata that Pillow found."""
    icc, exif, xmp = (image.info.get(key) or None for key in ("icc_profile", "exif", "xmp"))
    exif = exif and exif.removeprefix(b"Exif\0\0")
    return upright(Picture(pixels, "YXS"[: pixels.ndim], format, None, icc, exif, xmp))


def _canvas(head: bytes) -> tuple[int, int]:
    """The width and height, which Pillow would allocate as it opens the file."""
    if head.startswith(b"GIF"):
        return struct.unpack_from("<HH", head, 6)
    if head[12:16] == b"VP8X":
        return 1 + int.from_bytes(head[24:27], "little"), 1 + int.from_bytes(head[27:30], "little")
    return 1, 1  # a plain WebP's sides have 14 bits, and so are within the limit


def read(stream: BinaryIO, as_kernel: bool) -> Picture:
    check_size(_canvas(head := stream.read(30)), "XY", as_kernel)
    stream.seek(0)
    is_gif = head.startswith(b"GIF")
    opened = (GifImagePlugin.GifImageFile if is_gif else WebPImagePlugin.WebPImageFile)(stream)
    check_size(opened.size, "XY", as_kernel)
    if getattr(opened, "is_animated", False):
        raise IcrestoreError(ANIMATION)
    mode = "RGBA" if opened.has_transparency_data else "L" if opened.mode == "L" else "RGB"
    return described(np.array(opened.convert(mode)), "gif" if is_gif else "webp", opened)
