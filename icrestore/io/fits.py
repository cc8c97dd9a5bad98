"""FITS, through astropy (the `fits` extra). Each science image is a series; other HDUs are copied.

`native` holds the image's `header`, and its `Source`.
"""

import contextlib
import dataclasses
import gzip
import io
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from icrestore.errors import IcrestoreError, need
from icrestore.io import alpha, fits_extensions, fits_quality, fits_rows, fits_wcs, reports
from icrestore.io.fits_extensions import Frame
from icrestore.io.fits_header import drop, number, text
from icrestore.io.picture import Contents, Picture
from icrestore.io.registry import GZIP
from icrestore.limits import check_record, check_size

_RECORD = "ICRESTORE"
_UPRIGHT = "UPRIGHT"  # in the record's header: its kernel is upright. Release 0.1.0 wrote none
_CREATOR = "icrestore"
_CHECKSUMS = "CHECKSUM|DATASUM"
_STALE = f"BSCALE|BZERO|BLANK|{_CHECKSUMS}|(DATA|GOOD|IRAF-)(MIN|MAX|MEAN)"
_IN_COUNTS = "|".join(("BUNIT", *fits_quality.SATURATION))
_BAYER = "BAYERPAT|COLORTYP|[XY]BAYROFF"
_BLOCK = 2880


class Unit(NamedTuple):
    """Another HDU, as its own bytes: decoding and encoding a compressed one would change it."""

    name: str
    stored: bytes
    on_grid: bool  # it has a value for each pixel of the image


@dataclasses.dataclass(frozen=True)
class Source:
    """What a result needs to know of the file that it came from."""

    before: tuple[Unit, ...] = ()
    after: tuple[Unit, ...] = ()
    kind: str = ""  # of its values, as NumPy names it
    height: int = 0
    first_sample: int = 0  # see `fits_rows.upright_record`

    @property
    def on_grid(self) -> str:
        return ", ".join(unit.name for unit in (*self.before, *self.after) if unit.on_grid)


@contextlib.contextmanager
def _opened(stream: Any) -> Iterator[tuple[Any, BinaryIO]]:
    """The HDUs, and the stream that their offsets refer to. The caller's stream stays open."""
    is_gzip = stream.read(len(GZIP)) == GZIP
    stream.seek(0)
    plain: Any = gzip.GzipFile(fileobj=stream, mode="rb") if is_gzip else stream
    hdus = need("astropy.io.fits", "fits").open(plain, memmap=False)
    try:
        yield hdus, plain
    finally:
        hdus.close(closed=False)


def _stored(stream: BinaryIO, hdu: Any) -> bytes:
    place = hdu.fileinfo()
    stream.seek(place["hdrLoc"])
    size = place["datLoc"] + place["datSpan"] - place["hdrLoc"]
    if size - len(data := stream.read(size)) >= _BLOCK:
        raise EOFError("it is cut short")
    return data + bytes(-len(data) % _BLOCK)


def _record(hdus: Any) -> bytes | None:
    if _RECORD not in hdus:
        return None
    check_record(hdus[_RECORD].size)
    return hdus[_RECORD].data.tobytes()


def read_record(stream: BinaryIO) -> bytes | None:
    with _opened(stream) as (hdus, _):
        return _record(hdus)


def contents(stream: BinaryIO) -> Contents:
    with _opened(stream) as (hdus, _):
        return Contents(max(len(fits_extensions.frames(hdus)), 1))


def _source(hdus: Any, stream: BinaryIO, frame: Frame, others: list[Frame], keep: bool) -> Source:
    """The `others` frames are copied too, if they are to be kept."""
    theirs = {i for other in others for i in (other.index, *other.companions)}
    shape, images = hdus[frame.index].shape[-2:], fits_extensions.images(hdus)
    on_grid = {i for i in images if i and hdus[i].shape[-2:] == shape} - theirs
    units = {
        i: Unit(fits_extensions.name(hdu) or f"HDU {i}", _stored(stream, hdu), i in on_grid)
        for i, hdu in enumerate(hdus)
        if i != frame.index and hdu.name != _RECORD and (keep or not i or i not in theirs)
    }
    before = tuple(unit for i, unit in units.items() if i < frame.index)
    return Source(before, tuple(units.values())[len(before) :], height=shape[0])


def _told(picture: Picture, notes: list[str], warnings: list[str]) -> Picture:
    return dataclasses.replace(
        picture, notes=(*picture.notes, *notes), warnings=(*picture.warnings, *warnings)
    )


def _with_quality(picture: Picture, hdus: Any, frame: Frame) -> Picture:
    if picture.record:  # its extensions and its level describe the input that it was made from
        return picture
    header = picture.native["header"]
    found = fits_quality.of(hdus, frame, picture.pixels, header)
    return dataclasses.replace(
        _told(picture, found.notes, found.warnings),
        variance=found.variance,
        variance_is_relative=found.variance_is_relative,
        bad=found.bad,
        saturation=fits_quality.saturation(picture.pixels, header, hdus[0].header),
    )


def _upright(picture: Picture, hdus: Any, as_kernel: bool) -> Picture:
    pixels, header, stored = picture.pixels, picture.native["header"], picture.record
    bottom_up, doubts = fits_rows.stated(header, hdus[0].header)
    bare = fits_rows.is_bare(header) and len(hdus) == 1 + (_RECORD in hdus)
    released = stored and not reports.kind(stored) and _UPRIGHT not in hdus[_RECORD].header
    if stored and released and bare:
        bottom_up, doubts = fits_rows.of_bare_release(pixels, picture.axes, stored)
    picture = _told(picture, [], doubts)
    if bottom_up is False:
        return picture
    arrays = {key: getattr(picture, key) for key in ("pixels", "variance", "bad")}
    turned: dict[str, Any] = {k: np.flip(a, -2).copy() for k, a in arrays.items() if a is not None}
    if as_kernel and text("CREATOR", header) != _CREATOR.upper():
        saved = bare and pixels.dtype.name == "float32" and pixels.max() == 1
        turned |= {"pixels": fits_rows.upright_kernel(pixels), "follows_frame": bool(saved)}
    if stored and released:
        turned["record"], first = fits_rows.upright_record(stored)
        source = dataclasses.replace(picture.native["source"], first_sample=first)
        turned["native"] = picture.native | {"source": source}
    return dataclasses.replace(picture, bottom_up=True, **turned)


def read(stream: BinaryIO, as_kernel: bool, series: int | None = None) -> Picture:
    """Without a `series` it is the first, and the result keeps the others as they are."""
    with _opened(stream) as (hdus, plain):
        if not (others := fits_extensions.frames(hdus)):
            raise IcrestoreError("it holds no image: give a FITS file with one")
        count, unknown = len(others), len(fits_extensions.passed_over(hdus, others))
        frame = others.pop(series or 0)
        image = hdus[frame.index]
        axes = "YX".rjust(len(image.shape), "Z")
        if axes == "ZYX" and image.shape[0] in (3, 4) and text("CTYPE3", image.header) == "RGB":
            axes = "SYX"
        check_size(image.shape, axes, as_kernel)
        header = image.header.copy()
        record, pixels = None if series else _record(hdus), np.array(image.data)
        source = _source(hdus, plain, frame, others, keep=series is None)
        if isinstance(plain, gzip.GzipFile):  # astropy takes a damaged stream for the file's end
            plain.seek(0, io.SEEK_END)
        source = dataclasses.replace(source, kind=pixels.dtype.kind)
        native = {"header": header, "source": source}
        name = f"{image.name},{number('EXTVER', image.header) or 1:g}" if others else ""
        picture = Picture(pixels, axes, "fits", record, native=native, name=name)
        picture = picture if as_kernel else _with_quality(picture, hdus, frame)
        picture = _upright(picture, hdus, as_kernel)
    first_only = f"only the first of its {count + unknown} images is used"
    if others and series is None:
        picture = _told(picture, [], [f"{first_only}: choose another with --series"])
    elif unknown and not others:
        picture = _told(picture, [first_only], [])
    return picture if as_kernel else alpha.judged(picture, alpha.Evidence.NOTHING)


def for_frame(kernel: np.ndarray, frame: Picture) -> np.ndarray:
    """A kernel that `follows_frame`, which was read as bottom-up, for that frame's upright rows."""
    stored = fits_rows.mirrored(kernel)
    first = frame.native_to("fits").get("source", Source()).first_sample
    return fits_rows.mirrored(stored, first) if frame.bottom_up else stored


def losses(picture: Picture) -> list[str]:
    """Warnings of what `write` cannot keep right."""
    native = picture.native_to("fits")
    if picture.zoom == 1 or not native:
        return []
    source, found = native["source"], fits_wcs.losses(native["header"])
    if source.on_grid:
        found.append(
            f"its extensions {source.on_grid} are for the input's pixels, and were dropped: "
            "take them from the input, or leave out --scale"
        )
    if any(unit.name == "ASDF" for unit in source.after):
        found.append("its ASDF extension still describes the input's pixels: use the header's WCS")
    return found


def _is_bottom_up(picture: Picture) -> bool:
    """How it is written: FITS keeps its own order."""
    return picture.bottom_up or picture.format != "fits"


def _shift(picture: Picture, source: Source) -> fits_wcs.Shift:
    """`origin` places the first upright pixel, which a bottom-up file stores in its last row."""
    (down, across), zoom = picture.origin, picture.zoom
    if source.first_sample and fits_rows.used_recorded_kernel(picture.record):
        down += source.first_sample
    rows = picture.size[0] - down - zoom * source.height if picture.bottom_up else 1 + down - zoom
    return {1: 1 + across - zoom, 2: rows}


def _header(fits: Any, picture: Picture, source: Source) -> Any:
    native = picture.native_to("fits")
    header = native["header"].copy() if native else fits.Header({"CREATOR": _CREATOR})
    drop(header, _STALE)
    if source.kind != picture.pixels.dtype.kind:  # counts have become shares of full scale
        drop(header, _IN_COUNTS)
    if not _is_bottom_up(picture):
        header["ROWORDER"] = fits_rows.TOP_DOWN
    elif not native:
        header["ROWORDER"] = fits_rows.BOTTOM_UP
    if picture.zoom != 1:
        drop(header, _BAYER)
        fits_wcs.rescale(header, picture.zoom, _shift(picture, source))
    history = [loss.partition(":")[0] for loss in losses(picture)]
    if picture.zoom == 1 and source.on_grid:
        history.append(f"{source.on_grid} describe the input, not this image")
    for line in history:
        header.add_history(f"{_CREATOR}: {line.encode('ascii', 'replace').decode()}")
    return header


def _copied(fits: Any, picture: Picture, source: Source) -> tuple[list[bytes], list[bytes]]:
    """The HDUs before and after the image. An empty primary may hold its pixel size."""
    before, after = (
        [unit.stored for unit in units if picture.zoom == 1 or not unit.on_grid]
        for units in (source.before, source.after)
    )
    if before and picture.zoom != 1:
        primary = fits.Header.fromfile(io.BytesIO(before[0]))
        if not number("NAXIS", primary):
            drop(primary, _CHECKSUMS)
            fits_wcs.rescale(primary, picture.zoom, _shift(picture, source))
            before[0] = primary.tostring().encode("ascii", "replace")
    return before, after


def _encoded(fits: Any, hdu: Any, first: bool) -> memoryview:
    """If it is `first` and cannot be the primary HDU, it follows an empty one."""
    buffer = io.BytesIO()
    hdus = fits.HDUList([hdu] if isinstance(hdu, fits.PrimaryHDU) else [fits.PrimaryHDU(), hdu])
    hdus.writeto(buffer, output_verify="silentfix+ignore")
    return buffer.getbuffer()[0 if first else _BLOCK :]


def write(picture: Picture, stream: BinaryIO, tiled: bool = False) -> None:
    """A `tiled` image is compressed as fpack does it, but without quantising floats."""
    fits, native = need("astropy.io.fits", "fits"), picture.native_to("fits")
    source = native.get("source", Source())
    header, (before, after) = _header(fits, picture, source), _copied(fits, picture, source)
    pixels = np.moveaxis(picture.pixels, [picture.axes.index(a) for a in "YX"], [-2, -1])
    if pixels.ndim == 3 and "S" in picture.axes and len(pixels) in (3, 4):
        header["CTYPE3"] = "RGB"
    if pixels.dtype.name in ("float16", "bool"):
        pixels = pixels.astype(np.float32)
    pixels = np.ascontiguousarray(np.flip(pixels, -2) if _is_bottom_up(picture) else pixels)
    image = (fits.ImageHDU if before else fits.PrimaryHDU)(pixels, header)
    if not before:
        image.header.set("EXTEND", True, after=f"NAXIS{pixels.ndim}")
    if tiled:
        image.verify("silentfix+ignore")
        method = "RICE_1" if pixels.dtype.kind in "iu" and pixels.itemsize <= 4 else "GZIP_2"
        image = fits.CompImageHDU(pixels, image.header, compression_type=method, quantize_level=0)
    stream.writelines(before)
    stream.write(_encoded(fits, image, not before))
    stream.writelines(after)
    if picture.record:
        record = fits.ImageHDU(np.frombuffer(picture.record, np.uint8), name=_RECORD)
        record.header[_UPRIGHT] = True, "the kernel's first row is its top"
        stream.write(_encoded(fits, record, first=False))
