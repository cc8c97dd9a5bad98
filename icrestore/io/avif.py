"""AVIF. Pillow reads the metadata, but cuts 10 and 12 bits to 8, so imagecodecs decodes those."""

import dataclasses
import io
import struct
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import AvifImagePlugin

from icrestore.errors import IcrestoreError
from icrestore.io import png, web
from icrestore.io.boxes import boxes
from icrestore.io.depth import widened
from icrestore.io.picture import Picture
from icrestore.limits import check_size

_HIGH_DEPTH, _TWELVE_BITS, _GREY = 0x40, 0x20, 0x10  # in the third byte of av1C
Box = tuple[bytes, bytes]


def _properties(data: bytes) -> list[Box]:
    """Those of the main picture, then all of them: a grid leaves its coding to its tiles."""
    meta = dict(boxes(dict(boxes(data))[b"meta"][4:]))
    inner = dict(boxes(meta[b"iprp"]))
    found, links = list(boxes(inner[b"ipco"])), io.BytesIO(inner[b"ipma"])
    version, flags, count = struct.unpack(">B2xBI", links.read(8))
    wide = flags & 1
    for _ in range(min(count, len(inner[b"ipma"]))):
        item = int.from_bytes(links.read(4 if version else 2))
        places = [int.from_bytes(links.read(1 + wide)) for _ in range(links.read(1)[0])]
        if item == int.from_bytes(meta[b"pitm"][4:]):
            places = [place & (0x7FFF if wide else 0x7F) for place in places]
            return [found[place - 1] for place in places if place] + found
    return found


def read(stream: BinaryIO, as_kernel: bool) -> Picture:
    data = stream.read()
    if data[8:12] == b"avis":
        raise IcrestoreError(web.ANIMATION)
    every = _properties(data)
    first = dict(reversed(every))
    check_size(struct.unpack_from(">II", first[b"ispe"], 4), "XY", as_kernel)
    image = AvifImagePlugin.AvifImageFile(io.BytesIO(data))
    if image.n_frames > 1:
        raise IcrestoreError(web.ANIMATION)
    if (coding := first[b"av1C"][2]) & _HIGH_DEPTH:
        pixels = widened(imagecodecs.avif_decode(data), 4095 if coding & _TWELVE_BITS else 1023)
    else:
        pixels = np.array(image.convert("L") if coding & _GREY and image.mode == "RGB" else image)
    picture = web.described(pixels, "avif", image)
    codes = [body[4:8] for kind, body in every if kind == b"colr" and body.startswith(b"nclx")]
    chunks = png.colour_chunks(*struct.unpack(">HH", codes[0])) if codes and not picture.icc else []
    notes = ("its crop is not applied",) * (b"clap" in first)
    notes += ("its HDR gain map is left out",) * (b"tmap" in dict(boxes(data))[b"ftyp"])
    return dataclasses.replace(picture, native={"chunks": chunks}, notes=notes)
