"""Maps a picture's own values to those that the networks know, about 0 to 1, and back."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import torch

from icrestore.degradation import ESTIMATE, Degradation
from icrestore.engine import padding
from icrestore.engine.noise.correlation import DECAY, NoiseCorrelation
from icrestore.engine.operators import varying_operator
from icrestore.engine.operators.response import ToneCurve, Toned
from icrestore.engine.problem import Problem
from icrestore.networks.registry import Priors

DIMMEST, BRIGHTEST = 0.25, 1.3  # the range of tops that the networks were trained on
# A scene's top is at most HEADROOM times its bulk, or so many times its noise, whichever is more.
# What passes that is a highlight. Fitting those under a blur is harder, so there fewer count.
HEADROOM, BULK, BULK_UNDER_BLUR = 4, 0.6, 0.97  # the last two are quantiles
NOISE_RANGE, NOISE_RANGE_UNDER_BLUR = 50, 200
PILE = 4  # more pixels than this at one extreme value are no accident


def is_flat(counts: np.ndarray) -> bool:
    """Whether there is nothing to restore: each channel holds one value, or none."""
    if counts.dtype.kind == "f":
        finite = np.isfinite(counts)
        low = counts.min((-2, -1), where=finite, initial=np.inf)
        return bool((low >= counts.max((-2, -1), where=finite, initial=-np.inf)).all())
    return bool((counts.min((-2, -1)) == counts.max((-2, -1))).all())


def clipping_limits(planes: np.ndarray) -> tuple[float, float]:
    """The values at which the picture is clipped.

    Besides the type's own, a pile of pixels at the top of a smaller range counts: 4095 in 16 bits,
    or floats that stop at exactly 0 or 1.
    """
    low, high = -np.inf, np.inf
    bottom, top = float(np.fmin.reduce(planes, None)), float(np.fmax.reduce(planes, None))

    def piled(value: float) -> bool:
        return int(np.count_nonzero(planes == value)) > PILE

    if planes.dtype.kind == "f":
        return 0.0 if bottom == 0 and piled(0) else low, 1.0 if top == 1 and piled(1) else high
    low, high = np.iinfo(planes.dtype).min, np.iinfo(planes.dtype).max
    if top >= 255 and (np.log2(top + 1).is_integer() or top > 0.999 * high) and piled(top):
        high = top
    return float(low), float(high)


def _block_means(counts: np.ndarray) -> np.ndarray:
    """Of 4x4 blocks with nothing missing, or the values themselves if there are too few such."""
    h, w = counts.shape[-2:]
    a, b = min(h, 4), min(w, 4)
    blocks = counts[..., : h - h % a, : w - w % b].reshape(-1, h // a, a, w // b, b)
    with np.errstate(invalid="ignore"):
        means = blocks.sum((2, 4), dtype=np.float64) / (a * b)
    whole = np.isfinite(means)
    return means[whole] if whole.mean() > 0.2 else counts[np.isfinite(counts)].astype(np.float64)


@dataclasses.dataclass(frozen=True)
class Normalisation:
    """working = (counts / full_scale - offset) * factor - pedestal."""

    full_scale: float
    offset: float
    factor: float = 1.0
    pedestal: float = 0.0
    brightness: float = 0.5  # the mean, in working units

    @classmethod
    def of(cls, counts: np.ndarray, unit: float, degradation: Degradation) -> "Normalisation":
        """An ordinary picture is left as it is. Under photon noise, zero stays at or below zero.

        The scale comes from the bulk of the picture and its noise, and not from its brightest part.
        """
        model, offset = degradation.noise_model, degradation.offset
        means = (_block_means(counts) - offset) / unit
        bottom, dark, bulk, most = np.quantile(means, [0.002, 0.25, BULK, BULK_UNDER_BLUR]).tolist()
        step = 1e-4 * (float(means.max()) - bottom) or 1.0  # a unit that no floor on noise shows in
        level = torch.tensor(dark / step, dtype=torch.float64)
        noise = step * float(model.scaled(1 / step).variance(level).sqrt())
        reach = max(HEADROOM * (bulk - bottom), NOISE_RANGE * noise)
        if degradation.kernel.size > 1 or degradation.scale > 1:
            reach = max(HEADROOM * (most - bottom), NOISE_RANGE_UNDER_BLUR * noise)
        means = means[means <= bottom + reach]
        top, factor, floor = float(means.max()), 1.0, 0.0
        negative = bottom < -noise - 0.02 * abs(top) and model.uniform
        flat = top - bottom < 0.1 and noise < 1 / 255
        if negative or flat or not DIMMEST <= top <= BRIGHTEST + min(noise, 0.5):
            raised = bottom > 0.3 * top > 0 and not model.multiplicative
            floor = bottom if negative or raised else 0.0
            factor = 0.9 / max(top - floor, 4 * noise)
        brightness = (float(means.mean()) - floor) * factor
        return cls(unit, offset / unit, factor, floor * factor, brightness)

    @classmethod
    def for_estimates(cls, counts: np.ndarray, unit: float, offset: float) -> "Normalisation":
        """With no pedestal, and such that any noise is well above the solvers' floor."""
        with np.errstate(invalid="ignore"):
            rows = counts[..., ::3, :].astype(np.float64)
            steps = np.abs(np.diff(rows, axis=-1 if rows.shape[-1] > 1 else -2))
        steps = steps[np.isfinite(steps) & (steps > 0)]
        span = 10 * float(np.quantile(steps, 0.3)) / unit if steps.size else 1.0
        return cls(unit, offset / unit, 1 / span)

    def without_pedestal(self) -> "Normalisation":
        return dataclasses.replace(self, pedestal=0.0, brightness=self.brightness + self.pedestal)

    def to_working(self, counts: np.ndarray) -> np.ndarray:
        values = counts.astype(np.float64) / self.full_scale - self.offset
        return (values * self.factor - self.pedestal).astype(np.float32)

    def to_counts(self, values: np.ndarray) -> np.ndarray:
        shares = (values.astype(np.float64) + self.pedestal) / self.factor + self.offset
        return shares * self.full_scale

    def problem(
        self,
        counts: np.ndarray,
        channels: slice,
        limits: tuple[float, float],
        degradation: Degradation,
        priors: Priors,
        margins: list[int] | None = None,
        places: Sequence[np.ndarray] | None = None,
        decay: float = DECAY,
    ) -> tuple[Problem, padding.Window]:
        """The engine's problem for some (channel, *space) counts, of those `channels`.

        A grid of kernels needs the `places` of their rows and columns, as shares of the picture.
        `decay` is that of the noise's correlation.
        """

        def tensor(array: np.ndarray) -> torch.Tensor:
            return torch.from_numpy(np.ascontiguousarray(array, np.float32))[None].to(priors.device)

        sides = (counts >= limits[1]).astype(np.int8) - (counts <= limits[0])
        sides, each = sides * np.isfinite(counts), degradation.channel_noise
        problem, frame = padding.pad(
            tensor(self.to_working(counts)),
            torch.from_numpy(degradation.kernel),
            degradation.noise_model.scaled(self.factor).above(self.pedestal),
            self.brightness,
            scale=degradation.scale,
            circular=degradation.boundary == "circular",
            clipped=tensor(sides) if sides.any() else None,
            noise_scale=tensor(np.reshape(each[channels], (-1, 1, 1))) if each else 1.0,
            correlation=NoiseCorrelation.of(degradation.correlation),
            decay=decay,
            margins=margins,
        )
        a = problem.operator
        if degradation.kernel_grid is not None and places is not None:
            axes = zip(places, frame[1:], a.shape, strict=True)
            padded = (np.pad(p.repeat(a.scale), (s.start, n - s.stop), "edge") for p, s, n in axes)
            grid = tensor(degradation.kernel_grid)[0]
            a = varying_operator(grid, [*map(torch.from_numpy, padded)], a.scale)
        if degradation.gamma:
            # An offset that was estimated only describes the noise: black is still at zero.
            black = self.offset * self.factor * (degradation.sources.get("offset") == ESTIMATE)
            white = limits[1] / self.full_scale if math.isfinite(limits[1]) else 1.0
            a = Toned(a, ToneCurve(degradation.gamma, self.factor * white, self.pedestal + black))
        return dataclasses.replace(problem, operator=a), frame
