"""FITS, through astropy (the `fits` extra). The first image is restored; other HDUs are copied."""

import io
import re
from typing import Any, BinaryIO

import numpy as np

from icrestore.errors import IcrestoreError, need
from icrestore.io import alpha
from icrestore.io.picture import Picture
from icrestore.limits import check_record, check_size

_RECORD = "ICRESTORE"
_STALE = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")
_BLOCK = 2880
_PIXEL_SIZES = r"(CDELT[12]|CD[12]_[12])[A-Z]?|[XY]PIXSZ|PIXSCAL[E12]|(PIXSIZE|SECPIX)[12]?"


def _stored(stream: BinaryIO, hdu: Any) -> bytes:
    """An HDU's own bytes: decoding and encoding a compressed one would change its values."""
    place = hdu.fileinfo()
    stream.seek(place["hdrLoc"])
    data = stream.read(place["datLoc"] + place["datSpan"] - place["hdrLoc"])
    return data + bytes(-len(data) % _BLOCK)


def _record(hdus: Any) -> bytes | None:
    if _RECORD not in hdus:
        return None
    check_record(hdus[_RECORD].size)
    return hdus[_RECORD].data.tobytes()


def read_record(stream: BinaryIO) -> bytes | None:
    with need("astropy.io.fits", "fits").open(stream, memmap=False) as hdus:
        return _record(hdus)


def read(stream: BinaryIO, as_kernel: bool) -> Picture:
    fits = need("astropy.io.fits", "fits")
    with fits.open(stream, memmap=False) as hdus:
        images = [i for i, hdu in enumerate(hdus) if hdu.is_image and len(hdu.shape) >= 2]
        if not images:
            raise IcrestoreError("it holds no image: give a FITS file with one")
        index, image = images[0], hdus[images[0]]
        axes = "YX".rjust(len(image.shape), "Z")
        if axes == "ZYX" and image.shape[0] in (3, 4) and image.header.get("CTYPE3") == "RGB":
            axes = "SYX"
        check_size(image.shape, axes, as_kernel)
        record = _record(hdus)
        pixels, header = np.array(image.data), image.header.copy()
        before, after = (
            b"".join(_stored(stream, hdu) for hdu in part if hdu.name != _RECORD)
            for part in (hdus[:index], hdus[index + 1 :])
        )
    native = {"header": header, "before": before, "after": after, "kind": pixels.dtype.kind}
    notes = (f"only the first of its {len(images)} images is used",) * (len(images) > 1)
    picture = Picture(pixels, axes, "fits", record, native=native, notes=notes)
    return picture if as_kernel else alpha.judged(picture, alpha.Evidence.NOTHING)


def _rescale(header: Any, zoom: float, origin: tuple[float, float]) -> None:
    """Keeps the world coordinates true. The first pixel, numbered 1, has moved to `origin`."""
    for system in {key[6:] for key in header if re.fullmatch("CRPIX[12][A-Z]?", key)}:
        if not any(re.fullmatch(f"CD[12]_[12]{system}", key) for key in header):
            for axis in "12":
                header.setdefault(f"CDELT{axis}{system}", 1.0)  # as the standard does
    for key in list(header):
        try:
            value = float(header[key])
        except Exception:  # text, or a card that astropy cannot parse
            continue
        if re.fullmatch(r"CRPIX[12][A-Z]?", key):
            header[key] = (value - 1) * zoom + 1 + origin[key[5] == "1"]
        elif re.fullmatch(_PIXEL_SIZES, key):
            header[key] = value / zoom
        elif match := re.fullmatch(r"[AB]P?_(\d)_(\d)", key):  # SIP distortion
            header[key] = value * zoom ** (1 - int(match[1]) - int(match[2]))


def _encoded(fits: Any, hdu: Any, primary: bool) -> memoryview:
    buffer = io.BytesIO()
    hdus = fits.HDUList([hdu] if primary else [fits.PrimaryHDU(), hdu])
    hdus.writeto(buffer, output_verify="silentfix+ignore")
    return buffer.getbuffer()[0 if primary else _BLOCK :]


def write(picture: Picture, stream: BinaryIO) -> None:
    fits, native = need("astropy.io.fits", "fits"), picture.native_to("fits")
    header, before = native.get("header", fits.Header()).copy(), native.get("before", b"")
    pixels = np.moveaxis(picture.pixels, [picture.axes.index(a) for a in "YX"], [-2, -1])
    rescaled = native.get("kind") != pixels.dtype.kind  # counts have become shares of full scale
    for key in (*_STALE, *["BUNIT"] * rescaled):
        header.remove(key, ignore_missing=True)
    if picture.zoom != 1:
        _rescale(header, picture.zoom, picture.origin)
    if pixels.ndim == 3 and "S" in picture.axes and len(pixels) in (3, 4):
        header["CTYPE3"] = "RGB"
    if pixels.dtype.name in ("float16", "bool"):
        pixels = pixels.astype(np.float32)
    image = (fits.ImageHDU if before else fits.PrimaryHDU)(pixels, header)
    if not before:
        image.header.set("EXTEND", True, after=f"NAXIS{pixels.ndim}")
    for part in (before, _encoded(fits, image, not before), native.get("after", b"")):
        stream.write(part)
    if picture.record:
        record = fits.ImageHDU(np.frombuffer(picture.record, np.uint8), name=_RECORD)
        stream.write(_encoded(fits, record, primary=False))
