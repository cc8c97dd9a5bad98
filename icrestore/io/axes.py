"""`--axes`: gives a picture's axes other names, and keeps what its metadata still says truly."""

import dataclasses
import re
from typing import Any

from icrestore.errors import IcrestoreError, SettingError
from icrestore.io import ome
from icrestore.io.optics import Channel
from icrestore.io.picture import Picture

_BY_CHANNEL = ("LUTs", "Ranges", "mode", "Labels")  # what ImageJ keeps for each channel
_ABOUT_AXES = ("its last plane", "its planes after", "its last two axes")  # how such remarks begin


def checked(axes: str) -> str:
    letters = str(axes).strip().upper()
    if not re.fullmatch("[A-Z]+", letters) or len({*letters, "Y", "X"}) != len(letters):
        raise SettingError(
            f"--axes {axes}: give each axis its own letter, slowest first and with Y and X, "
            "as in ZYX or TZCYX"
        )
    return letters


def _sizes(picture: Picture, axes: str) -> dict[str, int]:
    return dict.fromkeys("TZCS", 1) | dict(zip(axes, picture.pixels.shape, strict=True))


def _tiff(picture: Picture, axes: str) -> dict[str, Any]:
    """Empty where the file's own description cannot hold these axes, so that a new one is made."""
    native, old, new = dict(picture.native), _sizes(picture, picture.axes), _sizes(picture, axes)
    if "S" in axes + (native["axes"] or picture.axes):
        native |= {"stored": {}, "axes": None}
    if native["ome"]:
        if not (ome.describes_one(native["ome"]) and ome.can_hold(picture.pixels, axes)):
            return {}
        native["ome"] = ome.resized(native["ome"], new)
    if native["imagej"]:
        if not re.fullmatch("T?Z?C?YXS?", axes):
            return {}
        stale = _BY_CHANNEL[: 3 + (new["S"] != old["S"])] if new["C"] != old["C"] else ()
        native["imagej"] = {k: v for k, v in native["imagej"].items() if k not in stale}
    return native


def renamed(picture: Picture, axes: str) -> Picture:
    """The values stay in their order."""
    if len(axes) != picture.pixels.ndim:
        shape = " x ".join(map(str, picture.pixels.shape))
        raise IcrestoreError(
            f"--axes {axes} does not fit it, as it is {shape} ({picture.axes}): "
            f"give {picture.pixels.ndim} letters"
        )
    notes, warnings = (
        tuple(text for text in texts if not text.startswith(_ABOUT_AXES))
        for texts in (picture.notes, picture.warnings)
    )
    if axes == picture.axes:
        return dataclasses.replace(picture, notes=notes, warnings=warnings)
    changes: dict[str, Any] = {"axes": axes, "axes_with_alpha": ""}
    moved = {axes.index(a) for a in "YX"} != {picture.axes.index(a) for a in "YX"}
    if moved and picture.format != "npy":
        warnings += (
            f"--axes {axes} moves the rows and columns of a file stored as {picture.axes}: if "
            "that is not meant, name the axes slowest first, as in ZYX",
        )
    if picture.optics:
        count, known = _sizes(picture, axes)["C"], picture.optics.channels
        channels = known[:count] if len(known) >= count else (Channel(),) * count
        changes["optics"] = dataclasses.replace(picture.optics, channels=channels)
    if picture.format == "tiff":
        changes["native"] = _tiff(picture, axes)
    elif picture.format == "zarr":  # its own description names the old axes
        changes |= {"native": {}, "format": "tiff"}
    return dataclasses.replace(picture, notes=notes, warnings=warnings, **changes)
