"""JPEG and BMP, through Pillow."""

import io
import struct
from typing import Any, BinaryIO

import imageio.v3 as iio
import numpy as np
from PIL import BmpImagePlugin, Image, ImageCms, JpegImagePlugin

from icrestore.errors import IcrestoreError
from icrestore.io.exif import resized, upright
from icrestore.io.picture import Picture
from icrestore.limits import check_record, check_size

_EXIF, _RECORD = b"Exif\0\0", b"icrestore\0"
_SEGMENT = 65000  # a JPEG segment holds under 64 kB


def _from_inks(image: Image.Image, icc: bytes | None) -> Image.Image:
    """CMYK as sRGB, through the file's own profile where it has a usable one."""
    try:
        profiles = io.BytesIO(icc or b""), ImageCms.createProfile("sRGB")
        return ImageCms.profileToProfile(image, *profiles, outputMode="RGB") or image.convert("RGB")
    except ImageCms.PyCMSError:
        return image.convert("RGB")


def _record(image: Image.Image) -> bytes | None:
    segments = [data for _, data in getattr(image, "applist", []) if data.startswith(_RECORD)]
    record = b"".join(data.removeprefix(_RECORD) for data in segments)
    check_record(len(record))
    return record or None


def read_record(stream: BinaryIO) -> bytes | None:
    return _record(JpegImagePlugin.JpegImageFile(stream))


def read(stream: BinaryIO, as_kernel: bool) -> Picture:
    bitmap = stream.read(2) == b"BM"
    stream.seek(0)
    # Not Image.open, whose own size limit is lower than ours.
    image: Image.Image
    image = BmpImagePlugin.BmpImageFile(stream) if bitmap else JpegImagePlugin.JpegImageFile(stream)
    check_size(image.size, "XY", as_kernel)
    record = _record(image)
    info, icc = image.info, image.info.get("icc_profile")
    if image.mode == "CMYK":
        image, icc = _from_inks(image, icc), None
    elif image.mode in ("1", "P"):
        image = image.convert("L" if image.mode == "1" else "RGB")
    pixels, exif = np.array(image), info.get("exif", b"").removeprefix(_EXIF) or None
    dpi = (float(info["dpi"][0]), float(info["dpi"][1])) if min(info.get("dpi", [0])) > 0 else None
    axes, format = "YXS"[: pixels.ndim], "bmp" if bitmap else "jpeg"
    return upright(Picture(pixels, axes, format, record, icc, exif, info.get("xmp"), dpi))


def write(picture: Picture, stream: BinaryIO) -> None:
    pixels = picture.as_integers(np.uint8, "JPEG")
    if pixels.shape[2:] in ((2,), (4,)):
        raise IcrestoreError("JPEG cannot hold transparency: write a .png")
    exif, dpi = resized(picture), picture.resolution
    about = {
        "icc_profile": picture.icc,
        "exif": exif and _EXIF + exif,
        "xmp": picture.xmp,
        "dpi": dpi if dpi and max(dpi) < 65535 else None,  # a microscope's does not fit
    }
    options: dict[str, Any] = {"quality": 95, "subsampling": 0} | {
        k: v for k, v in about.items() if v
    }
    data = iio.imwrite("<bytes>", pixels, plugin="pillow", extension=".jpg", **options)
    record, split = picture.record or b"", 2
    while data[split + 1] in (0xE0, 0xE1):  # JFIF and EXIF must come first
        split += 2 + struct.unpack_from(">H", data, split + 2)[0]
    stream.write(data[:split])
    for start in range(0, len(record), _SEGMENT):
        part = _RECORD + record[start : start + _SEGMENT]
        stream.write(b"\xff\xef" + struct.pack(">H", len(part) + 2) + part)
    stream.write(data[split:])
