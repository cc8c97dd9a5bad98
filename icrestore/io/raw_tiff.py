"""The TIFF inside many RAW files: tells them from pictures, and reads what rawpy does not show."""

import dataclasses
import itertools
import struct
from typing import BinaryIO

import numpy as np
import tifffile

from icrestore.io import dng

# Compressions that hold only a sensor's values: Sony, Samsung and Epson, Kodak, Nikon, and Pentax.
_COMPRESSIONS = {32766, 32767, 32769, 32770, 32772, 32867, 34713, 65000, 65535}
_PAGES = 4  # that are looked at: a CR2, which has the most, has this many
# A file that is so many times its pictures and tags has its sensor's values outside them, as
# Canon's and Phase One's early .TIF files do.
UNACCOUNTED = 10
_OPCODE_LISTS, _CORRECTIONS = (51008, 51009, 51022), {1, 2, 3, 9, 14}  # warps, vignettes, gain maps


def _pages(tiff: tifffile.TiffFile) -> list[tifffile.TiffPage]:
    main = [page.aspage() for page in itertools.islice(tiff.pages, _PAGES)]
    below = (page for parent in main for page in itertools.islice(parent.pages or (), _PAGES))
    return [*main, *(page.aspage() for page in below)]


def _is_sensors(page: tifffile.TiffPage) -> bool:
    private = page.compression in _COMPRESSIONS and dng.MAKE in page.parent.pages.first.tags
    return private or page.photometric in (dng.CFA, dng.LINEAR_RAW)


def _is_only_a_preview(tiff: tifffile.TiffFile, pages: list[tifffile.TiffPage]) -> bool:
    if pages[0].samplesperpixel != 3 or pages[0].bitspersample != 8 or tiff.flags - {"uniform"}:
        return False
    tags = (tag.valuebytecount for page in pages for tag in page.tags)
    held = sum(tags) + sum(sum(page.databytecounts) for page in pages)
    is_all = len(tiff.pages) <= _PAGES
    return is_all and (
        all(p.is_reduced for p in pages) or tiff.filehandle.size > UNACCOUNTED * held
    )


def is_raw(stream: BinaryIO, by_name: bool) -> bool:
    """Whether a TIFF is a camera's RAW file. One that is named as such need only be a camera's."""
    verdict = by_name
    try:
        stream.seek(0)
        with tifffile.TiffFile(stream) as tiff:
            first = tiff.pages.first
            from_camera, is_dng = dng.MAKE in first.tags, dng.VERSION in first.tags
            # The first page is then a preview, and the rest may be damaged.
            verdict |= (from_camera or is_dng) and first.is_reduced and bool(first.subifds)
            pages = _pages(tiff)
            if any(map(_is_sensors, pages)):
                return True
            return (from_camera or is_dng) and (by_name or _is_only_a_preview(tiff, pages))
    except Exception:  # whichever reader gets it will say what is wrong
        return verdict


@dataclasses.dataclass(frozen=True)
class Tags:
    """Of a DNG. Any other file has the defaults."""

    baseline: float = 0.0  # the stops by which its maker would brighten it
    pattern: np.ndarray | None = None  # from the top left of the visible area
    has_corrections: bool = False  # for the lens


def _opcodes(data: bytes) -> set[int]:
    found, at = set(), 4
    while at + 16 <= len(data):
        code, _, _, length = struct.unpack_from(">4I", data, at)
        found.add(code)
        at += 16 + length
    return found


def tags(stream: BinaryIO) -> Tags:
    """Raises if the file is a DNG that is cut short, which LibRaw does not always notice."""
    try:
        stream.seek(0)
        tiff = tifffile.TiffFile(stream)
    except Exception:  # most other RAW files are no TIFFs, or bend the rules
        return Tags()
    with tiff:
        if not tiff.pages or dng.VERSION not in (first := tiff.pages.first).tags:
            return Tags()
        page = max(filter(_is_sensors, _pages(tiff)), key=lambda page: page.size, default=None)
        if page is None:
            raise ValueError("only its preview is left")
        if max(np.add(page.dataoffsets, page.databytecounts)) > tiff.filehandle.size:
            raise ValueError("cut short")
        above, below = first.tags.valueof(dng.BASELINE_EXPOSURE, (0, 1))[:2]
        pattern = None
        if page.photometric == dng.CFA and (cell := page.tags.valueof(dng.CFA_PATTERN)):
            pattern = np.array([*cell], np.uint8).reshape(page.tags.valueof(dng.CFA_REPEAT, (2, 2)))
        lists = (bytes(page.tags.valueof(code, b"")) for code in _OPCODE_LISTS)
        corrected = any(_opcodes(data) & _CORRECTIONS for data in lists)
        return Tags(above / (below or 1), pattern, corrected)
