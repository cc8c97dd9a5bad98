"""TIFF, with ImageJ and OME stacks, through tifffile."""

from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from icrestore.errors import IcrestoreError
from icrestore.files import ome, tiff_exif
from icrestore.files.exif import ORIENTATION, upright
from icrestore.files.picture import Picture
from icrestore.limits import check_record, check_size

_RECORD, _ICC, _XMP = 65187, 34675, 700  # the first is in the range left free for private use
_GEOGRAPHY = (33550, 33922, 34264, 34735, 34736, 34737)
_PER_INCH = {2: 1.0, 3: 2.54}
_IMAGEJ_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames")
_READABLE = ("MINISBLACK", "MINISWHITE", "RGB", "PALETTE", "SEPARATED")


def _inverted(pixels: np.ndarray, bits: int) -> np.ndarray:
    if pixels.dtype.kind == "f":
        return 1 - pixels
    return ~pixels if pixels.dtype.kind == "i" else (2**bits - 1) - pixels


def _planes(tiff: tifffile.TiffFile, as_kernel: bool) -> tuple[np.ndarray, str]:
    """Every full-size page. Pages written one at a time count as a stack."""
    parts = [s for i, s in enumerate(tiff.series) if i == 0 or not s.keyframe.is_reduced]
    first = parts[0]
    if len(parts) == 1:
        check_size(first.shape, first.axes, as_kernel)
        return first.asarray(), first.axes
    if tiff.is_ome or any((s.shape, s.dtype) != (first.shape, first.dtype) for s in parts):
        raise IcrestoreError(f"it holds {len(parts)} separate pictures: save each to its own file")
    check_size((len(parts), *first.shape), "I" + first.axes, as_kernel)
    return np.stack([part.asarray() for part in parts]), "I" + first.axes


def _bytes(page: tifffile.TiffPage, code: int) -> bytes | None:
    if code not in page.tags:
        return None
    check_record(page.tags[code].count)
    value = page.tags[code].value
    return value.encode() if isinstance(value, str) else bytes(value)


def _colours(
    tiff: tifffile.TiffFile, pixels: np.ndarray, axes: str
) -> tuple[np.ndarray, str, dict[str, Any]]:
    """Pixels as brightness, and how to store them as they were."""
    page = tiff.pages.first
    kind, bits = PHOTOMETRIC(page.photometric).name, page.bitspersample
    if kind == "YCBCR" and page.compression in (6, 7):
        kind = "RGB"  # the JPEG decoder has converted it
    if kind not in _READABLE:
        raise IcrestoreError(f"{kind} colour is not supported: save it as RGB or grey")
    stored: dict[str, Any] = {}
    if kind == "PALETTE" and page.colormap is not None:
        table = page.colormap
        if tiff.is_imagej or tiff.is_ome:  # a display table over measured values
            return pixels, axes, {"photometric": "palette", "colormap": table}
        table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
        return table.T[pixels.astype(np.intp)], axes + "S", {}
    if pixels.dtype.kind in "bu" and bits < 8:
        pixels, bits = (pixels.astype(np.uint16) * 255 // (2**bits - 1)).astype(np.uint8), 8
    if kind in ("MINISWHITE", "SEPARATED"):
        pixels, stored = (
            _inverted(pixels, bits),
            {"photometric": kind.lower(), "bitspersample": bits},
        )
    alpha = kind != "SEPARATED" and page.samplesperpixel == 2 and any(page.extrasamples)
    if "S" in axes and kind != "RGB" and not alpha:
        stored |= {"planarconfig": "contig" if axes[-1] == "S" else "separate"}
        axes = axes.replace("C", "Q").replace("S", "C")
    if page.extrasamples:
        stored["extrasamples"] = page.extrasamples
    return pixels, axes, stored


def read(stream: BinaryIO, as_kernel: bool) -> Picture:
    with tifffile.TiffFile(stream) as tiff:
        page = tiff.pages.first
        record, icc, xmp = (_bytes(page, code) for code in (_RECORD, _ICC, _XMP))
        pixels, axes, stored = _colours(tiff, *_planes(tiff, as_kernel))
        plain = not (tiff.is_imagej or tiff.is_ome or tiff.is_shaped)
        geography = [page.tags[code] for code in _GEOGRAPHY if code in page.tags]
        native = {
            "stored": stored,
            "dtype": pixels.dtype,
            "imagej": tiff.imagej_metadata if tiff.is_imagej and not tiff.is_ome else None,
            "ome": tiff.ome_metadata,
            "shaped": (tiff.shaped_metadata or [{}])[0],
            "description": page.description.encode() if plain else None,
            "resolution": (page.resolution, page.resolutionunit) if 282 in page.tags else None,
            "geography": [(t.code, int(t.dtype), t.count, t.value, True) for t in geography],
        }
        dpi, orientation = None, page.tags.valueof(ORIENTATION, 1)
        if 282 in page.tags and (factor := _PER_INCH.get(page.resolutionunit)):
            dpi = (page.resolution[0] * factor, page.resolution[1] * factor)
        if orientation > 4 and native["resolution"]:
            native["resolution"] = (page.resolution[::-1], page.resolutionunit)
        exif = tiff_exif.extract(stream, page)
    return upright(Picture(pixels, axes, "tiff", record, icc, exif, xmp, dpi, native), orientation)


def _storage(picture: Picture) -> tuple[np.ndarray, dict[str, Any]]:
    """The pixels and their interpretation, as they came if the type is still the same."""
    pixels, axes, native = picture.pixels, picture.axes, picture.native_to("tiff")
    samples = pixels.shape[axes.index("S")] if "S" in axes else 1
    options: dict[str, Any] = {"photometric": "rgb" if samples > 2 else "minisblack"}
    if samples > 1:
        options["planarconfig"] = "contig" if axes[-1] == "S" else "separate"
    if samples in (2, 4):
        options["extrasamples"] = ["unassalpha"]
    stored = native.get("stored", {})
    options |= stored
    if pixels.dtype != native.get("dtype", pixels.dtype):
        options.pop("bitspersample", None)
        if options.pop("colormap", None) is not None or options["photometric"] == "miniswhite":
            options["photometric"] = "minisblack"
    if options["photometric"] in ("miniswhite", "separated"):
        bits = options.get("bitspersample", 0)
        pixels = _inverted(
            pixels.clip(max=2**bits - 1) if pixels.dtype.kind == "u" else pixels, bits
        )
    return pixels, options


def _description(picture: Picture) -> dict[str, Any]:
    native, axes = picture.native_to("tiff"), picture.axes
    if native.get("ome"):
        xml = ome.update(native["ome"], picture.pixels, axes, picture.zoom)
        return {"description": xml, "metadata": None}
    if native.get("imagej"):
        stale = _IMAGEJ_LAYOUT
        if picture.pixels.dtype != native["dtype"]:
            stale += ("min", "max", "Ranges")  # type: ignore[assignment]
        kept = {k: v for k, v in native["imagej"].items() if k not in stale}
        return {"imagej": True, "metadata": kept | {"axes": axes.replace("I", "Z")}}
    kept = {k: v for k, v in native.get("shaped", {}).items() if k not in ("shape", "truncated")}
    if "planarconfig" in native.get("stored", {}):
        axes = axes.replace("C", "S")
    return {"description": native.get("description") or None, "metadata": kept | {"axes": axes}}


def write(picture: Picture, stream: BinaryIO) -> None:
    native, zoom = picture.native_to("tiff"), picture.zoom
    pixels, options = _storage(picture)
    if native.get("resolution"):
        (across, down), unit = native["resolution"]
        options |= {"resolution": (across * zoom, down * zoom), "resolutionunit": unit}
    elif picture.resolution:
        options |= {"resolution": picture.resolution, "resolutionunit": "inch"}
    tags = tiff_exif.tags(picture.exif)
    for code, kind, count, value, once in native.get("geography", []):
        steps = {33550: (0, 1), 34264: (0, 1, 4, 5)}.get(code, ())
        places = range(0) if code != 33922 else [i for i in range(count) if i % 6 < 2]
        scaled = (
            v / zoom if i in steps else v * zoom if i in places else v for i, v in enumerate(value)
        )
        tags.append((code, kind, count, tuple(scaled) if steps or places else value, once))
    for code, kind, data in (
        (_RECORD, 2, picture.record),
        (_ICC, 7, picture.icc),
        (_XMP, 1, picture.xmp),
    ):
        if data:
            tags.append((code, kind, len(data), data, True))
    options |= _description(picture)
    tifffile.imwrite(
        stream, pixels, byteorder="<", software=False, ome=False, extratags=tags, **options
    )
    tiff_exif.attach(picture.exif, stream)
