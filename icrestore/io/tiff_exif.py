"""EXIF inside a TIFF, where it is spread over the main directory and two of its own."""

import struct
from typing import Any, BinaryIO

import tifffile
from PIL import Image, TiffImagePlugin

# Document name, make, model, page name, software, date, artist, host and copyright.
TEXT_TAGS = (269, 271, 272, 285, 305, 306, 315, 316, 33432)
_DIRECTORIES = (34665, 34853)  # EXIF and GPS
_INTEROPERABILITY, _DESCRIPTION = 40965, 270


class _Verbatim(str):
    """Pillow reads text as Latin-1 but writes it as ASCII. This goes back as the bytes it was."""

    def encode(self, *_: Any, **__: Any) -> bytes:
        return super().encode("latin-1", "replace")


def stored(value: Any) -> Any:
    return _Verbatim(value) if isinstance(value, str) else value


def _entries(exif: Image.Exif, directory: int) -> dict[int, Any]:
    return {k: stored(v) for k, v in exif.get_ifd(directory).items() if k != _INTEROPERABILITY}


def extract(
    stream: BinaryIO, page: tifffile.TiffPage, caption: bytes | None = None
) -> bytes | None:
    """The descriptive tags, as the block that JPEG and PNG store."""
    block = Image.Exif()
    for code in TEXT_TAGS:
        text = page.tags.valueof(code)
        if isinstance(text, str) and not text.startswith("tifffile"):
            block[code] = text.encode()
    if caption and len(caption) < 30000:  # a JPEG's whole block must fit in 64 kB
        block[_DESCRIPTION] = caption
    if any(code in page.tags for code in _DIRECTORIES):
        stream.seek(0)
        whole = Image.Exif()
        whole.load_from_fp(stream)
        block.update({code: _entries(whole, code) for code in _DIRECTORIES if code in whole})
    return block.tobytes()[6:] if len(block) else None


def _load(block: bytes | None) -> Image.Exif:
    exif = Image.Exif()
    exif.load(block or b"")
    return exif


def _text(value: Any) -> bytes:
    return value if isinstance(value, bytes) else str(value).encode("latin-1", "replace")


def caption(block: bytes | None) -> bytes:
    return _text(_load(block).get(_DESCRIPTION, ""))


def tags(block: bytes | None) -> list[tuple[Any, ...]]:
    """Extra tags for tifffile. It drops pointers to directories, so those get stand-in codes."""
    exif = _load(block)
    texts = [(code, 2, 0, _text(exif[code]), True) for code in TEXT_TAGS if code in exif]
    return texts + [(code - 1, 4, 1, 0, True) for code in _DIRECTORIES if code in exif]


def attach(block: bytes | None, stream: BinaryIO) -> None:
    """Appends the directories to a little-endian TIFF, and points the stand-ins at them."""
    exif = _load(block)
    for code in (code for code in _DIRECTORIES if code in exif):
        stream.seek(0)
        with tifffile.TiffFile(stream) as tiff:
            place, big = tiff.pages.first.tags[code - 1].offset, tiff.is_bigtiff
        magic = b"II+\0\x08\0\0\0" + bytes(8) if big else b"II*\0" + bytes(4)
        directory = TiffImagePlugin.ImageFileDirectory_v2(magic, group=code)
        directory.update(_entries(exif, code))
        end = stream.seek(0, 2)
        stream.write(bytes(end % 2) + directory.tobytes(end + end % 2))
        stream.seek(place)
        stream.write(
            struct.pack("<HHQQ" if big else "<HHII", code, 16 if big else 4, 1, end + end % 2)
        )
