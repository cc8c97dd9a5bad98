"""Maps a picture's own values to those that the networks know, about 0 to 1, and back."""

import dataclasses

import numpy as np

from icrestore.engine.noise import Noise
from icrestore.layout import full_scale


def limits(planes: np.ndarray) -> tuple[float, float]:
    """The values at which the picture is clipped.

    Besides the type's own, a pile of pixels at the top of a smaller range counts: 4095 in 16 bits,
    or floats that stop at exactly 0 or 1.
    """
    low, high = -np.inf, np.inf
    bottom, top = float(np.fmin.reduce(planes, None)), float(np.fmax.reduce(planes, None))

    def piled(value: float) -> bool:
        return int(np.count_nonzero(planes == value)) > 4

    if planes.dtype.kind == "f":
        return 0.0 if bottom == 0 and piled(0) else low, 1.0 if top == 1 and piled(1) else high
    low, high = np.iinfo(planes.dtype).min, np.iinfo(planes.dtype).max
    if top >= 255 and (np.log2(top + 1).is_integer() or top > 0.999 * high) and piled(top):
        high = top
    return float(low), float(high)


@dataclasses.dataclass(frozen=True)
class Levels:
    """working = (counts / unit - offset) * gain - pedestal."""

    unit: float
    offset: float
    gain: float = 1.0
    pedestal: float = 0.0
    brightness: float = 0.5  # the mean, in working units

    @classmethod
    def of(cls, counts: np.ndarray, offset: float, photons: bool) -> "Levels":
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
        bottom, top, gain, floor = float(np.quantile(means, 0.002)), float(means.max()), 1.0, 0.0
        negative = bottom < -noise - 0.02 * abs(top) and not photons
        flat = top - bottom < 0.1 and noise < 1 / 255
        if negative or flat or not 0.25 <= top <= 1.3 + min(noise, 0.5):
            floor = bottom if negative or bottom > 0.3 * top > 0 else 0.0
            span = max(top - floor, 4 * noise)
            span = float(np.clip(250 * noise, span / 3, span))  # a few bright stars may go past 1
            gain = 0.9 / span if span > 0 else 1.0
        return cls(unit, offset / unit, gain, floor * gain, (float(means.mean()) - floor) * gain)

    def to_working(self, counts: np.ndarray) -> np.ndarray:
        values = (counts.astype(np.float64) / self.unit - self.offset) * self.gain - self.pedestal
        return values.astype(np.float32)

    def to_counts(self, values: np.ndarray) -> np.ndarray:
        return ((values.astype(np.float64) + self.pedestal) / self.gain + self.offset) * self.unit

    def noise(self, noise: Noise) -> Noise:
        return noise.scaled(self.gain).above(self.pedestal)
