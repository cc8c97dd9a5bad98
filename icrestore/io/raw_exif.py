"""A RAW file's EXIF, without what is true only of the sensor's values."""

import contextlib
import struct
from typing import Any

from PIL import Image
from PIL.ExifTags import IFD, Base
from PIL.TiffImagePlugin import IFDRational

from icrestore.io.tiff_exif import TEXT_TAGS, stored

_SEARCHED = 2**16  # bytes at a file's start, in which a CR3's boxes or a RAF's preview begin
_LONGEST = 4096  # bytes of one value, so that the whole fits in a JPEG's 64 kB
_CR3 = {b"CMT1": 0, b"CMT2": IFD.Exif, b"CMT4": IFD.GPSInfo}  # each box is a TIFF of one directory
# A maker note points to places in its own file.
_DROPPED = {Base.MakerNote, Base.CFAPattern, Base.ExifImageWidth, Base.ExifImageHeight, IFD.Interop}
_SRGB = 1
Directories = dict[int, dict[int, Any]]  # the main one is 0


def _loaded(data: bytes) -> Image.Exif:
    """Olympus and Panasonic have other numbers in place of TIFF's 42."""
    exif = Image.Exif()
    exif.load({b"II": b"II*\0", b"MM": b"MM\0*"}[data[:2]] + data[4:])
    return exif


def _directories(data: bytes) -> Directories:
    head = data[:_SEARCHED]
    if head[4:12] == b"ftypcrx ":
        starts = {code: head.find(box) + 4 for box, code in _CR3.items() if box in head}
        return {code: dict(_loaded(data[at : at + _SEARCHED])) for code, at in starts.items()}
    if data[:2] not in (b"II", b"MM"):
        data = data[head.index(b"Exif\0\0") + 6 :]
    exif = _loaded(data)
    return {0: dict(exif)} | {code: exif.get_ifd(code) for code in (IFD.Exif, IFD.GPSInfo)}


def _shot(raw: Any) -> dict[int, Any]:
    """What LibRaw has found, wherever the maker keeps it."""
    other = raw.other
    numbers = {
        Base.ExposureTime: other.shutter_speed,
        Base.FNumber: other.aperture,
        Base.FocalLength: other.focal_length,
    }
    found: dict[int, Any] = {
        code: IFDRational(round(value * 10**6), 10**6)
        for code, value in numbers.items()
        if 0 < value < 4000  # which a fraction of 32 bits can hold in millionths
    }
    if 0 < other.iso_speed < 2**16:
        found[Base.ISOSpeedRatings] = round(other.iso_speed)
    return found | ({Base.LensModel: raw.lens.model} if raw.lens.model else {})


def _block(directories: Directories) -> bytes:
    exif = Image.Exif()
    for place, entries in directories.items():
        kept = {
            code: stored(value)
            for code, value in entries.items()
            if code not in _DROPPED and len(str(value)) < _LONGEST and (place or code in TEXT_TAGS)
        }
        exif.update({place: kept} if place and kept else kept)
    return exif.tobytes()[6:]


def extract(data: bytes, raw: Any) -> bytes:
    """As the block that JPEG and PNG store. Damage here costs only the metadata."""
    own: dict[int, Any] = {Base.ColorSpace: _SRGB}
    with contextlib.suppress(ValueError, OverflowError, OSError):  # from an impossible date
        own |= _shot(raw)
    with contextlib.suppress(
        ValueError, LookupError, TypeError, OSError, SyntaxError, AttributeError, struct.error
    ):
        found = _directories(data)
        found[IFD.Exif] = own | found.get(IFD.Exif, {}) | {Base.ColorSpace: _SRGB}
        return _block(found)
    return _block({IFD.Exif: own})
