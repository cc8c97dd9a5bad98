"""TIFF, with ImageJ and OME stacks, through tifffile."""

import dataclasses
import re
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG

from icrestore.errors import IcrestoreError
from icrestore.io import alpha, geotiff, imagej, ome, ome_optics, ome_sets, tiff_exif
from icrestore.io.exif import ORIENTATION, resized, upright
from icrestore.io.picture import Contents, Picture
from icrestore.limits import check_record, check_size

_RECORD, _ICC, _XMP, _IPTC = 65187, 34675, 700, 33723  # the first is in the range for private use
_PER_INCH = {2: 1.0, 3: 2.54}
_INCOMPLETE = "some of its planes are missing: put all the set's files beside it"
_READABLE = ("MINISBLACK", "MINISWHITE", "RGB", "PALETTE", "SEPARATED")


def _inverted(pixels: np.ndarray, bits: int) -> np.ndarray:
    if pixels.dtype.kind == "f":
        return 1 - pixels
    return ~pixels if pixels.dtype.kind == "i" else (2**bits - 1) - pixels


def _parts(tiff: tifffile.TiffFile) -> list[tifffile.TiffPageSeries]:
    """Everything but thumbnails, labels and masks."""
    parts = [series for series in tiff.series if not ome_sets.is_extra(series.keyframe)]
    # In a plain stack that was written page by page, a name is the user's and marks nothing.
    main = [s for s in parts if s.kind == "shaped" or not ome_sets.has_extra_name(s.name)]
    return main or parts or tiff.series[:1]


def _check_whole(tiff: tifffile.TiffFile, first: tifffile.TiffPageSeries) -> None:
    """tifffile reads what it can find of a stack, and only logs the rest as missing."""
    several = len({*re.findall(r'FileName="([^"]*)"', tiff.ome_metadata or "")}) > 1
    if several and any(page is None for page in first):
        raise IcrestoreError(_INCOMPLETE)
    if tiff.is_scanimage:  # its pages are reckoned, not followed
        return
    file, page = tiff.filehandle, first.keyframe
    file.seek(link := tiff.pages.next_page_offset or 0)
    onward = int.from_bytes(
        file.read(tiff.tiff.offsetsize), "big" if tiff.byteorder == ">" else "little"
    )
    stack = (tiff.imagej_metadata or {}).get("images", 1) > 1 and first.size == page.size
    unread = file.size - page.dataoffsets[0] - sum(page.databytecounts) >= page.nbytes
    if onward > link or (stack and unread and page.offset < page.dataoffsets[0]):
        raise ValueError("cut short")


def _planes(tiff: tifffile.TiffFile, as_kernel: bool) -> tuple[np.ndarray, str]:
    """Every full-size page. Pages written one at a time count as a stack."""
    first, *_ = parts = _parts(tiff)
    check_size(first.shape, first.axes, as_kernel)
    _check_whole(tiff, first)
    if len(parts) == 1:
        return first.asarray(), first.axes
    if tiff.is_ome or any((s.shape, s.dtype) != (first.shape, first.dtype) for s in parts):
        raise IcrestoreError(f"it holds {len(parts)} separate pictures: save each to its own file")
    check_size((len(parts), *first.shape), "I" + first.axes, as_kernel)
    return np.stack([part.asarray() for part in parts]), "I" + first.axes


def _bytes(page: tifffile.TiffPage, code: int) -> bytes | None:
    if code not in page.tags:
        return None
    check_record(page.tags[code].valuebytecount)
    tag, file = page.tags[code], page.parent.filehandle
    file.seek(tag.valueoffset)
    data = file.read(tag.valuebytecount)
    return data.rstrip(b"\0") if tag.dtype == tifffile.DATATYPE.ASCII else data


def _colours(
    tiff: tifffile.TiffFile, pixels: np.ndarray, axes: str
) -> tuple[np.ndarray, str, dict[str, Any]]:
    """Pixels as brightness, and how to store them as they were."""
    page = _parts(tiff)[0].keyframe
    kind, bits = PHOTOMETRIC(page.photometric).name, page.bitspersample
    if kind == "YCBCR" and page.compression in (6, 7):
        kind = "RGB"  # the JPEG decoder has converted it
    if kind not in _READABLE:
        raise IcrestoreError(f"{kind} colour is not supported: save it as RGB or grey")
    stored: dict[str, Any] = {}
    if tiff.is_imagej and kind.startswith("MINIS") and "S" not in axes and bits > 8:
        shown = {"photometric": kind.lower(), "colormap": page.colormap}  # how ImageJ displays it
        return pixels, axes, {"display": shown}
    if kind == "PALETTE" and page.colormap is not None:
        table = page.colormap
        if tiff.is_imagej or tiff.is_ome:  # a display table over measured values
            return pixels, axes, {"photometric": "palette", "colormap": table}
        table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
        return table.T[pixels.astype(np.intp)], axes + "S", {}
    if pixels.dtype.kind in "bu" and bits < 8:
        pixels, bits = (pixels.astype(np.uint16) * 255 // (2**bits - 1)).astype(np.uint8), 8
    if kind in ("MINISWHITE", "SEPARATED"):
        pixels = _inverted(pixels, bits)
        stored = {"photometric": kind.lower(), "bitspersample": bits}
    if page.samplesperpixel > 1:
        interleaved = page.planarconfig == PLANARCONFIG.CONTIG
        stored["planarconfig"] = "contig" if interleaved else "separate"
    if kind == "RGB":
        stored["photometric"] = "rgb"
    with_alpha = kind != "SEPARATED" and page.samplesperpixel == 2 and any(page.extrasamples)
    if "S" in axes and kind != "RGB" and not with_alpha:
        axes = axes.replace("C", "Q").replace("S", "C")
    if page.extrasamples:
        stored["extrasamples"] = page.extrasamples
    return pixels, axes, stored


def _evidence(page: tifffile.TiffPage) -> alpha.Evidence:
    """Unless it is told otherwise, tifffile saves any four planes as RGB and unassociated alpha."""
    mark = page.extrasamples[0] if page.extrasamples else EXTRASAMPLE.UNSPECIFIED
    if mark == EXTRASAMPLE.UNSPECIFIED:
        return alpha.Evidence.NOT_ALPHA
    by_tifffile = page.software.startswith("tifffile") or page.shaped_description is not None
    is_default = mark == EXTRASAMPLE.UNASSALPHA and page.samplesperpixel == 4 and by_tifffile
    if not is_default or _RECORD in page.tags:  # icrestore marks only what it took for alpha
        return alpha.Evidence.ALPHA
    interleaved = page.planarconfig == PLANARCONFIG.CONTIG
    return alpha.Evidence.ALPHA_BY_DEFAULT if interleaved else alpha.Evidence.NOTHING


def read_record(stream: BinaryIO) -> bytes | None:
    with tifffile.TiffFile(stream) as tiff:
        return _bytes(tiff.pages.first, _RECORD)


def contents(stream: BinaryIO) -> Contents:
    with tifffile.TiffFile(stream) as tiff:
        try:
            found = ome_sets.find(tiff)
        except ome_sets.MissingMetadata:
            found = None
    return found.contents if found else Contents()


def read(stream: BinaryIO, as_kernel: bool, series: int | None = None) -> Picture:
    try:
        with tifffile.TiffFile(stream) as tiff:
            found = ome_sets.find(tiff)
    except ome_sets.MissingMetadata as missing:
        picture = _read(stream, as_kernel, is_ome=False)
        doubt = (
            f"{missing}, which describes it, is missing, so it is read alone: put that beside it"
        )
        return dataclasses.replace(picture, warnings=(*picture.warnings, doubt))
    if found is None:
        return _read(stream, as_kernel)
    if (index := found.usual if series is None else series) is None:
        picture = _read(stream, as_kernel, found.stack())
    else:
        others = dict.fromkeys(("is_mmstack", "is_ndtiff", "is_shaped", "is_imagej"), False)
        picture = _read(stream, as_kernel, "", omexml=found.series(index), **others)
    doubts = found.warnings() if series is None else ()
    return dataclasses.replace(picture, warnings=(*picture.warnings, *doubts))


def _read(stream: BinaryIO, as_kernel: bool, xml: str = "", **options: Any) -> Picture:
    """`options` tell tifffile how the pages are arranged. `xml` only describes them."""
    stream.seek(0)
    with tifffile.TiffFile(stream, **options) as tiff:
        if "omexml" in options and tiff.series[0].kind != "ome":  # it fell back on every page
            raise IcrestoreError(_INCOMPLETE)
        page, sized = tiff.pages.first, _parts(tiff)[0].keyframe
        record, icc, xmp, iptc = (_bytes(page, code) for code in (_RECORD, _ICC, _XMP, _IPTC))
        pixels, stored_axes = _planes(tiff, as_kernel)
        pixels, axes, stored = _colours(tiff, pixels, stored_axes)
        evidence = _evidence(sized)
        plain = not (tiff.is_imagej or tiff.is_ome or page.description == page.shaped_description)
        plain = plain and "is_ome" not in options  # else it describes the set that it was in
        native: dict[str, Any] = {
            "stored": stored,
            "axes": stored_axes if "planarconfig" in stored else None,
            "iptc": iptc,
            "dtype": pixels.dtype,
            "imagej": tiff.imagej_metadata if tiff.is_imagej and not tiff.is_ome else None,
            "ome": xml or tiff.ome_metadata,
            "shaped": (tiff.shaped_metadata or [{}])[0],
            "description": page.description.encode() if plain else None,
            "resolution": (sized.resolution, sized.resolutionunit) if 282 in sized.tags else None,
            "geography": geotiff.extract(page),
        }
        dpi, orientation = None, page.tags.valueof(ORIENTATION, 1)
        if geotiff.is_placed(native["geography"]):  # its coordinates are of the stored rows
            orientation = 1
        factor = imagej.units_per_inch(native["imagej"] or {})
        factor = factor or _PER_INCH.get(sized.resolutionunit)
        if native["resolution"] and factor:
            dpi = (sized.resolution[0] * factor, sized.resolution[1] * factor)
        if orientation > 4 and native["resolution"]:
            native["resolution"] = (sized.resolution[::-1], sized.resolutionunit)
        exif = tiff_exif.extract(stream, page, native["description"])
    inverted = stored.get("display", {}).get("photometric") == "miniswhite"
    notes = ("ImageJ shows it inverted, but its counts are used as they are stored",) * inverted
    picture = Picture(pixels, axes, "tiff", record, icc, exif, xmp, dpi, native, notes=notes)
    about: dict[str, Any] = {"spacing": imagej.spacing(native["imagej"] or {}, dpi)}
    about["optics"] = imagej.optics(native["imagej"] or {})
    picture = dataclasses.replace(picture, **about | ome_optics.parse(native["ome"] or ""))
    return upright(picture if as_kernel else alpha.judged(picture, evidence), orientation)


def _storage(picture: Picture) -> tuple[np.ndarray, dict[str, Any]]:
    """The pixels and their interpretation, as they came if the type is still the same."""
    pixels, axes, native = picture.pixels, picture.axes, picture.native_to("tiff")
    samples = pixels.shape[axes.index("S")] if "S" in axes else 1
    options: dict[str, Any] = {"photometric": "rgb" if samples > 2 else "minisblack"}
    if samples > 1:
        options["planarconfig"] = "contig" if axes[-1] == "S" else "separate"
    if samples in (2, 4):
        options["extrasamples"] = ["unassalpha"]
    if axes[-1] == "C" and pixels.shape[-1] > 1:
        options["planarconfig"] = "contig"
    stored = native.get("stored", {})
    if "display" in stored:
        return pixels, stored["display"]
    options |= stored
    if picture.axes_with_alpha and "extrasamples" in options:  # so that no reader need judge again
        options["extrasamples"] = [EXTRASAMPLE.UNSPECIFIED] * len(options["extrasamples"])
    if pixels.dtype != native.get("dtype", pixels.dtype):
        options.pop("bitspersample", None)
        if options.pop("colormap", None) is not None or options["photometric"] == "miniswhite":
            options["photometric"] = "minisblack"
    if options["photometric"] in ("miniswhite", "separated"):
        bits = options.get("bitspersample", 0)
        pixels = pixels.clip(max=2**bits - 1) if pixels.dtype.kind == "u" else pixels
        pixels = _inverted(pixels, bits)
    return pixels, options


def _description(picture: Picture) -> dict[str, Any]:
    native = picture.native_to("tiff")
    axes = native.get("axes") or picture.axes  # samples that were restored as channels stay samples
    described = native.get("ome") or ""
    if "R" in axes and (xml := ome.by_position(described, picture.pixels, axes, picture.zoom)):
        # OME has no axis for positions, so a second description keeps them one stack.
        return {"description": xml, "metadata": {"axes": axes}}
    if "R" not in axes and ome.describes_one(described):
        xml = ome.update(described, picture.pixels, axes, picture.zoom)
        return {"description": xml, "metadata": None}
    if not native and (picture.optics or picture.spacing) and ome.can_hold(picture.pixels, axes):
        xml = ome.update(ome_optics.describe(picture), picture.pixels, axes, picture.zoom)
        return {"description": xml, "metadata": None}
    if native.get("ome"):
        return {"metadata": {"axes": axes, "source_ome_xml": native["ome"]}}
    if native.get("imagej") and ("S" not in axes or picture.pixels.dtype == np.uint8):
        retyped = picture.pixels.dtype != native["dtype"]
        kept = imagej.update(native["imagej"], picture.zoom, retyped)
        return {"imagej": True, "metadata": kept | {"axes": axes.replace("I", "Z")}}
    kept = {k: v for k, v in native.get("shaped", {}).items() if k not in ("shape", "truncated")}
    caption = native.get("description") or tiff_exif.caption(picture.exif)
    return {"description": caption or None, "metadata": kept | {"axes": axes}}


def write(picture: Picture, stream: BinaryIO) -> None:
    native, zoom = picture.native_to("tiff"), picture.zoom
    pixels, options = _storage(picture)
    if native.get("resolution"):
        (across, down), unit = native["resolution"]
        options |= {"resolution": (across * zoom, down * zoom), "resolutionunit": unit}
    elif picture.resolution:
        options |= {"resolution": picture.resolution, "resolutionunit": "inch"}
    exif = resized(picture)
    tags = [*tiff_exif.tags(exif), *geotiff.tags(picture)]
    for code, kind, data in (
        (_RECORD, 2, picture.record),
        (_ICC, 7, picture.icc),
        (_XMP, 1, picture.xmp),
        (_IPTC, 7, native.get("iptc")),
    ):
        if data:
            tags.append((code, kind, len(data), data, True))
    options |= _description(picture)
    options |= {"byteorder": "<", "software": False, "ome": False, "extratags": tags}
    tifffile.imwrite(stream, pixels, **options)
    tiff_exif.attach(exif, stream)
