"""Tells alpha from one more measured channel, where a file does not say or its tag means little."""

import dataclasses
import enum

import numpy as np

from icrestore.io.picture import Picture
from icrestore.layout import full_scale

# White noise puts 2/3 of the pixels above or below both neighbours in a row, and photon counts
# with a small mean m about a share m. A matte has such pixels only in lines one pixel wide.
NOISY_SHARE = 0.05
OPAQUE_SHARE = 0.01  # chosen: more than the brightest few pixels of a channel scaled to its maximum
JUDGED_PIXELS = 2**22  # of a large stack, only some planes are looked at

_AS_CHANNELS = "its last plane is taken for a measured channel, not alpha"
_AS_ALPHA = "its last plane is taken for alpha, and left as it is"
_IF_CHANNEL = "if it is a measured channel, save the channels as the pages of a TIFF"
_IF_ALPHA = "if it is alpha, save the picture as a PNG"


class Evidence(enum.Enum):
    """What a file says of the sample that follows its grey or its colours."""

    ALPHA = enum.auto()  # a mark that its writer chose
    ALPHA_BY_DEFAULT = enum.auto()  # a mark that its writer gives to any four interleaved samples
    NOTHING = enum.auto()  # no mark, or that default on separate planes, as channels are stored
    NOT_ALPHA = enum.auto()  # the format has a mark for alpha, and the file does without it


class Look(enum.Enum):
    FLAT = enum.auto()
    MATTE = enum.auto()
    NOISY = enum.auto()
    SMOOTH_TO_OPAQUE = enum.auto()  # a fade, or a clean channel scaled to its maximum
    SMOOTH = enum.auto()


def _share_of_extrema(planes: np.ndarray) -> float:
    """Of pixels above or below both neighbours along the last axis."""
    before, middle, after = planes[..., :-2], planes[..., 1:-1], planes[..., 2:]
    extrema = ((middle > before) & (middle > after)) | ((middle < before) & (middle < after))
    return float(extrema.mean()) if extrema.size else 0.0


def look(planes: np.ndarray) -> Look:
    """What a (plane, row, column) array seems to be."""
    planes = planes[:: 1 + planes.size // JUDGED_PIXELS]
    values = planes[np.isfinite(planes)]
    if not values.size or (top := values.max()) == values.min():
        return Look.FLAT
    reaches_opaque = float(top) in (full_scale(planes.dtype), 255, 65535)
    opaque = np.mean(values == top) if reaches_opaque else 0.0
    if reaches_opaque and opaque >= np.mean((values > 0) & (values < top)):
        return Look.MATTE
    if min(map(_share_of_extrema, (planes, planes.swapaxes(1, 2)))) >= NOISY_SHARE:
        return Look.NOISY
    if opaque >= OPAQUE_SHARE:
        return Look.MATTE
    return Look.SMOOTH_TO_OPAQUE if reaches_opaque else Look.SMOOTH


def _told(picture: Picture, note: str = "", warning: str = "") -> Picture:
    notes, warnings = (*picture.notes, note), (*picture.warnings, warning)
    return dataclasses.replace(
        picture, notes=tuple(filter(None, notes)), warnings=tuple(filter(None, warnings))
    )


def judged(picture: Picture, evidence: Evidence) -> Picture:
    """The picture, with its samples as independent channels unless the extra one is alpha."""
    axes = picture.axes
    count = picture.pixels.shape[axes.index("S")] if "S" in axes else 1
    if count in (1, 3):
        return picture
    samples = np.moveaxis(picture.pixels, [axes.index(a) for a in "SYX"], [0, -2, -1])
    seen = look(samples[1 if count == 2 else 3].reshape(-1, *picture.size))
    separate = axes.replace("C", "Q").replace("S", "C")
    channels = dataclasses.replace(picture, axes=separate, axes_with_alpha=axes)
    if evidence is Evidence.NOT_ALPHA:
        is_padding = seen is Look.FLAT and count == 4
        return picture if is_padding else _told(channels, note=_AS_CHANNELS)
    if count > 4:
        return _told(picture, note="its planes after the third, alpha first, are left as they are")
    if evidence is Evidence.ALPHA:
        doubt = f"{_AS_ALPHA}, as the file says, but it is noisy: {_IF_CHANNEL}"
        return _told(picture, warning=doubt) if seen is Look.NOISY else picture
    marked = evidence is Evidence.ALPHA_BY_DEFAULT
    if seen in (Look.FLAT, Look.MATTE):
        return picture if marked else _told(picture, note=_AS_ALPHA)
    if seen is Look.NOISY and marked:
        return _told(channels, warning=f"{_AS_CHANNELS}, since it is noisy: {_IF_ALPHA}")
    if seen is Look.NOISY:
        return _told(channels, note=f"{_AS_CHANNELS}, since it is noisy")
    if marked or seen is Look.SMOOTH_TO_OPAQUE:
        return _told(picture, warning=f"{_AS_ALPHA}, though that is not certain: {_IF_CHANNEL}")
    return _told(channels, warning=f"{_AS_CHANNELS}, though that is not certain: {_IF_ALPHA}")


def for_png(picture: Picture) -> Picture:
    """PNG holds a second or a fourth plane only as alpha, so to ask for one settles the matter."""
    axes = picture.axes_with_alpha
    if not axes or picture.pixels.shape[axes.index("S")] > 4:
        return picture
    notes, warnings = (
        tuple(text for text in texts if not text.startswith(_AS_CHANNELS))
        for texts in (picture.notes, picture.warnings)
    )
    picture = dataclasses.replace(
        picture, axes=axes, axes_with_alpha="", notes=notes, warnings=warnings
    )
    return _told(picture, warning=f"{_AS_ALPHA}, to fit a PNG: if it is a channel, write a .tif")
