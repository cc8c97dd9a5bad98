"""How the noise's variance depends on brightness and channel."""

import dataclasses

import numpy as np
import torch
from scipy.optimize import least_squares
from scipy.special import ndtr

from icrestore.engine.colour import to_opponent
from icrestore.engine.noise.correlation import FLOOR, NoiseCorrelation
from icrestore.estimate.blocks import ORDER, SIDE, Blocks, Sample
from icrestore.estimate.correlation import power

BINS = 12
# Straight edges and straight smears leave detail along the axes.
_OBLIQUE = np.minimum.outer(np.arange(SIDE), np.arange(SIDE)).ravel() >= 2


@dataclasses.dataclass(frozen=True)
class Points:
    """The variance at several brightnesses, and each figure's relative error."""

    channel: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    error: np.ndarray


def unclip(mean: float, variance: float, clipped: float, sample: Sample) -> tuple[float, float]:
    """The mean and variance of the Gaussian that has these once it is clipped.

    A few photons are far from Gaussian, so this goes only as far as the `clipped` share bears out.
    """
    centre, spread = mean, variance**0.5
    for _ in range(40):
        a, b = np.clip((np.array([sample.low, sample.high]) - centre) / spread, -8, 8)
        under, over = ndtr([a, -b])
        left, right = np.exp(-np.square([a, b]) / 2) / (2 * np.pi) ** 0.5
        first = a * under + b * over + left - right
        second = a**2 * under + b**2 * over + 1 - under - over + a * left - b * right
        centre, spread = mean - spread * first, (variance / max(second - first**2, 0.1)) ** 0.5
    share = min(clipped / (under + over), 1) ** 2
    return mean + share * (centre - mean), variance + share * (spread**2 - variance)


def _energies(
    blocks: Blocks, sample: Sample, grain: NoiseCorrelation | None
) -> tuple[np.ndarray, np.ndarray, int]:
    """For each block and channel, the noise variance that its coarse and its fine detail imply."""
    c = blocks.coefficients
    fine = (ORDER >= 7) & _OBLIQUE if grain is None else (ORDER >= 4) & (ORDER <= 9)
    coarse = (ORDER > 0) & ((7 if grain is None else 4) > ORDER)
    if grain is None:
        rough, quiet = (c[..., band] ** 2 for band in (coarse, fine))
        if sample.rgb:  # detail is shared between channels, and white noise is not
            part = c[..., fine]
            quiet = quiet - (part * np.roll(part, 1, 1)).mean(1, keepdims=True)
        return rough.mean(2), quiet.mean(2), int(fine.sum())
    expected = np.maximum(power(grain.across, grain.down), FLOOR / 2)
    if sample.rgb:
        axis = int(grain.chroma > 0.5)  # chroma has less of the scene in it, if it has the noise
        c = to_opponent(torch.from_numpy(c)).numpy()[:, [axis] * 3]
        if axis:
            expected = np.maximum(power(*grain[2:4]), FLOOR / 2) * grain.chroma**2
        expected = expected * 3 / (1 + 2 * grain.chroma**2)
    rough, quiet = (c[..., band] ** 2 / expected[band].mean() for band in (coarse, fine))
    return rough.mean(2), quiet.mean(2), int(fine.sum())


def measure(blocks: Blocks, sample: Sample, grain: NoiseCorrelation | None) -> Points:
    """In each band of brightness, the fine detail of the blocks with the least coarse detail."""
    rough, quiet, count = _energies(blocks, sample, grain)
    means = blocks.means
    if grain is not None and sample.rgb:
        means = means.mean(1, keepdims=True).repeat(3, 1)
    rows = []
    for channel in range(means.shape[1]):
        allowed = max(0.3, np.quantile(blocks.clipped[:, channel], 0.3))
        order = np.argsort(means[:, channel])
        order = order[blocks.clipped[order, channel] <= allowed]
        shares = np.linspace(0, 1, min(BINS, 1 + len(order) // 100) + 1)
        brightest = [0.97, 0.99] if len(order) > 4000 else []
        cuts = np.unique(np.append(shares, brightest) * len(order)).astype(int)
        for members in np.split(order, cuts[1:-1]):
            members = members[np.argsort(rough[members, channel])]
            # As many as can be taken while they still have no more coarse detail than noise has.
            plain = rough[members, channel].cumsum() <= 0.98 * quiet[members, channel].cumsum()
            last = np.flatnonzero(plain).max(initial=0)
            chosen = members[: max(last + 1, len(members) // 20, 10)]
            variance = max(float(quiet[chosen, channel].mean()), 1e-14)
            texture = max(float(rough[chosen, channel].mean()) / variance - 1, 0)
            error = (0.02**2 + 8 / count / len(chosen) + (0.12 * texture) ** 2) ** 0.5
            clipped = float(blocks.clipped[chosen, channel].mean())
            mean = float(means[chosen, channel].mean())
            rows.append((channel, *unclip(mean, variance, clipped, sample), error + clipped / 2))
    channels, *columns = np.array(rows).T
    return Points(channels.astype(int), *columns)


@dataclasses.dataclass(frozen=True)
class Law:
    """variance = spread[channel]^2 (slope x brightness + intercept)."""

    slope: float
    intercept: float
    spread: np.ndarray
    misfit: float


def fit(
    points: Points,
    slope: float | None,
    intercept: float | None,
    spread: np.ndarray | None,
    signed: bool = False,
) -> Law:
    """Fits what is None. A `signed` intercept may be negative, as under a camera's offset.

    Texture only ever adds variance, so points above the law count for less than those below.
    """
    size, count = float(np.median(points.variance)), points.channel.max() + 1
    darkest = float(points.mean.min()) if signed else 0.0
    typical = max(float(np.abs(points.mean - darkest).mean()), 1e-9)
    weight = np.bincount(points.channel) / len(points.channel)

    def law(p: np.ndarray) -> Law:
        a = p[0] * size / typical if slope is None else slope
        b = p[1] * size - a * darkest if intercept is None else intercept
        return Law(a, b, np.exp(p[2:] - p[2:] @ weight) if spread is None else spread, 0.0)

    def residuals(p: np.ndarray) -> np.ndarray:
        found = law(p)
        predicted = found.slope * np.maximum(points.mean, min(darkest, 0)) + found.intercept
        predicted = np.maximum(predicted, 1e-6 * size) * found.spread[points.channel] ** 2
        r = np.log(points.variance / predicted) / points.error
        bend = np.where(r > 0, 4, 25)
        return np.append(np.sign(r) * np.sqrt(bend * np.log1p(r**2 / bend)), 0.1 * p[2:])

    lower = [0, 0] + [-5] * count
    starts = ([share, 1 - share] + [0] * count for share in (0.2, 0.95))
    fits = (least_squares(residuals, start, bounds=(lower, np.inf)) for start in starts)
    solved = min(fits, key=lambda found: found.cost)
    return dataclasses.replace(law(solved.x), misfit=2 * solved.cost / len(points.mean))
