"""Reads OME-Zarr 0.1 to 0.5, through zarr (the `zarr` extra). It is a folder, and is read in slabs
of whole planes. Each field of a plate, and each image from bioformats2raw, is a series."""

import dataclasses
import itertools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from icrestore.errors import IcrestoreError, need
from icrestore.io import ome_optics
from icrestore.io.optics import Channel, Optics, Spacing, positive
from icrestore.io.picture import Contents, Picture
from icrestore.limits import check_record, check_size

OWN = "icrestore"  # the attribute that holds the record, and the optics as OME-XML
METADATA = ("zarr.json", ".zgroup", ".zattrs", ".zarray")
_MICROMETRES = {"angstrom": 1e-4, "nanometer": 1e-3, "micrometer": 1.0, "millimeter": 1e3}
_MICROMETRES |= {"picometer": 1e-6, "centimeter": 1e4, "meter": 1e6}
_SECONDS = {"microsecond": 1e-6, "millisecond": 1e-3, "second": 1.0, "minute": 60.0, "hour": 3600.0}
_TYPES = {"t": "time", "c": "channel"}
Where = tuple[slice, ...]


@dataclasses.dataclass(frozen=True)
class Image:
    array: Any  # at full resolution, and still on disk
    about: Picture  # without its pixels

    def slabs(self, most: int) -> Iterator[Where]:
        """Whole planes with all their channels: one, or as many as fit in `most` values."""
        shape, axes = self.array.shape, self.about.axes
        steps = [n if axis in "CYX" else 1 for n, axis in zip(shape, axes, strict=True)]
        for i in reversed(range(len(shape))):
            steps[i] = min(shape[i], steps[i] * max(1, most // math.prod(steps)))
        pairs = zip(shape, steps, strict=True)
        return itertools.product(
            *([slice(i, min(i + step, n)) for i in range(0, n, step)] for n, step in pairs)
        )

    def read(self, where: Where = (), as_kernel: bool = False) -> Picture:
        shape = [part.stop - part.start for part in where] or self.array.shape
        check_size(shape, self.about.axes, as_kernel)
        return dataclasses.replace(self.about, pixels=np.asarray(self.array[where or ...]))


def _group(path: Path) -> Any:
    zarr = need("zarr", "zarr")
    for name in filter(os.path.isfile, (path / name for name in METADATA)):
        check_record(name.stat().st_size)
    return zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")


def _ome(group: Any) -> dict[str, Any]:
    attributes = group.attrs.asdict()
    return attributes.get("ome", attributes)


def _images(group: Any) -> list[Any]:
    about = _ome(group)
    if "multiscales" in about:
        return [group]
    if "plate" in about:
        names = [well["path"] for well in about["plate"]["wells"]]
    elif "well" in about:
        names = [field["path"] for field in about["well"]["images"]]
    elif "bioformats2raw.layout" in about and "0" in group:
        names = list(itertools.takewhile(group.__contains__, map(str, itertools.count())))
    else:
        raise IcrestoreError("it is Zarr, but no OME-Zarr picture: give the folder of one")
    return [image for name in names for image in _images(group[name])]


def contents(path: Path) -> Contents:
    return Contents(len(_images(_group(path))))


def _record(group: Any) -> bytes | None:
    return group.attrs.get(OWN, {}).get("record", "").encode() or None


def read_record(path: Path) -> bytes | None:
    return _record(_group(path))


def _axes(multiscale: dict[str, Any]) -> list[dict[str, str]]:
    """As from version 0.4. Before, they were only names, and before 0.3 always the same five."""
    found = multiscale.get("axes", "tczyx")
    found = [{"name": axis} if isinstance(axis, str) else axis for axis in found]
    plain = (
        {"type": _TYPES.get(axis["name"], "space")} if axis["name"] in tuple("tczyx") else {}
        for axis in found
    )
    return [kind | axis for kind, axis in zip(plain, found, strict=True)]


def _letters(axes: list[dict[str, str]]) -> str:
    names = [axis["name"].upper() for axis in axes if axis.get("type") == "space"]
    if len(names) not in (2, 3):
        raise IcrestoreError("it has no rows and columns: give a picture")
    known = sorted(names) in (["X", "Y"], ["X", "Y", "Z"])
    space, others = iter(names if known else "ZYX"[-len(names) :]), {"time": "T", "channel": "C"}
    return "".join(
        next(space) if a.get("type") == "space" else others.get(a.get("type", ""), "Q")
        for a in axes
    )


def _transform(holder: dict[str, Any], kind: str, default: list[float]) -> np.ndarray:
    found = (
        step[kind] for step in holder.get("coordinateTransformations", ()) if step["type"] == kind
    )
    return np.array(next(found, default), float).reshape(len(default))


def _described(path: Path, group: Any, series: int, count: int) -> dict[str, Any]:
    """From OME-XML where there is some, with the channels' names from the viewer's settings."""
    found = ome_optics.parse(group.attrs.get(OWN, {}).get("ome_xml", ""))
    if not found and os.path.isfile(xml := path / "OME/METADATA.ome.xml"):
        check_record(xml.stat().st_size)
        found = ome_optics.parse(xml.read_bytes(), series)
    optics = found.get("optics", Optics())
    channels = optics.channels if len(optics.channels) == count else (Channel(),) * count
    shown = _ome(group).get("omero", {}).get("channels", ())
    labels = (
        [str(channel.get("label", "")) for channel in shown]
        if len(shown) == count
        else [""] * count
    )
    named = (
        dataclasses.replace(c, name=c.name or label)
        for c, label in zip(channels, labels, strict=True)
    )
    return found | {"optics": dataclasses.replace(optics, channels=tuple(named))}


def open_image(path: Path, series: int) -> Image:
    group = _images(_group(path))[series]
    ome = _ome(group)
    if "image-label" in ome:
        raise IcrestoreError("it holds labels, which are no measurement: give the picture")
    multiscale = ome["multiscales"][0]
    if "coordinateSystems" in multiscale:
        raise IcrestoreError("its OME-Zarr is newer than 0.5: convert it to that")
    axes, level = _axes(multiscale), multiscale["datasets"][0]
    array, letters = group[level["path"]], _letters(axes)
    if array.dtype.kind not in "iuf":
        raise IcrestoreError(f"values of type {array.dtype} are not a picture: use real numbers")
    check_size(array.chunks, letters)
    sizes = dict(zip(letters, array.shape, strict=True))
    check_size([min(n, 1) if a not in "CYX" else n for a, n in sizes.items()], "".join(sizes))
    scale = _transform(level, "scale", [1.0] * len(axes))
    steps = scale * _transform(multiscale, "scale", [1.0] * len(axes))
    units = (
        (_SECONDS if letter == "T" else _MICROMETRES).get(axis.get("unit", ""), 0)
        for letter, axis in zip(letters, axes, strict=True)
    )
    known = dict(zip(letters, map(positive, steps, units), strict=True))
    about = _described(path, group, series, sizes.get("C", 1))
    if any(spacing := Spacing(*map(known.get, "ZYXT"))):
        about["spacing"] = spacing
    about["name"] = str(multiscale.get("name") or about.get("name") or group.path)
    native = {
        "version": group.metadata.zarr_format,
        "multiscale": multiscale | {"axes": axes},
        "omero": ome.get("omero"),
        "scale": scale,
        "translation": _transform(level, "translation", [0.0] * len(axes)),
    }
    notes = ("its labels are not copied",) * ("labels" in group)
    return Image(
        array,
        Picture(
            np.zeros(0, array.dtype),
            letters,
            "zarr",
            _record(group),
            native=native,
            notes=notes,
            **about,
        ),
    )
