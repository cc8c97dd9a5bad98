"""Reads and writes pictures in any format. A file's content says what it is, not its name."""

import dataclasses
import importlib
import io
import os
import warnings
import zlib
from pathlib import Path
from types import ModuleType
from typing import BinaryIO

from icrestore.errors import DamagedError, IcrestoreError, SettingError, blaming
from icrestore.io.atomic import write_atomically
from icrestore.io.picture import Picture
from icrestore.limits import check_record

SUFFIXES = {
    ".png": "png",
    ".jpg": "jpeg",
    ".jpeg": "jpeg",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".btf": "tiff",
    ".npy": "npy",
    ".fits": "fits",
    ".fit": "fits",
    ".fts": "fits",
    ".bmp": "bmp",
}
_MAGIC = {
    "png": (b"\x89PNG\r\n\x1a\n",),
    "jpeg": (b"\xff\xd8\xff",),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "npy": (b"\x93NUMPY",),
    "fits": (b"SIMPLE  =",),
    "bmp": (b"BM",),
}
BECOME_PNG = ("jpeg", "bmp")  # one is lossy, and the other has no room for the record


def _codec(format: str) -> ModuleType:
    """Imported on use: each format's libraries take a while to load."""
    return importlib.import_module(f"icrestore.io.{'photo' if format in BECOME_PNG else format}")


def sniff(head: bytes) -> str | None:
    return next((name for name, starts in _MAGIC.items() if head.startswith(starts)), None)


def output_format(path: Path) -> str:
    format = SUFFIXES.get(path.suffix.lower(), "bmp")
    if format == "bmp":
        raise SettingError(f"cannot write {path.name}: use .png, .tif, .npy, .fits or .jpg")
    return format


def decode(stream: BinaryIO, as_kernel: bool = False) -> Picture:
    format = sniff(stream.read(16))
    if format is None:
        raise DamagedError("not a picture that can be read: give PNG, JPEG, TIFF, NPY or FITS")
    stream.seek(0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            picture: Picture = _codec(format).read(stream, as_kernel)
    except (IcrestoreError, MemoryError):
        raise
    except Exception as error:  # decoders raise anything at all on damaged files
        cause = f"damaged {format.upper()} ({error or type(error).__name__})"
        raise DamagedError(f"{cause}: copy or export it again") from error
    return picture


def sidecar(path: Path) -> Path:
    """Where an NPY file's record is."""
    return path.with_name(path.name + ".icrestore")


def _checksum(picture: Picture) -> bytes:
    return b"%08x\n" % zlib.crc32(picture.pixels.tobytes())


def read(path: Path, as_kernel: bool = False) -> Picture:
    with path.open("rb") as stream:
        picture = decode(stream if stream.seekable() else io.BytesIO(stream.read()), as_kernel)
    if picture.format == "npy" and os.path.exists(beside := sidecar(path)):
        with blaming(beside.name):
            check_record(beside.stat().st_size)
            text, checksum = beside.read_bytes(), _checksum(picture)
        if text.startswith(checksum):  # else the array has been replaced since
            picture = dataclasses.replace(picture, record=text.removeprefix(checksum))
    return picture


def read_record(path: Path) -> bytes | None:
    """A file's record, if one can be read. Pixels are decoded only for NPY's checksum."""
    if not os.path.isfile(path):
        return None
    try:
        with path.open("rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            format = sniff(stream.read(16))
            stream.seek(0)
            if format in (None, "bmp"):
                return None
            return read(path).record if format == "npy" else _codec(str(format)).read_record(stream)
    except Exception:  # as in `decode`
        return None


def encode(picture: Picture, format: str) -> bytes:
    buffer = io.BytesIO()
    _codec("png" if format == "bmp" else format).write(picture, buffer)
    return buffer.getvalue()


def thumbnail(picture: Picture) -> Picture:
    steps = zip(picture.pixels.shape, picture.axes, strict=True)
    pixels = picture.pixels[tuple(slice(0, n, 1 + n // 32 * (a in "YX")) for n, a in steps)]
    return dataclasses.replace(picture, pixels=pixels)


def check_writable(picture: Picture, format: str) -> None:
    """Tries a thumbnail, so that a format that cannot hold the result fails before the work."""
    encode(thumbnail(picture), format)


def write(path: Path, picture: Picture) -> None:
    format, record = output_format(path), None
    if format == "npy":
        record, picture = picture.record, dataclasses.replace(picture, record=None)
    with write_atomically(path) as stream:
        _codec(format).write(picture, stream)
        if record:
            stream.seek(0)
            with write_atomically(sidecar(path)) as beside:
                beside.write(_checksum(decode(stream)) + record)
