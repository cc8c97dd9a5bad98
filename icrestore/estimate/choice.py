"""Decides what noise a picture has. The assessor judges, and the classical fits refine."""

import dataclasses
from collections.abc import Callable

import numpy as np
import torch

from icrestore.engine.noise import Gaussian, ImpulseGaussian, SpeckleGaussian
from icrestore.engine.noise.correlation import NoiseCorrelation
from icrestore.estimate import correlation, noise, variance
from icrestore.estimate.assessor import Readings, Verdict, weighted_median
from icrestore.estimate.blocks import SIDE, Blocks, Sample
from icrestore.estimate.noise import Estimate, Known
from icrestore.estimate.variance import Points

# The assessor's probability that is needed to remove slight, faint, usual and heavy noise.
# Removing noise of SLIGHT or FAINT times a picture's range changes it by at most 44 or 36 dB.
POSSIBLY, MAYBE, PROBABLY, SURELY = 0.1, 0.3, 0.75, 0.92
SLIGHT, FAINT = 0.006, 0.016
HEAVY, PLAINLY = 0.06, 0.985  # real noise this strong is all but certain, and grass or sand less so
# A classical fit stands if it is this near to the assessor: about twice the assessor's own error.
LEVEL_MARGIN, CORRELATION_MARGIN = 0.2, 0.15
USUAL_ERROR = 0.1  # that own error, in the logarithm of the level, where it sees the noise well
SHARP = 0.04  # a fit with errors this small saw flat blocks, so one band may differ
WHITE_CHROMA = 0.8  # chroma noise under this multiple of luma's is not white, whatever the lags
FEWEST_IMPULSES = 0.002  # a lower rate is within the detector's own false alarms
MOST_STRETCH = 8  # a picture that is so many times darker than white will be stretched
FILLING = 0.12  # noise this strong is most of what a picture shows
FEW_LOOKS = 6  # speckle this strong drowns the scene's detail, and the assessor reads it too low
DROWNING, FAR_LESS = 0.2, 0.35  # of `strength`; and what is left of it without the impulses
BANDS = 10  # of brightness


def _bands(readings: Readings, count: int) -> list[np.ndarray]:
    """The cells that are least clipped, from darkest to brightest."""
    usable = np.flatnonzero(readings.clipped <= max(0.3, np.quantile(readings.clipped, 0.3)))
    order = usable[np.argsort(readings.mean[usable].mean(1))]
    return np.array_split(order, min(count, 1 + len(order) // 30))


def points_of(readings: Readings, sample: Sample, count: int = BANDS) -> Points:
    """The assessor's variance in each band of brightness, as if for a single channel."""
    rows = []
    for band in _bands(readings, count):
        weight = readings.weight[band]
        sigma = weighted_median(readings.sigma[band], weight)
        columns = (readings.mean[band].mean(1), readings.clipped[band])
        mean, clipped = (float(np.average(column, weights=weight)) for column in columns)
        error = 0.03 + float(weight.mean()) ** -0.5 + clipped / 2
        rows.append((*variance.unclip(mean, sigma**2, clipped, sample), error))
    return Points(np.zeros(len(rows), int), *np.array(rows).T)


def excess(found: Estimate, readings: Readings, sample: Sample, leeway: float = 0.6) -> np.ndarray:
    """The logarithm of the model's noise over the assessor's, in the dark, middling and bright
    cells. Where the assessor is unsure, `leeway` times its own error is forgiven."""
    points = points_of(readings, sample, 3)
    spread = np.square(found.spread or 1.0).mean()
    model = found.noise.variance(torch.from_numpy(points.mean - found.offset)).numpy() * spread
    ratio = np.log(model / points.variance) / 2
    return np.sign(ratio) * (np.abs(ratio) - leeway * (points.error - USUAL_ERROR).clip(0)).clip(0)


def _correlation(verdict: Verdict, blocks: Blocks | None, rgb: bool) -> NoiseCorrelation | None:
    """The two are compared by their means over both directions: the fit tells those apart best."""
    said, fitted = verdict.correlation, correlation.measure(blocks, rgb) if blocks else None
    apart = np.subtract(fitted or NoiseCorrelation(), said)
    if np.abs([apart[:2].mean(), apart[2:4].mean(), apart[4] / 2]).max() < CORRELATION_MARGIN:
        return fitted
    white = max(map(abs, said[:4])) < correlation.WHITE and said.chroma > WHITE_CHROMA
    return None if white else said


def under_impulses(filled: Sample, verdict: Verdict | None, rate: float) -> Estimate:
    """From a sample whose impulses have been filled in, and so have no noise."""
    points = points_of(verdict.readings, filled, 3) if verdict else noise.tiny(filled)
    rate = min(rate, 0.9)
    return Estimate(
        ImpulseGaussian(255 * (float(np.median(points.variance)) / (1 - rate)) ** 0.5, rate)
    )


def _looks_by_neighbours(sample: Sample) -> float:
    """Of two neighbours' sum, either's share follows Beta(L, L), of variance 1 / (8 L + 4)."""
    left, right = sample.crops[..., 1:], sample.crops[..., :-1]
    total = left + right
    bright = total > max(float(np.nanmedian(total)), 0)  # where the Gaussian part matters least
    scatter = np.square(left[bright] / total[bright] - 0.5).mean() if bright.any() else 0
    return max(1 / (8 * float(scatter) + 1e-9) - 0.5, 0.1)


def _speckle(points: Points, sample: Sample, known: Known) -> Estimate:
    """Its variance is a line in the square of the brightness."""
    given, same = known.parameters, np.ones(points.channel.max() + 1)
    law = variance.fit(
        dataclasses.replace(points, mean=points.mean.clip(0) ** 2),
        1 / given["looks"] if "looks" in given else None,
        (given["sigma_g"] / 255) ** 2 if "sigma_g" in given else None,
        same,
    )
    looks = float(np.clip(1 / max(law.slope, 1e-6), 0.1, None))
    if looks < FEW_LOOKS and sample.crops.shape[-1] > 1:
        looks = min(looks, _looks_by_neighbours(sample))
    return Estimate(SpeckleGaussian(255 * law.intercept**0.5, looks))


def _additive(
    sample: Sample,
    verdict: Verdict | None,
    known: Known,
    denoise: Callable[[np.ndarray, Estimate], np.ndarray],
) -> Estimate:
    blocks = Blocks.of(sample) if min(sample.crops.shape[2:]) >= SIDE else None
    blocks = blocks if blocks and len(blocks.coefficients) else None
    grain = known.correlation
    if grain is None and verdict:
        grain = _correlation(verdict, blocks, sample.rgb)
    points = variance.measure(blocks, sample, grain) if blocks else noise.tiny(sample)
    fitted = noise.fit(points, sample, known, grain, denoise)
    if verdict is None:
        return fitted
    if np.median(points.error) < SHARP:
        apart = np.median(np.abs(excess(fitted, verdict.readings, sample, leeway=1)))
    else:
        apart = np.abs(excess(fitted, verdict.readings, sample)).max()
    if apart < LEVEL_MARGIN:
        return fitted
    single = dataclasses.replace(known, spread=None)
    read = noise.fit(points_of(verdict.readings, sample), sample, single, grain, denoise)
    return dataclasses.replace(read, spread=known.spread)


def strength(found: Estimate, sample: Sample, least: float = 0.0) -> float:
    """The noise's usual standard deviation, as a share of the picture's range, or of `least`."""
    values = sample.crops[..., ::3, ::3]
    values = values[np.isfinite(values)].astype(np.float64)
    if not values.size:
        return 0.0
    low, high = np.quantile(values, [0.002, 0.998])
    usual = found.noise.variance(torch.from_numpy(values.clip(low, high) - found.offset)).mean()
    return float(usual.sqrt()) / max(high - low, least, 1e-12)


def choose(
    sample: Sample,
    verdict: Verdict | None,
    known: Known,
    denoise: Callable[[np.ndarray, Estimate], np.ndarray],
    impulses: Callable[[], Estimate] | None,
) -> Estimate:
    """The noise, supposing that there is any. `denoise` gives a first pass over a crop, and
    `impulses` the estimate on the supposition that there are some, if there may be."""
    family = known.family
    if family in (None, "pg") and not known.parameters and (counted := noise.counted(sample)):
        return counted
    if family is None and verdict:
        family = next((k for k in ("impulse", "speckle") if verdict.noise[k] > 0.5), None)
    if family == ImpulseGaussian.name and impulses:
        found = impulses()
        if known.family or found.noise.outlier_rate > FEWEST_IMPULSES:
            return found
    if family == SpeckleGaussian.name:
        points = points_of(verdict.readings, sample) if verdict else noise.tiny(sample)
        found = _speckle(points, sample, known)
        if known.family or not verdict or verdict.noise["speckle"] > SURELY:
            return found
        if np.abs(excess(found, verdict.readings, sample)).max() < LEVEL_MARGIN:
            return found
    found = _additive(sample, verdict, known, denoise)
    if impulses and family is None and (drowned := strength(found, sample)) > DROWNING:
        other = impulses()  # so many that they pass for a noise of every pixel
        if other.noise.outlier_rate and strength(other, sample) < FAR_LESS * drowned:
            return other
    return found


def is_credible(found: Estimate, sample: Sample, verdict: Verdict) -> bool:
    """Whether the noise is likely enough to be there, for the harm that removing it could do.

    A compressed picture is for viewing as it is, so its range is that of its type.
    """
    if found.noise.outlier_rate:
        return verdict.noisy > PROBABLY
    shown = sample.high - sample.low if verdict.compressed > PROBABLY else 0.0
    least = shown if shown < MOST_STRETCH * np.nanmax(np.abs(sample.crops)) else 0.0
    harm = strength(found, sample, least)
    if harm >= HEAVY and verdict.compressed < PROBABLY:  # JPEG makes any noise less plain
        return verdict.noisy > SURELY
    return verdict.noisy > (POSSIBLY if harm < SLIGHT else MAYBE if harm < FAINT else PROBABLY)


def is_doubtful(found: Estimate, sample: Sample, verdict: Verdict) -> bool:
    """Whether credible noise is still strong and unsure enough to mention. JPEG makes any noise
    less plain, and is rare on the dithers and halftones that are taken for it."""
    if verdict.compressed >= PROBABLY:
        return False
    level = strength(found, sample)
    grainy = found.correlation and min(found.correlation[:2]) > CORRELATION_MARGIN
    if grainy and level > FILLING:
        return True  # with no edge to compare it with, nothing tells it from a lawn
    strong, needed = found.noise.outlier_rate or level > FAINT, SURELY if level < HEAVY else PLAINLY
    return bool(strong) and verdict.noisy < needed


SILENCE = Estimate(Gaussian(0.0))
