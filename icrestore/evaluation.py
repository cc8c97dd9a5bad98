"""PSNR and SSIM. No torch, so that scoring starts at once."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from icrestore.errors import IcrestoreError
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


class Reference:
    """The clean picture, matched to a result's (plane, channel, row, column) shape and type."""

    def __init__(
        self, image: Any, axes: str | None, shape: tuple[int, ...], dtype: np.dtype
    ) -> None:
        layout, planes = Layout.of(image, axes)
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
            raise IcrestoreError(
                "it is {} but the reference is {}: give a matching one".format(*sizes)
            )
        self.planes = np.broadcast_to(planes[..., : shape[2], : shape[3]], shape)
        self.unit, self.result_unit = full_scale(planes.dtype), full_scale(dtype)
        finite = np.isfinite(planes) if planes.dtype.kind == "f" else True
        if not np.any(finite):
            raise IcrestoreError("the reference has no finite values: give another")
        low, high = (float(f(planes, where=finite, initial=0)) for f in (np.min, np.max))
        self.low, self.high = 0.0, 1.0
        if planes.dtype.kind == "f" and (low < -0.5 or high > 1.5):
            self.low = float(planes.min(where=finite, initial=high))
            self.high, self.result_unit = max(high, self.low + 1), 1.0
        elif planes.dtype.kind == "i" and low < 0:
            self.low = -1.0

    def pair(self, counts: np.ndarray, where: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray]:
        """A part of the result and of the reference, with peak 1. Missing values count as equal."""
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


def _similarity(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The SSIM map of Wang et al. (2004), wherever the window fits."""
    pads = [(5, 5) if n < len(_WINDOW) else (0, 0) for n in x.shape]
    x, y = np.pad(x, pads, "symmetric"), np.pad(y, pads, "symmetric")
    a, b = _local_mean(x), _local_mean(y)
    means = a * a + b * b
    variances, covariance = _local_mean(x * x + y * y) - means, _local_mean(x * y) - a * b
    return (2 * a * b + 1e-4) * (2 * covariance + 9e-4) / ((means + 1e-4) * (variances + 9e-4))


def evaluate(
    image: Any, reference: Any, *, axes: str | None = None, reference_axes: str | None = None
) -> Scores:
    """Scores a picture against a clean one: PSNR over all channels, and mean SSIM.

    Integers are divided by their type's maximum and the picture is clipped to [0, 1]. A float
    reference that goes below -0.5 or above 1.5 sets the range and peak instead. Alpha is not
    scored. The reference may have the few extra rows and columns that `corrupt` crops for a scale.
    """
    layout, planes = Layout.of(image, axes)
    planes = planes[:, : layout.colours]
    truth = Reference(reference, reference_axes or axes, planes.shape, planes.dtype)
    error, similarity, windows, height = 0.0, 0.0, 0, planes.shape[2]
    for index in np.ndindex(planes.shape[:2]):
        for top in range(0, height, _BAND):
            where = (*index, slice(top, top + _BAND + 10))
            x, y = truth.pair(planes[where], where)
            error += float(((x - y)[:_BAND] ** 2).sum())
            if top == 0 or len(x) >= len(_WINDOW):
                local = _similarity(x, y)
                similarity, windows = similarity + float(local.sum()), windows + local.size
    return Scores(decibels(error / planes.size), similarity / windows)
