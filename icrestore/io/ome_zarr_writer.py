"""Writes OME-Zarr slab by slab: version 0.4 if the input was Zarr 2, and otherwise 0.5."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from icrestore.errors import IcrestoreError, need
from icrestore.io import ome_optics
from icrestore.io.ome_zarr import OWN, Where
from icrestore.io.optics import Spacing
from icrestore.io.picture import Picture
from icrestore.layout import quantise

CHUNK_SIDE = 1024
_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}  # in their order


def arranged(picture: Picture) -> Picture:
    """With its axes in the order that OME-Zarr has them, and colours as channels."""
    need("zarr", "zarr")
    if picture.format == "zarr":
        return picture
    axes = picture.axes.replace("S", "C")
    axes = axes if "Z" in axes else axes.replace("I", "Z").replace("Q", "Z")
    order = [axes.index(axis) for axis in _TYPES if axis in axes]
    if len(order) < len(axes):
        raise IcrestoreError(f"OME-Zarr cannot hold the axes {picture.axes}: write a .tif")
    letters = "".join(axes[i] for i in order)
    return dataclasses.replace(picture, pixels=picture.pixels.transpose(order), axes=letters)


def _native(picture: Picture) -> dict[str, Any]:
    """As if the picture had been read from OME-Zarr."""
    if picture.format == "zarr":
        return picture.native
    steps, axes = dict(zip("ZYXT", picture.spacing or Spacing(), strict=True)), []
    for letter in picture.axes:
        unit = {"unit": "second" if letter == "T" else "micrometer"} if steps.get(letter) else {}
        axes.append({"name": letter.lower(), "type": _TYPES[letter]} | unit)
    return {
        "version": 3,
        "multiscale": {"name": picture.name, "axes": axes, "datasets": [{}]},
        "omero": None,
        "scale": np.array([steps.get(letter) or 1.0 for letter in picture.axes]),
        "translation": np.zeros(len(axes)),
    }


def _halved(pixels: np.ndarray, axes: str) -> np.ndarray:
    """Means of 2 x 2 pixels. An odd last row or column stands alone."""
    values = pixels.astype(np.result_type(pixels.dtype, np.float32))
    for axis in map(axes.index, "YX"):
        first = np.arange(0, values.shape[axis], 2)
        second = np.minimum(first + 1, values.shape[axis] - 1)
        values = values.take(first, axis) / 2 + values.take(second, axis) / 2
    return quantise(values, pixels.dtype)


class Writer:
    """For a picture of `shape`, of which `like` is a part. It gets as many levels as its input."""

    def __init__(self, folder: Path, like: Picture, shape: tuple[int, ...]) -> None:
        zarr, self.native, self.axes = need("zarr", "zarr"), _native(like), like.axes
        version, self.levels = self.native["version"], []
        self.group = zarr.open_group(zarr.storage.LocalStore(folder), mode="w", zarr_format=version)
        names = {"dimension_names": [axis["name"] for axis in self.native["multiscale"]["axes"]]}
        nested = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
        for level in range(len(self.native["multiscale"]["datasets"])):
            sides = [
                -(-n // 2**level) if a in "YX" else n for n, a in zip(shape, like.axes, strict=True)
            ]
            chunks = [
                min(n, CHUNK_SIDE) if a in "YX" else 1
                for n, a in zip(sides, like.axes, strict=True)
            ]
            options = {
                "shape": tuple(sides),
                "chunks": tuple(chunks),
                "dtype": like.pixels.dtype,
                "fill_value": 0,
            }
            self.levels.append(
                self.group.create_array(
                    str(level), **options, **(names if version == 3 else nested)
                )
            )

    def put(self, pixels: np.ndarray, where: Where = ()) -> None:
        """`where` places the slab along the axes other than rows and columns."""
        place = tuple(
            slice(None) if a in "YX" else part for a, part in zip(self.axes, where, strict=False)
        )
        for level, array in enumerate(self.levels):
            pixels = _halved(pixels, self.axes) if level else pixels
            array[place or ...] = pixels

    def _dataset(self, picture: Picture, level: int) -> dict[str, Any]:
        """A translation is the place of the first pixel's centre."""
        scale, translation = self.native["scale"].copy(), self.native["translation"].copy()
        for axis, origin in zip(map(self.axes.index, "YX"), picture.origin, strict=True):
            step = scale[axis] / picture.zoom
            translation[axis] += ((2**level - 1) / 2 - origin) * step
            scale[axis] = step * 2**level
        steps = [
            {"type": "scale", "scale": scale.tolist()},
            {"type": "translation", "translation": translation.tolist()},
        ]
        return {"path": str(level), "coordinateTransformations": steps}

    def describe(self, picture: Picture) -> None:
        """Writes the metadata and the record of a picture that has been put."""
        kept = ("name", "axes", "coordinateTransformations")
        multiscale = {k: v for k, v in self.native["multiscale"].items() if k in kept}
        multiscale["datasets"] = [self._dataset(picture, n) for n in range(len(self.levels))]
        shown = {"omero": self.native["omero"]} if self.native["omero"] else {}
        if self.native["version"] == 2:
            attributes = {"multiscales": [multiscale | {"version": "0.4"}], **shown}
        else:
            attributes = {"ome": {"version": "0.5", "multiscales": [multiscale], **shown}}
        z, y, x, t = picture.spacing or Spacing()
        spacing = Spacing(z, y and y / picture.zoom, x and x / picture.zoom, t)
        whole = np.broadcast_to(0, self.levels[0].shape)
        xml = ome_optics.describe(dataclasses.replace(picture, pixels=whole, spacing=spacing))
        own = {"record": (picture.record or b"").decode(), "ome_xml": xml}
        self.group.update_attributes(attributes | {OWN: own})
