"""Step 1: takes a picture apart into the planes and channels that are restored."""

import dataclasses

import numpy as np

from icrestore.io.picture import Picture
from icrestore.layout import Layout, full_scale
from icrestore.pipeline import defects
from icrestore.pipeline.normalisation import clipping_limits


@dataclasses.dataclass(frozen=True)
class Measurement:
    picture: Picture  # as it came, with its metadata
    layout: Layout
    planes: np.ndarray  # (plane, channel, row, column) counts; missing ones are not finite
    groups: list[slice]  # the channels that are restored together: grey, RGB, or each alone
    limits: tuple[float, float]  # the counts at which it is clipped
    notes: list[str]  # what the user should be told; each step may add to it
    warnings: list[str]  # likewise, but doubts: each names the doubt and what to try

    @property
    def full_scale(self) -> float:
        return full_scale(self.planes.dtype)

    @property
    def channels(self) -> int:
        """How many are restored. Grey that is stored as RGB counts once."""
        return self.groups[-1].stop


def read(picture: Picture) -> Measurement:
    layout, planes = Layout.of(picture.pixels, picture.axes)
    planes = defects.without_markers(planes)
    colours = planes[:, : layout.colours]
    groups = [slice(channel, channel + 1) for channel in range(layout.colours)]
    if layout.rgb:
        grey = np.array_equal(colours[:, 1:], colours[:, :2], equal_nan=True)
        groups = [slice(0, 1 if grey else 3)]
    limits = clipping_limits(colours)
    return Measurement(
        picture, layout, planes, groups, limits, [*picture.notes], [*picture.warnings]
    )
