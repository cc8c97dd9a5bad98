"""PBM, PGM, PPM and PAM, through netpbmfile, since Pillow cuts 16-bit colour to 8 bits."""

from typing import BinaryIO

import numpy as np
from netpbmfile import NetpbmFile

from icrestore.errors import IcrestoreError
from icrestore.io import alpha
from icrestore.io.depth import widened
from icrestore.io.picture import Picture
from icrestore.limits import check_size


def read(stream: BinaryIO, as_kernel: bool) -> Picture:
    file = NetpbmFile(stream)
    check_size(file.shape, file.axes, as_kernel)
    if not 0 < file.maxval < 2**16:
        raise ValueError(f"its maximum is {file.maxval}")
    pixels = file.asarray()
    if file.frames > 1 or pixels.shape != file.shape:
        raise IcrestoreError("it holds more than one picture's data: save them as a TIFF stack")
    pixels = ~pixels * np.uint8(255) if pixels.dtype == bool else widened(pixels, file.maxval)
    picture = Picture(pixels, file.axes, "pnm")
    marked = alpha.Evidence.ALPHA if "ALPHA" in file.tupltype else alpha.Evidence.NOT_ALPHA
    return picture if as_kernel else alpha.judged(picture, marked)
