"""FITS, through astropy (the `fits` extra). The first image is restored; other HDUs are copied."""

import io
import re
from typing import Any, BinaryIO

import numpy as np

from icrestore.errors import IcrestoreError, need
from icrestore.files.picture import Picture
from icrestore.limits import check_record, check_size

_RECORD = "ICRESTORE"
_STALE = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


def read(stream: BinaryIO, as_kernel: bool) -> Picture:
    fits = need("astropy.io.fits", "fits")
    with fits.open(stream, memmap=False) as hdus:
        images = (i for i, hdu in enumerate(hdus) if hdu.is_image and len(hdu.shape) >= 2)
        if (index := next(images, None)) is None:
            raise IcrestoreError("it holds no image: give a FITS file with one")
        axes = "YX".rjust(len(hdus[index].shape), "Z")
        check_size(hdus[index].shape, axes, as_kernel)
        record = None
        if _RECORD in hdus:
            check_record(hdus[_RECORD].size)
            record = hdus[_RECORD].data.tobytes()
        pixels, header = np.array(hdus[index].data), hdus[index].header.copy()
        before, after = (
            [h.copy() for h in part if h.name != _RECORD]
            for part in (hdus[:index], hdus[index + 1 :])
        )
    return Picture(
        pixels, axes, "fits", record, native={"header": header, "before": before, "after": after}
    )


def _rescale(header: Any, zoom: float) -> None:
    """Keeps the world coordinates true. The first pixel, numbered 1, stays where it is."""
    for key in list(header):
        if re.fullmatch(r"CRPIX[12][A-Z]?", key):
            header[key] = (header[key] - 1) * zoom + 1
        elif re.fullmatch(r"(CDELT[12]|CD[12]_[12])[A-Z]?|[XY]PIXSZ|PIXSCALE", key):
            header[key] /= zoom
        elif match := re.fullmatch(r"[AB]P?_(\d)_(\d)", key):  # SIP distortion
            header[key] *= zoom ** (1 - int(match[1]) - int(match[2]))


def write(picture: Picture, stream: BinaryIO) -> None:
    fits, native = need("astropy.io.fits", "fits"), picture.native_to("fits")
    header, before = native.get("header", fits.Header()).copy(), native.get("before", [])
    for key in _STALE:
        header.remove(key, ignore_missing=True)
    if picture.zoom != 1:
        _rescale(header, picture.zoom)
    pixels = np.moveaxis(picture.pixels, [picture.axes.index(a) for a in "YX"], [-2, -1])
    image = (fits.ImageHDU if before else fits.PrimaryHDU)(pixels, header)
    hdus = fits.HDUList([*before, image, *native.get("after", [])])
    if picture.record:
        hdus.append(fits.ImageHDU(np.frombuffer(picture.record, np.uint8), name=_RECORD))
    buffer = io.BytesIO()  # astropy refuses a file opened for exclusive creation
    hdus.writeto(buffer, output_verify="silentfix+ignore")
    stream.write(buffer.getbuffer())
