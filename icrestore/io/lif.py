"""Leica's LIF, through liffile (the `microscopy` extra). Each image is a series, or each of its
tiles. A scan through wavelengths becomes channels."""

import dataclasses
import io
from typing import Any, BinaryIO

from icrestore.errors import IcrestoreError, need
from icrestore.io import lif_optics, stacks
from icrestore.io.optics import Channel, Position, Spacing, number, positive
from icrestore.io.picture import Contents, Picture
from icrestore.limits import check_size

_SCANS = {
    "\N{GREEK SMALL LETTER LAMDA}": "emission",
    "\N{GREEK CAPITAL LETTER LAMDA}": "excitation",
}


def _scan(image: Any) -> str | None:
    """The axis of wavelengths that stands in for the channels."""
    return None if "C" in image.sizes else next((a for a in _SCANS if a in image.sizes), None)


def _sizes(image: Any) -> dict[str, int]:
    return {"C" if axis == _scan(image) else axis: n for axis, n in image.sizes.items()}


def _count(image: Any) -> int:
    return 1 if image.is_flim else stacks.count(_sizes(image))


def contents(stream: BinaryIO) -> Contents:
    with need("liffile", "microscopy").LifFile(stream) as file:
        images = list(file.images)
        blocks = [image.memory_block for image in images if not image.is_flim]
        if any(block.offset + block.size > stream.seek(0, io.SEEK_END) for block in blocks):
            raise ValueError("cut short")
        if not images:
            raise IcrestoreError("it holds no picture: give a LIF file with one")
        return Contents(sum(map(_count, images)))


def _step(image: Any, axis: str, factor: float) -> float | None:
    places = image.coords.get(axis, ())
    return (
        positive(abs(places[-1] - places[0]), factor / (len(places) - 1))
        if len(places) > 1
        else None
    )


def _about(image: Any, place: dict[str, int]) -> dict[str, Any]:
    optics = lif_optics.parse(image.xml_element, image.sizes.get("C", 1))
    if (scan := _scan(image)) and scan in image.coords:
        shared = optics.channels[0] if optics.channels else Channel()
        shared = dataclasses.replace(shared, emission=None)  # the band moves in either scan
        waves: list[dict[str, Any]] = [{_SCANS[scan]: positive(m, 1e9)} for m in image.coords[scan]]
        channels = tuple(dataclasses.replace(shared, **wave) for wave in waves)
        optics = dataclasses.replace(optics, channels=channels)
    z, y, x = (_step(image, axis, 1e6) for axis in "ZYX")
    name = " ".join([image.path, *(f"{axis}{index + 1}" for axis, index in place.items())])
    found = {"name": name, "optics": optics, "spacing": Spacing(z, y, x, _step(image, "T", 1))}
    tiles = image.xml_element.findall("Data/Image/Attachment[@Name='TileScanInfo']/Tile")
    for tile in tiles[place.get("M", 0) :][:1]:
        found["position"] = Position(*(number(tile.get(f"Pos{axis}"), 1e6) for axis in "ZYX"))
    return found


def read(stream: BinaryIO, as_kernel: bool, series: int) -> Picture:
    with need("liffile", "microscopy").LifFile(stream) as file:
        for image in file.images:
            if series < _count(image):
                break
            series -= _count(image)
        if image.is_flim or not {"Y", "X"} <= image.sizes.keys():
            raise IcrestoreError(f"{image.name} is not made of xy planes: export it as a TIFF")
        sizes = _sizes(image)
        place = stacks.place(sizes, series)
        axes = "".join(axis for axis in sizes if axis not in place)
        check_size([sizes[axis] for axis in axes], axes, as_kernel)
        # Mapped, so that one tile costs only its own memory. A pipe is in memory already.
        stored = image.asarray(out=None if isinstance(stream, io.BytesIO) else "memmap")
        chosen = stored[tuple(place.get(axis, slice(None)) for axis in sizes)]
        return Picture(*stacks.arranged(chosen, axes), "lif", **_about(image, place))
