"""Reads and writes pictures in any format. A file's content says what it is, not its name."""

import contextlib
import dataclasses
import gzip
import importlib
import io
import os
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import BinaryIO

from icrestore.errors import DamagedError, IcrestoreError, SettingError, blaming
from icrestore.io import atomic, ome_zarr, ome_zarr_writer, registry, reports
from icrestore.io.atomic import write_atomically
from icrestore.io.library_text import brief
from icrestore.io.picture import Contents, Picture
from icrestore.io.registry import FORMATS, HEAD, SUFFIXES, sniff
from icrestore.limits import check_record

KNOWN = "give PNG, JPEG, TIFF, NPY, FITS or another of the formats in docs/files.md"


def _codec(format: str) -> ModuleType:
    """Imported on use: each format's libraries take a while to load."""
    return importlib.import_module(f"icrestore.io.{FORMATS[format].module or format}")


def result_format(format: str) -> str:
    """Of a result whose format the user leaves open."""
    suffix = FORMATS[format].result
    return SUFFIXES[Path(f"a{suffix}").suffix] if suffix else format


def output_format(path: Path) -> str:
    format = registry.named(path)
    can_be_written = format and (format == "jpeg" or not FORMATS[format].result)
    if not format or not can_be_written:
        raise SettingError(f"cannot write {path.name}: use .png, .tif, .npy, .fits or .jpg")
    return format


@contextlib.contextmanager
def decoding(format: str) -> Iterator[None]:
    """Whatever goes wrong in a format's library becomes one line."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (IcrestoreError, MemoryError):
        raise
    except Exception as error:  # decoders raise anything at all on damaged files
        cause = f"damaged {FORMATS[format].title} ({brief(error)})"
        raise DamagedError(f"{cause}: copy or export it again") from error


def _index(series: int, count: int) -> int:
    if not series and count > 1:
        raise IcrestoreError(f"it holds {count} series, where one picture is needed: export one")
    if series > max(count, 1):
        raise IcrestoreError(f"it has no series {series}: choose one up to {count}")
    return max(series - 1, 0)


def _format_of(stream: BinaryIO) -> str | None:
    """Many RAW files are TIFFs that begin with a preview, and a few have no signature. Only there
    does the name count."""
    format, name = sniff(stream.read(HEAD)), getattr(stream, "name", None)
    by_name = isinstance(name, str) and registry.named(Path(name)) == "raw"
    if format == "tiff":
        from icrestore.io import raw_tiff  # noqa: PLC0415

        return "raw" if raw_tiff.is_raw(stream, by_name) else format
    return "raw" if by_name and format is None else format


def decode(stream: BinaryIO, as_kernel: bool = False, series: int = 0) -> Picture:
    """`series` counts from 1. Without it, the file must hold one picture, or be FITS."""
    format = _format_of(stream)
    if format is None:
        raise DamagedError(f"not a picture that can be read: {KNOWN}")
    codec, chosen = _codec(format), []
    with decoding(format):
        if hasattr(codec, "contents"):
            stream.seek(0)
            found = codec.contents(stream)
            if series or not (found.as_one or FORMATS[format].first_by_default):
                chosen.append(_index(series, found.series))
        stream.seek(0)
        picture: Picture = codec.read(stream, as_kernel, *chosen)
    return dataclasses.replace(picture, record=None) if reports.kind(picture.record) else picture


def is_zarr(path: Path | str) -> bool:
    """Whether it is a folder that counts as one file."""
    return any(os.path.isfile(os.path.join(path, name)) for name in ome_zarr.METADATA)


def is_folder(path: Path | str) -> bool:
    return os.path.isdir(path) and not is_zarr(path)


def is_file(path: Path | str) -> bool:
    return os.path.isfile(path) or is_zarr(path)


def open_zarr(path: Path, series: int = 0) -> ome_zarr.Image:
    with decoding("zarr"):
        return ome_zarr.open_image(path, _index(series, ome_zarr.contents(path).series))


@contextlib.contextmanager
def _opened(path: Path, format: str) -> Iterator[BinaryIO | Path]:
    """What the format's module reads from."""
    with (
        decoding(format),
        contextlib.nullcontext(path) if format == "zarr" else path.open("rb") as source,
    ):
        yield source


def identify(path: Path) -> str | None:
    """A file's format, by its content. A pipe is left unread."""
    if is_zarr(path):
        return "zarr"
    if not os.path.isfile(path):
        return None
    try:
        with path.open("rb") as stream:
            return _format_of(stream)
    except OSError:
        return None


def contents(path: Path) -> Contents:
    """A file that cannot be read counts as one picture, and is reported when its turn comes."""
    with contextlib.suppress(IcrestoreError, MemoryError):
        if (format := identify(path)) and hasattr(codec := _codec(format), "contents"):
            with _opened(path, format) as source:
                return codec.contents(source)
    return Contents()


def first_by_default(path: Path) -> bool:
    """Whether the file gives its first series where one picture is needed."""
    return bool((format := identify(path)) and FORMATS[format].first_by_default)


def sidecar(path: Path) -> Path:
    """Where an NPY file's record is."""
    return path.with_name(path.name + ".icrestore")


def _checksum(picture: Picture) -> bytes:
    return b"%08x\n" % zlib.crc32(picture.pixels.tobytes())


def read(path: Path, as_kernel: bool = False, series: int = 0) -> Picture:
    if is_zarr(path):
        with decoding("zarr"):
            return open_zarr(path, series).read(as_kernel=as_kernel)
    with path.open("rb") as stream:
        whole = stream if stream.seekable() else io.BytesIO(stream.read())
        picture = decode(whole, as_kernel, series)
    if picture.format == "npy" and os.path.exists(beside := sidecar(path)):
        with blaming(beside.name):
            check_record(beside.stat().st_size)
            text, checksum = beside.read_bytes(), _checksum(picture)
        if text.startswith(checksum):  # else the array has been replaced since
            picture = dataclasses.replace(picture, record=text.removeprefix(checksum))
    return picture


def _stored(path: Path, format: str | None) -> bytes | None:
    """What a file has in the place for a record."""
    with contextlib.suppress(IcrestoreError, MemoryError):
        if format and hasattr(codec := _codec(format), "read_record"):
            with _opened(path, format) as source:
                return codec.read_record(source)
    return None


def read_record(path: Path) -> bytes | None:
    """A file's record, if one can be read. Pixels are decoded only for NPY's checksum."""
    if (format := identify(path)) == "npy":
        with contextlib.suppress(IcrestoreError, MemoryError, OSError):
            return read(path).record
    stored = _stored(path, format)
    return None if reports.kind(stored) else stored


def report_kind(path: Path) -> str | None:
    """Whether a file is a plot, a kernel or a residual that icrestore saved."""
    return reports.kind(_stored(path, identify(path)))


def mark_as_report(path: Path, what: str) -> None:
    """Text, PDF and SVG need no mark, since no run takes them for pictures."""
    if registry.named(path) and not report_kind(path):
        write(path, dataclasses.replace(read(path), record=reports.mark(what)))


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
    if format == "zarr":
        ome_zarr_writer.arranged(picture)
        return
    # A header that is carried over may be damaged where reading did not look.
    with decoding(format) if format == picture.format else contextlib.nullcontext():
        encode(thumbnail(picture), format)


def losses(picture: Picture, format: str) -> list[str]:
    """Warnings of the metadata that a result cannot keep right in its input's own format."""
    codec = _codec(format) if format == picture.format else None
    return codec.losses(picture) if codec and hasattr(codec, "losses") else []


def check_destination(path: Path) -> None:
    """Raises what would stop a picture from being written there."""
    format = output_format(path)
    atomic.check_destination(path, may_be_folder=format == "zarr" and is_zarr(path))
    if format == "npy":
        atomic.check_destination(sidecar(path))


def write(path: Path, picture: Picture) -> None:
    format, record = output_format(path), None
    if format == "zarr":
        picture = ome_zarr_writer.arranged(picture)
        with atomic.folder_atomically(path) as folder:
            writer = ome_zarr_writer.Writer(folder, picture, picture.pixels.shape)
            writer.put(picture.pixels)
            writer.describe(picture)
        return
    if format == "npy" and not reports.kind(picture.record):
        record, picture = picture.record, dataclasses.replace(picture, record=None)
    with write_atomically(path) as stream:
        if path.suffix.lower() == ".gz":
            stream.write(gzip.compress(encode(picture, format), 6, mtime=0))
        elif path.suffix.lower() == ".fz":
            _codec(format).write(picture, stream, tiled=True)
        else:
            _codec(format).write(picture, stream)
        if record:
            stream.seek(0)
            with write_atomically(sidecar(path)) as beside:
                beside.write(_checksum(decode(stream)) + record)
