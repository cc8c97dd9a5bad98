"""PNG. libpng handles the pixels, since Pillow cuts 16-bit colour to 8 bits."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import imagecodecs
import numpy as np

from icrestore.errors import IcrestoreError
from icrestore.io.exif import resized, upright
from icrestore.io.picture import Picture
from icrestore.limits import MAX_RECORD_BYTES, check_record, check_size

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PIXELS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND")
_COLOUR = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI")
_RECORD, _XMP = b"icrestore", b"XML:com.adobe.xmp"
_INCH = 0.0254
Chunk = tuple[bytes, bytes]


def _chunks(stream: BinaryIO) -> Iterator[Chunk]:
    stream.seek(len(SIGNATURE))
    kind = b""
    while kind != b"IEND":
        size, kind = struct.unpack(">I4s", stream.read(8))
        if kind != b"IDAT":
            check_record(size)
        data = stream.read(size)
        if stream.read(4) != struct.pack(">I", zlib.crc32(data, zlib.crc32(kind))):
            raise ValueError("cut short, or a wrong checksum")
        yield kind, data


def _join(chunks: list[Chunk]) -> bytes:
    return SIGNATURE + b"".join(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in chunks
    )


def _inflate(data: bytes) -> bytes:
    text = zlib.decompressobj().decompress(data, MAX_RECORD_BYTES + 1)
    check_record(len(text))
    return text


def _text(kind: bytes, body: bytes) -> bytes:
    if kind == b"iTXt":
        text = body[2:].split(b"\0", 2)[2]
        return _inflate(text) if body[0] else text
    return _inflate(body[1:]) if kind == b"zTXt" else body


def colour_chunks(primaries: int, transfer: int) -> list[Chunk]:
    """For a colour space that is given by the code points of H.273. sRGB needs none."""
    primaries, transfer = (1 if primaries == 2 else primaries), (13 if transfer == 2 else transfer)
    is_plain = (primaries, transfer) == (1, 13) or max(primaries, transfer) > 255
    return [] if is_plain else [(b"cICP", bytes([primaries, transfer, 0, 1]))]


def read_record(stream: BinaryIO) -> bytes | None:
    for kind, data in _chunks(stream):
        if kind in (b"tEXt", b"zTXt", b"iTXt") and data.startswith(_RECORD + b"\0"):
            return _text(kind, data.removeprefix(_RECORD + b"\0"))
    return None


def read(stream: BinaryIO, as_kernel: bool) -> Picture:
    essential, kept, found = [], [], {}
    for kind, data in _chunks(stream):
        key, _, body = data.partition(b"\0") if kind != b"IDAT" else (b"", b"", b"")
        if kind == b"IHDR":
            check_size(struct.unpack_from(">II", data), "XY", as_kernel)
        if kind in _PIXELS:
            essential.append((kind, data))
        elif kind == b"acTL" and struct.unpack_from(">I", data)[0] > 1:
            raise IcrestoreError("it is an animation: save its frames as a TIFF stack")
        elif kind in (b"tEXt", b"zTXt", b"iTXt") and key in (_RECORD, _XMP):
            found[key] = _text(kind, body)
        elif kind == b"iCCP":
            found[kind] = _inflate(body[1:])
        elif kind == b"eXIf" or (kind == b"pHYs" and data[8] == 1):
            found[kind] = data
        elif kind in _COLOUR or kind[3:].islower():  # lower case marks a chunk as safe to copy
            kept.append((kind, data))
    pixels = imagecodecs.png_decode(_join(essential))
    dpi = None
    if b"pHYs" in found:
        across, down = struct.unpack_from(">II", found[b"pHYs"])
        dpi = (across * _INCH, down * _INCH)
    blocks = (found.get(key) for key in (_RECORD, b"iCCP", b"eXIf", _XMP))
    record, icc, exif, xmp = blocks
    axes = "YXS"[: pixels.ndim]
    return upright(Picture(pixels, axes, "png", record, icc, exif, xmp, dpi, {"chunks": kept}))


def write(picture: Picture, stream: BinaryIO) -> None:
    pixels = picture.as_integers(np.uint8 if picture.pixels.itemsize == 1 else np.uint16, "PNG")
    # On photographs, these are 2.4 times as quick as a search for matches, and within 3% in size.
    quick = {"filter": imagecodecs.PNG.FILTER.PAETH, "strategy": imagecodecs.PNG.STRATEGY.RLE}
    header, *rest = _chunks(io.BytesIO(imagecodecs.png_encode(pixels, level=4, **quick)))
    extra = list(picture.native.get("chunks", []))
    if picture.icc:
        extra.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc)))
    if exif := resized(picture):
        extra.append((b"eXIf", exif))
    if picture.resolution:
        per_metre = (min(round(value / _INCH), 2**31 - 1) for value in picture.resolution)
        extra.append((b"pHYs", struct.pack(">IIB", *per_metre, 1)))
    if picture.xmp:
        extra.append((b"iTXt", _XMP + b"\0" * 5 + picture.xmp))
    if picture.record:  # not compressed: Pillow refuses to inflate more than a megabyte of text
        extra.append((b"iTXt", _RECORD + b"\0" * 5 + picture.record))
    stream.write(_join([header, *extra, *rest]))
