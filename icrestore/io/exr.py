"""OpenEXR, through its own library (the `exr` extra). Each part is a series."""

import contextlib
import io
import os
import sys
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from icrestore.errors import IcrestoreError, need
from icrestore.io.optics import Camera, Channel, Optics, positive
from icrestore.io.picture import Contents, Picture
from icrestore.layout import quantise
from icrestore.limits import check_record, check_size

_RECORD = "icrestore"
_STALE = ("channels", "chunkCount", "tiles", "preview", "dwaCompressionLevel", "lineOrder", _RECORD)


@contextlib.contextmanager
def _silence() -> Iterator[None]:
    """The library prints its errors, some on standard output, which is for data."""
    sys.stdout.flush()
    sys.stderr.flush()
    saved = {number: os.dup(number) for number in (1, 2)}
    try:
        with open(os.devnull, "w") as nowhere, contextlib.redirect_stdout(nowhere):
            for number in saved:
                os.dup2(nowhere.fileno(), number)
            yield
    finally:
        for number, copy in saved.items():
            os.dup2(copy, number)
            os.close(copy)


def _parts(stream: BinaryIO, **options: bool) -> list[Any]:
    library = need("OpenEXR", "exr")
    stream.seek(0)
    with _silence():
        return list(library.File(stream, **options).parts)


def contents(stream: BinaryIO) -> Contents:
    return Contents(len(_parts(stream, header_only=True)))


def _record(header: dict[str, Any]) -> bytes | None:
    record = str(header.get(_RECORD, "")).encode()
    check_record(len(record))
    return record or None


def read_record(stream: BinaryIO) -> bytes | None:
    return _record(_parts(stream, header_only=True)[0].header)


def _check(headers: list[dict[str, Any]], as_kernel: bool) -> None:
    """Of every part, since the library decodes them all."""
    total = 0
    for header in headers:
        (left, top), (right, bottom) = (map(int, corner) for corner in header["dataWindow"])
        shape = (bottom - top + 1, right - left + 1, len(header["channels"]))
        check_size(shape, "YXS", as_kernel)
        total += shape[0] * shape[1] * (shape[2] if shape[2] > 4 else 1)
        if "deep" in str(header.get("type")):
            raise IcrestoreError("it holds deep samples: flatten it")
        if any(channel.xSampling * channel.ySampling != 1 for channel in header["channels"]):
            raise IcrestoreError("its colours are subsampled: save it as RGB")
    check_size((total,), "I")


def read(stream: BinaryIO, as_kernel: bool, series: int) -> Picture:
    headers = [part.header for part in _parts(stream, header_only=True)]
    _check(headers, as_kernel)
    parts = _parts(stream, separate_channels=True)
    if len(parts) < len(headers):  # the library leaves out what it cannot decode
        raise ValueError("its pixels cannot be decoded")
    header = parts[series].header
    planes = {name: channel.pixels for name, channel in parts[series].channels.items()}
    colours = next((list(names) for names in ("RGB", "Y") if planes.keys() >= set(names)), [])
    names = colours + ["A"] * ("A" in planes) if colours else sorted(planes)
    pixels = np.stack([planes[name] for name in names], -1 if colours else 0)
    axes = "YX" if len(names) == 1 else "YXS" if colours else "CYX"
    others = {name: plane for name, plane in planes.items() if name not in names}
    types = {name: planes[name].dtype for name in names}
    camera = Camera(str(header.get("cameraModel", "")), positive(header.get("expTime")))
    labels = [""] if colours else names
    return Picture(
        pixels.reshape(planes[names[0]].shape) if axes == "YX" else pixels,
        axes,
        "exr",
        _record(header),
        native={"header": header, "types": types, "others": others},
        notes=(f"its channels {', '.join(others)} are not restored",) * bool(others),
        name=str(header.get("name", "")),
        optics=None
        if colours and camera == Camera()
        else Optics(channels=tuple(Channel(label, camera=camera) for label in labels)),
    )


def _resampled(plane: np.ndarray, picture: Picture) -> np.ndarray:
    """By the nearest pixel, since depths and object numbers cannot be mixed."""
    sides = zip(picture.size, plane.shape, strict=True)
    places = ((np.arange(now) / picture.zoom).astype(int).clip(max=old - 1) for now, old in sides)
    return plane[np.ix_(*places)]


def write(picture: Picture, stream: BinaryIO) -> None:
    library, native, zoom = (
        need("OpenEXR", "exr"),
        picture.native_for("exr", "OpenEXR"),
        picture.zoom,
    )
    planes = np.moveaxis(picture.pixels, -1, 0) if "S" in picture.axes else picture.pixels
    pairs = zip(native["types"].items(), planes.reshape(-1, *picture.size), strict=True)
    channels = {name: quantise(plane, dtype) for (name, dtype), plane in pairs}
    channels |= {name: _resampled(plane, picture) for name, plane in native["others"].items()}
    header = {key: value for key, value in native["header"].items() if key not in _STALE}
    corner = np.floor(header["dataWindow"][0] * zoom).astype(np.int32)
    first, last = header["displayWindow"]
    shown = (np.floor(edge * zoom).astype(np.int32) for edge in (first, last + 1))
    header |= {
        "dataWindow": (corner, corner + np.array(picture.size[::-1], np.int32) - 1),
        "displayWindow": (next(shown), next(shown) - 1),
        "type": library.scanlineimage,
        "compression": library.ZIP_COMPRESSION,  # the input's may be lossy
    }
    header |= {_RECORD: picture.record.decode()} if picture.record else {}
    buffer = io.BytesIO()
    library.File(header, {n: np.ascontiguousarray(p) for n, p in channels.items()}).write(buffer)
    stream.write(buffer.getbuffer())
