"""Maps a picture's own values to those that the networks know, about 0 to 1, and back."""

import dataclasses

import numpy as np
import torch

from icrestore.degradation import Degradation
from icrestore.engine import padding
from icrestore.engine.noise.correlation import NoiseCorrelation
from icrestore.engine.problem import Problem
from icrestore.layout import full_scale
from icrestore.networks.registry import Priors

# The range of tops that the networks were trained on, and how far past it a star may be taken.
DIMMEST, BRIGHTEST, STARS = 0.25, 1.3, 3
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


@dataclasses.dataclass(frozen=True)
class Normalisation:
    """working = (counts / full_scale - offset) * factor - pedestal."""

    full_scale: float
    offset: float
    factor: float = 1.0
    pedestal: float = 0.0
    brightness: float = 0.5  # the mean, in working units

    @classmethod
    def of(cls, counts: np.ndarray, offset: float, photons: bool) -> "Normalisation":
        """An ordinary picture is left as it is. Under photon noise, zero stays at or below zero."""
        unit, h, w = full_scale(counts.dtype), *counts.shape[-2:]
        a, b = min(h, 4), min(w, 4)
        blocks = counts[..., : h - h % a, : w - w % b].reshape(-1, h // a, a, w // b, b)
        with np.errstate(invalid="ignore"):
            means = (blocks.sum((2, 4), dtype=np.float64) / (a * b) - offset) / unit
            steps = (blocks[:, :, 0, :, 0].astype(np.float64) - blocks[:, :, -1, :, -1]) / unit
        means, steps = means[np.isfinite(means)], np.abs(steps[np.isfinite(steps)])
        if not means.size:
            means = (counts[np.isfinite(counts)].astype(np.float64) - offset) / unit
        noise = float(np.median(steps)) if steps.size else 0.0
        bottom, top, factor, floor = float(np.quantile(means, 0.002)), float(means.max()), 1.0, 0.0
        negative = bottom < -noise - 0.02 * abs(top) and not photons
        flat = top - bottom < 0.1 and noise < 1 / 255
        if negative or flat or not DIMMEST <= top <= BRIGHTEST + min(noise, 0.5):
            floor = bottom if negative or bottom > 0.3 * top > 0 else 0.0
            span = max(top - floor, 4 * noise)
            span = float(np.clip(250 * noise, span / STARS, span))
            factor = 0.9 / span if span > 0 else 1.0
        brightness = (float(means.mean()) - floor) * factor
        return cls(unit, offset / unit, factor, floor * factor, brightness)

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
    ) -> tuple[Problem, padding.Window]:
        """The engine's problem for some (channel, row, column) counts, of those `channels`."""

        def tensor(array: np.ndarray) -> torch.Tensor:
            return torch.from_numpy(np.ascontiguousarray(array, np.float32))[None].to(priors.device)

        sides = (counts >= limits[1]).astype(np.int8) - (counts <= limits[0])
        sides, each = sides * np.isfinite(counts), degradation.channel_noise
        return padding.pad(
            tensor(self.to_working(counts)),
            torch.from_numpy(degradation.kernel),
            degradation.noise_model.scaled(self.factor).above(self.pedestal),
            self.brightness,
            scale=degradation.scale,
            circular=degradation.boundary == "circular",
            clipped=tensor(sides) if sides.any() else None,
            noise_scale=tensor(np.reshape(each[channels], (-1, 1, 1))) if each else 1.0,
            correlation=NoiseCorrelation.of(degradation.correlation),
        )
