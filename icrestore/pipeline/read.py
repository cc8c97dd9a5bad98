"""Step 1: takes a picture apart into the planes and channels that are restored."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from icrestore.degradation import Degradation
from icrestore.io.picture import Picture
from icrestore.layout import Layout, full_scale
from icrestore.pipeline import defects, mosaic
from icrestore.pipeline.normalisation import Normalisation, clipping_limits
from icrestore.pipeline.unmeasured import unmeasured

UNLIKE_COLOURS = 6  # a ratio of ranges that a photograph's colours hardly reach
_OF_THE_WHOLE = (
    "kernel",
    "channel_kernels",
    "kernel_grid",
    "boundary",
    "response",
    "noise_is_read",
)
MOST_BAD = 0.5  # chosen: past this share of the pixels, a result is more filling than measurement


@dataclasses.dataclass(frozen=True)
class Measurement:
    picture: Picture  # as it came, with its metadata
    layout: Layout
    planes: np.ndarray  # (plane, channel, row, column) counts; missing ones are not finite
    groups: list[slice]  # the channels that are restored together: grey, RGB, or each alone
    limits: tuple[float, float]  # the counts at which it is clipped
    notes: list[str]  # what the user should be told; each step may add to it
    warnings: list[str]  # likewise, but doubts: each names the doubt and what to try
    # Masks of pixels that are left out of the estimates and the fit. Those `outside` the scene, by
    # plane, are written back as they were. Those `lost`, by plane and channel, are filled in.
    outside: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)
    lost: dict[tuple[int, int], np.ndarray] = dataclasses.field(default_factory=dict)
    # By plane and first channel: the variance that each value has as a possible impulse.
    impulse_variance: dict[tuple[int, int], np.ndarray] = dataclasses.field(default_factory=dict)
    keep_spots: bool = False  # whether lone bright pixels are known to belong to the scene
    is_starry: bool = False  # then its points of light are restored as a layer of their own
    is_mosaic: bool = False  # then the channels are its four sites, at half its size
    variance: np.ndarray | None = None  # the picture's own, laid out like `planes`
    # The counts that a result is kept within. A sharpened star may pass the saturation level.
    bounds: tuple[float, float] = (-np.inf, np.inf)

    @property
    def full_scale(self) -> float:
        return full_scale(self.planes.dtype)

    @property
    def channels(self) -> int:
        """How many are restored. Grey that is stored as RGB counts once."""
        return self.groups[-1].stop

    @property
    def colours(self) -> int:
        """How many channels are not alpha."""
        return self.channels if self.is_mosaic else self.layout.colours

    def parts(self) -> Iterator[tuple[int, slice]]:
        return ((plane, group) for plane in range(len(self.planes)) for group in self.groups)

    def counts(self, plane: int, group: slice) -> np.ndarray:
        """One part's (channel, row, column) counts, with NaN wherever a pixel does not count."""
        counts, channels = self.planes[plane, group], range(group.start, group.stop)
        masks = [(np.s_[:], self.outside.get(plane))]
        masks += [(c - group.start, self.lost.get((plane, c))) for c in channels]
        if all(mask is None for _, mask in masks):
            return counts
        counts = counts.astype(np.result_type(counts.dtype, np.float32))
        for where, mask in masks:
            if mask is not None:
                np.copyto(counts[where], np.nan, where=mask)
        return counts

    def normalisation(self, counts: np.ndarray, degradation: Degradation) -> Normalisation:
        return Normalisation.of(counts, self.full_scale, degradation)

    def seen_by(self, plane: int, group: slice, degradation: Degradation) -> Degradation:
        """One part's own noise, and its own kernel on its own grid."""
        own = degradation.parts.get((plane, group.start), degradation)
        whole = {key: getattr(degradation, key) for key in _OF_THE_WHOLE}
        own = dataclasses.replace(own, **whole).for_channels(group)
        if self.is_mosaic:
            return dataclasses.replace(own, kernel=mosaic.half_kernel(own.kernel))
        return own

    def assembled(self, planes: np.ndarray, as_array: bool = False) -> Any:
        """Planes like these, in the form that the picture came in."""
        if self.is_mosaic:
            planes = mosaic.join(planes, self.picture.size)
        layout = dataclasses.replace(self.layout, source=None) if as_array else self.layout
        return layout.undo(planes)


def _is_one_scene(planes: np.ndarray) -> bool:
    """Whether three colours belong together. Stains that are saved as RGB may be dim or empty."""
    step = 1 + int((planes[:, 0].size / 2**16) ** 0.5)
    ranges = []
    for values in planes[:, :3, ::step, ::step].swapaxes(0, 1).astype(np.float64):
        finite = values[np.isfinite(values)]
        ranges.append(float(np.ptp(np.quantile(finite, [0.001, 0.999]))) if finite.size else 0.0)
    return UNLIKE_COLOURS * min(ranges) >= max(ranges)


def _like_planes(array: np.ndarray, axes: str, is_mosaic: bool) -> np.ndarray:
    planes = Layout.of(array, axes)[1]
    return mosaic.split(planes) if is_mosaic else planes


def _limits(
    planes: np.ndarray, bounds: tuple[float, float], level: float | None
) -> tuple[float, float]:
    """The file's saturation level counts if any pixel reaches it."""
    if level is None or not bounds[0] < level <= float(np.fmax.reduce(planes, None)):
        return bounds
    return bounds[0], min(bounds[1], level)


def _lose_bad(found: Measurement, bad: np.ndarray) -> None:
    """Pixels that the file flags are filled in, unless they lie outside the scene."""
    count = whole = 0
    for plane, channel in np.ndindex(len(bad), found.channels):
        mask = bad[plane, channel] & np.isfinite(found.planes[plane, channel])
        if plane in found.outside:
            mask &= ~found.outside[plane]
        if mask.any():
            found.lost[plane, channel] = mask | found.lost.get((plane, channel), False)
            nothing_left = bool(bad[plane, channel].all())
            whole, count = whole + nothing_left, count + int(mask.sum()) * (not nothing_left)
    if whole:
        found.warnings.append(
            f"its file flags all of {whole} plane(s) as bad, so they were not restored: "
            "check its mask and weights"
        )
    share = count / bad[:, : found.channels].size
    told = "that its file flags as bad were left out of the fit, and filled from around them"
    if share > MOST_BAD:
        found.warnings.append(
            f"the pixels {told}; they are {share:.0%} of it: check its mask and weights"
        )
    elif count:
        found.notes.append(f"{count} pixel(s) {told}")


def read(picture: Picture, keep_spots: bool = False) -> Measurement:
    layout, planes = Layout.of(picture.pixels, picture.axes)
    planes, colours, notes = defects.without_markers(planes), layout.colours, [*picture.notes]
    if pattern := min(planes.shape[2:]) > 1 and mosaic.pattern(picture):
        planes, colours = mosaic.split(planes), 4
        if (upright := mosaic.upright_pattern(picture, pattern)) != pattern:
            pattern = f"{pattern}, or {upright} from the top left"
        notes.append(f"it is a Bayer mosaic ({pattern}), so its four sites were restored apart")
    groups = [slice(channel, channel + 1) for channel in range(colours)]
    if layout.rgb:
        planes = np.ascontiguousarray(planes)  # NumPy is many times slower on interleaved colours
        grey = np.array_equal(planes[:, 1:3], planes[:, :2], equal_nan=True)
        groups = [slice(0, 1)] if grey else [slice(0, 3)] if _is_one_scene(planes) else groups
    bounds, is_mosaic = clipping_limits(planes[:, :colours]), bool(pattern)
    limits = _limits(planes[:, :colours], bounds, picture.saturation)
    found = Measurement(picture, layout, planes, groups, limits, notes, [*picture.warnings])
    for index, plane in enumerate(planes):
        if (blank := defects.blanked(plane, colours)) is not None:
            found.outside[index] = blank
        elif (mask := unmeasured(plane[:colours])) is not None:
            found.outside[index], specks = defects.regions_and_specks(mask)
            found.lost.update({(index, c): specks for c in range(colours) if specks.any()})
            share = f"{max(mask.mean(), 0.001):.1%} of the pixels"
            notes.append(f"{share} are padding or hold no data, and were left out of the fit")
    if planes.dtype.kind == "f" and not np.isfinite(planes[:, :colours]).any():
        found.warnings.append("it holds no finite value, so nothing was done: check the file")
    if picture.bad is not None:
        _lose_bad(found, _like_planes(picture.bad, picture.axes, is_mosaic) > 0)
    if (variance := picture.variance) is not None:
        variance = _like_planes(variance, picture.axes, is_mosaic)
    return dataclasses.replace(
        found, keep_spots=keep_spots, is_mosaic=is_mosaic, variance=variance, bounds=bounds
    )
