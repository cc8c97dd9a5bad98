"""Finds the full scales at which a picture and its reference are alike. No torch.

A type does not always give the scale: floats may run to 255, and 16 bits may hold 8 or 12. Only
the customary scales are tried, and no gain is fitted, so a picture that is too dark still pays.
"""

import dataclasses
import itertools

import numpy as np

from icrestore.layout import full_scale

# Each customary full scale, and how unusual it is. Ties go to the scale that the values fill.
CUSTOMARY = {1.0: 0, 255.0: 0, 65535.0: 0, 4095.0: 1, 1023.0: 2, 16383.0: 2}
_ONLY_IN_INTEGERS = (1023.0, 16383.0)  # floats that run to 1000 would pass for 10 bits
UNIT_RANGE = (-0.5, 1.5)  # floats within this are taken to run from 0 to 1, with overshoot
# Ratios of brightness. They are chosen from the spacing of the scales, and not fitted to data.
AGREE = 1.6  # below 2, the least by which two types differ: int16 and uint16
FITS = 1.25  # blur and noise keep the mean, so the right scale comes at least this near
FAR = 3.0  # past this, a score says more about the scales than about the picture
SAME_SCENE_CORRELATION = 0.5  # chosen: what noise of 1.7 times the scene's contrast leaves
STANDARD_ERRORS = 3  # by which noise may have moved a mean
SAMPLES = 2**18  # about as many values are looked at


def _sample(values: np.ndarray) -> np.ndarray:
    if values.size <= SAMPLES:
        return values.astype(np.float64).ravel()
    places = np.random.default_rng(0).integers(values.size, size=SAMPLES)  # a stride could alias
    return values[np.unravel_index(places, values.shape)].astype(np.float64)


@dataclasses.dataclass(frozen=True)
class Levels:
    """How a picture's values compare with its reference's, both as they are stored."""

    picture: float  # the mean magnitude
    reference: float
    median: float  # of the picture's magnitudes
    bright: float  # their mean, weighted by themselves: that of the stars in an empty sky
    mean_ratio: tuple[float, float]  # its bounds. Blur leaves it; outliers and clipping raise it
    median_ratio: float  # weighted by the reference. Noise and outliers leave it; blur lowers it
    same_scene: bool

    @classmethod
    def of(cls, picture: np.ndarray, reference: np.ndarray) -> "Levels | None":
        """None if either is black, which looks the same on every scale."""
        y, x = _sample(picture), _sample(reference)
        known = np.isfinite(y) & np.isfinite(x)
        y, x = y[known], x[known]
        if not (y.any() and x.any()):
            return None
        with np.errstate(all="ignore"):
            ratios, weights = y[x != 0] / x[x != 0], np.abs(x[x != 0])
            order = np.argsort(ratios)
            middle = np.searchsorted(weights[order].cumsum(), weights.sum() / 2)
            covariance = np.mean((y - y.mean()) * (x - x.mean()))
            alike = np.ptp(x) == 0 or covariance > SAME_SCENE_CORRELATION * y.std() * x.std()
            size, theirs = np.abs(y), float(np.abs(x).mean())
            mean_ratio = (size.mean() / theirs,) * 2
            if x.mean() > theirs / 2:  # mostly positive, so signs can be kept and noise cancels
                error = STANDARD_ERRORS * (y - x * (y.mean() / x.mean())).std() / y.size**0.5
                mean_ratio = ((y.mean() - error) / x.mean(), (y.mean() + error) / x.mean())
            return cls(
                picture=float(size.mean()),
                reference=theirs,
                median=float(np.median(size)),
                bright=float((size * size).sum() / size.sum()),
                mean_ratio=mean_ratio,
                median_ratio=float(ratios[order[middle]]),
                same_scene=bool(alike),
            )

    def allow(self, ratio: float, tolerance: float) -> bool:
        """Whether a ratio of full scales lies between the measured ratios, or near one."""
        return _within(ratio, (*self.mean_ratio, self.median_ratio), tolerance)


def _within(ratio: float, measured: tuple[float, ...], tolerance: float) -> bool:
    return min(measured) / tolerance <= ratio <= max(measured) * tolerance


def _possible(dtype: np.dtype, least: float) -> list[float]:
    """The full scales, from `least` up, that values of this type may have."""
    if dtype.kind == "f":
        return [s for s in CUSTOMARY if s >= least and s not in _ONLY_IN_INTEGERS]
    top = full_scale(dtype)
    return [s for s in {*CUSTOMARY, top} if s > 1 and least <= s <= top]


def find(
    levels: Levels, picture: np.dtype, reference: np.dtype, highest: float
) -> tuple[float, float] | None:
    """The full scales of the picture and of the reference, whose largest value is `highest`."""
    least = levels.reference if reference.kind == "f" else highest
    pairs = sorted(
        itertools.product(_possible(picture, levels.picture), _possible(reference, least)),
        key=lambda pair: (sum(CUSTOMARY.get(scale, 0) for scale in pair), pair),
    )
    # The same counts in another type come first, and score as they would in the narrower one.
    narrower = min((full_scale(t) for t in (picture, reference) if t.kind != "f"), default=0)
    if narrower >= max(least, levels.picture, 2):
        pairs.insert(0, (narrower, narrower))
    for measured in (levels.mean_ratio, (levels.median_ratio,)):
        for ours, theirs in pairs:
            if _within(ours / theirs, measured, FITS):
                return ours, theirs
    return None
