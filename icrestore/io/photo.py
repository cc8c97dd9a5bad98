"""JPEG and BMP, through Pillow. imagecodecs decodes a JPEG of more than 8 bits."""

import io
import struct
from typing import Any, BinaryIO

import imagecodecs
import imageio.v3 as iio
import numpy as np
from PIL import BmpImagePlugin, Image, ImageCms, JpegImagePlugin

from icrestore.errors import IcrestoreError
from icrestore.io.depth import widened
from icrestore.io.exif import resized, upright
from icrestore.io.picture import JpegCoding, Picture
from icrestore.limits import check_record, check_size

_EXIF, _RECORD = b"Exif\0\0", b"icrestore\0"
_SEGMENT = 65000  # a JPEG segment holds under 64 kB
_FRAMES = {*range(0xC0, 0xD0)} - {0xC4, 0xC8, 0xCC}  # the markers that start one


def _precision_at(data: bytes) -> int | None:
    """The place of the byte that gives a JPEG's bits a sample."""
    at = 2
    while at + 4 < len(data) and data[at] == 0xFF:
        if data[at + 1] in _FRAMES:
            return at + 4
        at += 1 if data[at + 1] == 0xFF else 2 + int.from_bytes(data[at + 2 : at + 4])
    return None


def _deep(data: bytes, at: int) -> np.ndarray:
    if b"\xff\xd9" not in data[at:]:  # libjpeg would fill in the rest with grey
        raise ValueError("cut short")
    pixels = imagecodecs.jpeg8_decode(data)
    if pixels.shape[2:] not in ((), (3,)):
        raise IcrestoreError(f"CMYK of {data[at]} bits is not supported: save it as RGB")
    return widened(pixels, 2 ** data[at] - 1)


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


def _coding(image: Any) -> JpegCoding | None:
    """Each of Pillow's layers is a name, the sampling across and down, and a table's number."""
    layers = image.layer[0], image.layer[-1]
    tables = tuple(tuple(image.quantization.get(layer[3], ())) for layer in layers)
    if image.mode == "CMYK" or not all(len(table) == 64 and all(table) for table in tables):
        return None
    return JpegCoding(
        np.reshape(tables, (2, 8, 8)), sum(layers[0][axis] > layers[1][axis] for axis in (1, 2))
    )


def read_record(stream: BinaryIO) -> bytes | None:
    return _record(JpegImagePlugin.JpegImageFile(stream))


def read(stream: BinaryIO, as_kernel: bool) -> Picture:
    data = stream.read()
    bitmap = data.startswith(b"BM")
    at = None if bitmap else _precision_at(data)
    at = at if at and 8 < data[at] <= 16 else None
    # Pillow opens only what claims 8 bits, and the metadata is the same at any depth.
    stream = io.BytesIO(data[:at] + b"\x08" + data[at + 1 :] if at else data)
    # Not Image.open, whose own size limit is lower than ours.
    image: Image.Image
    image = BmpImagePlugin.BmpImageFile(stream) if bitmap else JpegImagePlugin.JpegImageFile(stream)
    check_size(image.size, "XY", as_kernel)
    record = _record(image)
    coding = None if at or bitmap else _coding(image)
    info, icc = image.info, image.info.get("icc_profile")
    if image.mode == "CMYK" and not at:
        image, icc = _from_inks(image, icc), None
    elif image.mode in ("1", "P"):
        image = image.convert("L" if image.mode == "1" else "RGB")
    pixels = _deep(data, at) if at else np.array(image)
    exif = info.get("exif", b"").removeprefix(_EXIF) or None
    dpi = (float(info["dpi"][0]), float(info["dpi"][1])) if min(info.get("dpi", [0])) > 0 else None
    axes, format = "YXS"[: pixels.ndim], "bmp" if bitmap else "jpeg"
    return upright(
        Picture(pixels, axes, format, record, icc, exif, info.get("xmp"), dpi, jpeg=coding)
    )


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
