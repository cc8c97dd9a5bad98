"""A picture in memory, with everything about it that must survive a round trip."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from icrestore.errors import IcrestoreError
from icrestore.io.optics import Optics, Position, Spacing
from icrestore.layout import Layout, full_scale, quantise

INCH = 25400.0  # in micrometres


class Contents(NamedTuple):
    """What a file holds, from its header."""

    series: int = 1  # separate pictures, such as scenes, positions or wells
    files: tuple[Path, ...] = ()  # all that its data set is spread over, if there are several
    as_one: bool = False  # it is read as one picture, unless a series is chosen


class JpegCoding(NamedTuple):
    """How a JPEG's pixels were compressed."""

    tables: np.ndarray  # (2, 8, 8): the quantisation steps of luma, and of chroma
    halved_axes: int  # along which the chroma was subsampled
    flipped_axes: tuple[int, ...] = ()  # to make it upright: -2 for the rows, -1 for the columns


@dataclasses.dataclass(frozen=True)
class Picture:
    """Pixels are upright, and larger values are brighter, whatever the file's convention."""

    pixels: np.ndarray
    axes: str  # see Layout
    format: str = ""  # that it was read from
    record: bytes | None = None
    icc: bytes | None = None
    exif: bytes | None = None  # a TIFF structure, without JPEG's "Exif" prefix
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None  # across and down
    native: dict[str, Any] = dataclasses.field(default_factory=dict)  # for that format alone
    zoom: float = 1.0  # pixels now for each pixel of the file that was read
    notes: tuple[str, ...] = ()  # what reading it assumed, or left out
    warnings: tuple[str, ...] = ()  # doubts about how it was read, each with what to try
    axes_with_alpha: str = ""  # its other reading, if what might be alpha was taken for a channel
    name: str = ""  # of the series, in its file
    spacing: Spacing | None = None
    position: Position | None = None
    optics: Optics | None = None
    settings: str = ""  # of a result, a digest that is the same for every picture of its run
    # The row and column at which the centre of the file's first pixel now lies.
    origin: tuple[float, float] = (0.0, 0.0)
    bottom_up: bool = False  # its file stores the bottom row first
    # A kernel as release 0.1.0 saved it: its file's rows go the way that its frame's file's do.
    follows_frame: bool = False
    # What the file says of the pixels that were read. Both arrays are shaped like those.
    variance: np.ndarray | None = None  # float32 counts squared: above 0, or NaN if unknown
    variance_is_relative: bool = False  # it is known only up to a factor, as from weights
    bad: np.ndarray | None = None  # true where a pixel is no measurement
    saturation: float | None = None  # in counts
    jpeg: JpegCoding | None = None

    @property
    def resolution(self) -> tuple[float, float] | None:
        dpi, spacing = self.dpi, self.spacing
        # Under a nanometre, the fraction that TIFF stores would overflow.
        if not dpi and spacing and spacing.x and spacing.y and min(spacing.x, spacing.y) > 1e-3:
            dpi = (INCH / spacing.x, INCH / spacing.y)
        return None if dpi is None else (dpi[0] * self.zoom, dpi[1] * self.zoom)

    @property
    def size(self) -> tuple[int, int]:
        return self.pixels.shape[self.axes.index("Y")], self.pixels.shape[self.axes.index("X")]

    def converted(self, dtype: type[np.integer]) -> np.ndarray:
        """The pixels at the same share of another type's full scale."""
        if self.pixels.dtype == dtype:
            return self.pixels
        ratio = np.float32(np.iinfo(dtype).max / full_scale(self.pixels.dtype))
        return quantise(self.pixels * ratio, np.dtype(dtype))

    def native_to(self, format: str) -> dict[str, Any]:
        return self.native if format == self.format else {}

    def native_for(self, format: str, name: str) -> dict[str, Any]:
        """For a format whose header can only come from the input."""
        if format != self.format:
            raise IcrestoreError(
                f"only a picture read from {name} is written as that: write a .tif"
            )
        return self.native

    def as_integers(self, dtype: type[np.integer], name: str) -> np.ndarray:
        """Rows, columns and samples for a format that holds one picture of unsigned integers."""
        pixels = self.pixels
        if pixels.dtype.kind == "f":
            too_wide = (np.abs(pixels - 0.5) > 3).mean() > 0.01
        else:
            too_wide = pixels.itemsize > 2 or pixels.min() < 0
        if too_wide:
            raise IcrestoreError(f"{name} cannot hold this range of values: write a .tif")
        layout, planes = Layout.of(self.converted(dtype), self.axes)
        count = planes.shape[1]
        if len(planes) > 1 or count > layout.colours + 1 or (layout.colours > 1 and not layout.rgb):
            raise IcrestoreError(f"{name} cannot hold a stack or separate channels: write a .tif")
        return (planes[0].transpose(1, 2, 0) if count > 1 else planes[0, 0]).copy()
