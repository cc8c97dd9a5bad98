"""PSNR and SSIM. No torch, so that scoring starts at once."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from icrestore import scales
from icrestore.errors import MismatchError
from icrestore.layout import Layout, full_scale
from icrestore.options import SCALES

_WINDOW = np.exp(-(np.arange(-5, 6) ** 2) / (2 * 1.5**2))
_WINDOW /= _WINDOW.sum()
_BAND = 128  # rows scored at a time


@dataclasses.dataclass(frozen=True)
class Scores:
    """`psnr` is in decibels, and is infinite for identical pictures."""

    psnr: float
    ssim: float


class ScaleWarning(UserWarning):
    """A score rests on an assumption about the pictures' scales."""


class Reference:
    """The clean picture, matched to a result's (plane, channel, row, column) shape and type."""

    def __init__(
        self, image: Any, axes: str | None, shape: tuple[int, ...], dtype: np.dtype
    ) -> None:
        layout, planes = Layout.of(image, axes)
        if planes.shape[1] != shape[1]:  # else the result has a channel for what looks like alpha
            planes = planes[:, : layout.colours]
        if shape[1] == 1 and layout.rgb and (planes == planes[:, :1]).all():
            planes = planes[:, :1]
        crops = [tuple(n - n % scale for n in planes.shape[2:]) for scale in SCALES]
        if (
            shape[2:] not in crops
            or len(planes) != shape[0]
            or planes.shape[1] not in (1, shape[1])
        ):
            sizes = (
                f"{s[3]}x{s[2]} ({s[1]} channels, {s[0]} planes)" for s in (shape, planes.shape)
            )
            raise MismatchError(
                "it is {} but the reference is {}: give a matching one".format(*sizes)
            )
        self.planes = np.broadcast_to(planes[..., : shape[2], : shape[3]], shape)
        self.unit, self.result_unit = full_scale(planes.dtype), full_scale(dtype)
        finite = np.isfinite(planes) if planes.dtype.kind == "f" else True
        if not np.any(finite):
            raise MismatchError("the reference has no finite values: give another")
        low, high = (float(f(planes, where=finite, initial=0)) for f in (np.min, np.max))
        self.known_share = float(np.mean(finite))  # of its values; the rest are not scored
        self.low, self.high = 0.0, 1.0
        self._result_type, self._highest, self._matched = dtype, high, False
        least, most = scales.UNIT_RANGE
        self._sets_range = planes.dtype.kind == "f" and (low < least or high > most)
        if self._sets_range:
            self.low = float(planes.min(where=finite, initial=high))
            self.high, self.result_unit = max(high, self.low + 1), 1.0
        elif planes.dtype.kind == "i" and low < 0:
            self.low = -1.0

    def _agrees(self, levels: scales.Levels, tolerance: float) -> bool:
        """Whether the values could be on the scales that are in use."""
        beyond = levels.median / self.result_unit > scales.UNIT_RANGE[1] and not self._sets_range
        return not beyond and levels.allow(self.result_unit / self.unit, tolerance)

    def _adopt_scales(self, levels: scales.Levels) -> list[str]:
        """Leaves the types' own scales unless the values contradict them and fit customary ones."""
        if self._agrees(levels, scales.AGREE):
            self._matched = True
            return []
        found = scales.find(levels, self._result_type, self.planes.dtype, self._highest)
        if not found or not (levels.same_scene or self._has_no_scale(levels)):
            return []
        ours, theirs = found
        self.result_unit, self.unit = (ours / theirs, 1.0) if self._sets_range else found
        self._matched, peak = True, (self.high - self.low) * self.unit
        return [
            f"its values are taken to have the range 0 to {ours:.10g}, and the reference's 0 to "
            f"{theirs:.10g} (PSNR's peak is {peak:.6g}): if not, save both on one scale"
        ]

    def _has_no_scale(self, levels: scales.Levels) -> bool:
        """Whether either picture is of floats that plainly do not run from 0 to 1."""
        wide = self._result_type.kind == "f" and levels.bright > scales.UNIT_RANGE[1]
        return wide or self._sets_range

    def match(self, counts: np.ndarray) -> list[str]:
        """Puts the whole result and the reference on one scale. Returns what was assumed."""
        levels, self._matched = scales.Levels.of(counts, self.planes), True
        if levels is None:
            return []
        assumed = self._adopt_scales(levels)
        if assumed or self._agrees(levels, scales.FAR):
            return assumed
        types = [t.name if t.kind != "f" else "float" for t in (counts.dtype, self.planes.dtype)]
        cause = (
            f"its values ({types[0]}) average {levels.picture:.4g} and the reference's "
            f"({types[1]}) {levels.reference:.4g}, and no usual range brings them together"
        )
        differ, unscaled = types[0] != types[1], self._has_no_scale(levels)
        if differ and unscaled:
            raise MismatchError(f"{cause}: save both on one scale")
        return [f"{cause}: check that they are on one scale"] if differ or unscaled else []

    def pair(self, counts: np.ndarray, where: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray]:
        """A part of the result and of the reference, with peak 1.

        Without `match`, the first part that shows the scales settles them. Where the reference is
        missing the two are equal, so divide a sum of errors by the count of known values only.
        """
        if not self._matched and (levels := scales.Levels.of(counts, self.planes[where])):
            self._adopt_scales(levels)
        truth, peak = self.planes[where].astype(np.float64) / self.unit, self.high - self.low
        result = counts.astype(np.float64) / self.result_unit
        result = np.nan_to_num(result).clip(self.low, self.high)
        truth = np.where(np.isfinite(truth), truth, result)
        return (result - self.low) / peak, (truth - self.low) / peak


def decibels(mean_square: float) -> float:
    return -10 * math.log10(mean_square) if mean_square > 0 else math.inf


def _local_mean(x: np.ndarray) -> np.ndarray:
    for _ in range(2):
        x = (sliding_window_view(x, len(_WINDOW), axis=0) @ _WINDOW).T
    return x


def _similarity(x: np.ndarray, y: np.ndarray, known: np.ndarray) -> tuple[float, float]:
    """The sum of Wang et al.'s (2004) SSIM map wherever the window fits, and of its weights.

    A window is judged on its known pixels, and counts for as much of it as they cover.
    """
    pads = [(5, 5) if n < len(_WINDOW) else (0, 0) for n in x.shape]
    x, y, known = (np.pad(values, pads, "symmetric") for values in (x, y, known))
    cover = None if known.all() else _local_mean(known.astype(np.float64))

    def mean(values: np.ndarray) -> np.ndarray:
        if cover is None:
            return _local_mean(values)
        return _local_mean(values * known) / np.where(cover > 0, cover, 1)

    a, b = mean(x), mean(y)
    means = a * a + b * b
    variances, covariance = mean(x * x + y * y) - means, mean(x * y) - a * b
    local = (2 * a * b + 1e-4) * (2 * covariance + 9e-4) / ((means + 1e-4) * (variances + 9e-4))
    if cover is None:
        return float(local.sum()), local.size
    return float((local * cover).sum()), float(cover.sum())


def _paired(
    image: Any, reference: Any, axes: str | None, reference_axes: str | None
) -> tuple[np.ndarray, Reference]:
    """The planes to score. One is alpha only if it is alpha in both pictures."""
    layout, planes = Layout.of(image, axes)
    theirs, clean = Layout.of(reference, reference_axes or axes)
    if not (theirs.colours == clean.shape[1] == planes.shape[1]):
        planes = planes[:, : layout.colours]
    return planes, Reference(reference, reference_axes or axes, planes.shape, planes.dtype)


def assumptions(
    image: Any, reference: Any, *, axes: str | None = None, reference_axes: str | None = None
) -> list[str]:
    """What `compare` would assume, or the error that it would raise, without the scoring."""
    planes, truth = _paired(image, reference, axes, reference_axes)
    return truth.match(planes)


def compare(
    image: Any, reference: Any, *, axes: str | None = None, reference_axes: str | None = None
) -> tuple[Scores, list[str]]:
    """The scores of `evaluate`, and what it assumed about the scales."""
    planes, truth = _paired(image, reference, axes, reference_axes)
    assumed = truth.match(planes)
    error, count, similarity, windows = 0.0, 0, 0.0, 0.0
    for index in np.ndindex(planes.shape[:2]):
        for top in range(0, planes.shape[2], _BAND):
            where = (*index, slice(top, top + _BAND + 10))
            x, y = truth.pair(planes[where], where)
            known = np.isfinite(truth.planes[where])
            error += float(((x - y)[:_BAND] ** 2).sum())
            count += int(known[:_BAND].sum())
            if top == 0 or len(x) >= len(_WINDOW):
                total, weight = _similarity(x, y, known)
                similarity, windows = similarity + total, windows + weight
    if not count:
        raise MismatchError("the reference has no finite values where the picture is: give another")
    return Scores(decibels(error / count), similarity / windows), assumed


def evaluate(
    image: Any, reference: Any, *, axes: str | None = None, reference_axes: str | None = None
) -> Scores:
    """Scores a picture against a clean one: PSNR over all channels, and mean SSIM.

    Integers are divided by their type's maximum and the picture is clipped to [0, 1]. A float
    reference that goes below -0.5 or above 1.5 sets the range and peak instead. Where the values
    show another customary scale, such as floats up to 255 or 12 bits in 16, that is used, with a
    `ScaleWarning`. Raises `IcrestoreError` if floats and integers have no scale in common.

    Alpha is not scored, nor are pixels where the reference is not finite. The reference may have
    the few extra rows and columns that `corrupt` crops for a scale.
    """
    scores, assumed = compare(image, reference, axes=axes, reference_axes=reference_axes)
    for assumption in assumed:
        warnings.warn(assumption, ScaleWarning, stacklevel=2)
    return scores
