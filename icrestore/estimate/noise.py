"""Fits Gaussian, Laplace-Gaussian or Poisson-Gaussian noise, around whatever is already known."""

import dataclasses
from collections.abc import Callable

import numpy as np

from icrestore.engine.noise import Gaussian, LaplaceGaussian, Noise, PoissonGaussian
from icrestore.engine.noise.correlation import NoiseCorrelation
from icrestore.errors import SettingError
from icrestore.estimate import regions, tails, variance
from icrestore.estimate.blocks import Sample
from icrestore.estimate.variance import Law, Points

FAMILIES = (Gaussian.name, LaplaceGaussian.name, PoissonGaussian.name)
# A photon-counting frame: the share of its values that are zero, the counts that are few, and how
# far their variance may be from their mean. The fits below hold once zeros are rarer than that.
EMPTY, FEW, DISPERSION = 0.05, 12, 0.2
TAILS_SIDE = 320  # of the window that the first pass restores


@dataclasses.dataclass(frozen=True)
class Known:
    family: str | None
    parameters: dict[str, float]
    offset: bool
    spread: tuple[float, ...] | None
    correlation: NoiseCorrelation | None


@dataclasses.dataclass(frozen=True)
class Estimate:
    noise: Noise
    offset: float = 0.0
    spread: tuple[float, ...] | None = None
    correlation: NoiseCorrelation | None = None


def _law(points: Points, known: Known, photons: bool, lowest: float) -> Law:
    """The simplest law that fits: an offset, and unequal channels, must each earn their place.

    No offset may lie far above the picture's `lowest` values, as it would over the ink of a page.
    """
    given, same = known.parameters, np.ones(points.channel.max() + 1)
    slope = (1 / given["sigma_p"] if "sigma_p" in given else None) if photons else 0.0
    intercept = (
        (given["sigma_g"] / 255) ** 2 if photons and "sigma_g" in given and known.offset else None
    )
    spread = np.array(known.spread[: len(same)]) if known.spread else same
    best = variance.fit(points, slope, intercept, spread)
    if photons and not known.offset:
        shifted = variance.fit(points, slope, intercept, spread, signed=True)
        darkest = shifted.slope * (lowest + 3 * points.variance.min() ** 0.5) + shifted.intercept
        if darkest > 0 and shifted.misfit < 0.6 * best.misfit - 0.2:
            best = shifted
    if len(same) > 1 and not known.spread:
        uneven = variance.fit(points, slope, intercept, None, signed=best.intercept < 0)
        if np.ptp(np.log(uneven.spread)) > 0.1 and uneven.misfit < 0.6 * best.misfit - 0.2:
            best = uneven
    return best


def _photon_noise(law: Law, points: Points, known: Known) -> tuple[Noise, float]:
    """An offset and read noise add up alike, so only what read noise cannot explain is offset."""
    slope = max(law.slope, 1e-4 * float(np.median(points.variance)))
    # A fit that ends on its bound stops a hair above zero, which would be printed.
    read = law.intercept if law.intercept > 1e-6 * points.variance.min() else 0.0
    if "sigma_g" in known.parameters:
        read = (known.parameters["sigma_g"] / 255) ** 2
    elif law.intercept < 0:
        read = 0.5 * max(law.intercept + slope * float(points.mean.min()), 0)
    offset = 0.0 if known.offset else (read - law.intercept) / slope
    if abs(offset) * slope < 0.1 * points.variance.min():
        offset = 0.0
    return PoissonGaussian(255 * read**0.5, 1 / slope), offset


def _split(total: float, share: float, given: dict[str, float]) -> Noise:
    """Laplace-Gaussian noise of that variance, in squared 255ths."""
    if "sigma_l" in given:
        return LaplaceGaussian(max(total - 2 * given["sigma_l"] ** 2, 0) ** 0.5, given["sigma_l"])
    gaussian = given.get("sigma_g", ((1 - share) * total) ** 0.5)
    return LaplaceGaussian(gaussian, (max(total - gaussian**2, 0) / 2) ** 0.5)


def tiny(sample: Sample) -> Points:
    """Without one whole block, all that can be measured is the step between neighbours."""
    crops = sample.crops
    steps = np.abs(np.diff(crops, axis=2 if crops.shape[2] > crops.shape[3] else 3))
    steps, channels = steps[np.isfinite(steps)], np.arange(crops.shape[1])
    level = max(float(np.median(steps)) if steps.size else 0, 1e-6) ** 2
    return Points(
        channels, *np.outer([crops[np.isfinite(crops)].mean(), level, 0.5], channels >= 0)
    )


def counted(sample: Sample) -> Estimate | None:
    """Pure photon noise, if the values are a few whole photons, and vary as much as those do.

    Such a frame is mostly zeros, which the other fits would take for clipping.
    """
    values, counts = np.unique(sample.crops[np.isfinite(sample.crops)], return_counts=True)
    if len(values) < 3 or counts[0] < EMPTY * counts.sum():
        return None
    photons = (sample.crops - values[0]) / (values[1] - values[0])
    left, right = photons[..., 1:], photons[..., :-1]
    dim = left + right <= FEW  # edges of bright things vary for other reasons
    if dim.mean() < 0.5 or np.nanmax(np.abs(photons - photons.round())[photons < FEW]) > 0.01:
        return None
    # Given their sum, two Poisson counts of one mean split binomially.
    dispersion = np.square(left - right)[dim].sum() / max((left + right)[dim].sum(), 1e-9)
    bright = left + right > 4 * FEW  # clipped Gaussian noise would not grow here
    ratios = np.square(left - right)[bright] / (left + right)[bright]
    quiet = len(ratios) > 50 and np.quantile(ratios, 0.3) < 0.07  # half of what photons give
    if abs(dispersion - 1) > DISPERSION or quiet:
        return None
    return Estimate(PoissonGaussian(0.0, 1 / float(values[1] - values[0])), float(values[0]))


def fit(
    points: Points,
    sample: Sample,
    known: Known,
    correlation: NoiseCorrelation | None,
    denoise: Callable[[np.ndarray, Estimate], np.ndarray],
) -> Estimate:
    """`denoise` gives a first pass over a crop, under a first estimate."""
    if known.family not in (None, *FAMILIES):
        raise SettingError(f"{known.family} noise cannot be estimated: give its parameters")
    photons, lowest = (
        known.family == PoissonGaussian.name,
        float(np.nanquantile(sample.crops, 0.005)),
    )
    law = _law(points, known, photons, lowest)
    if known.family is None:
        sloped = _law(points, known, True, lowest)
        ends = sloped.slope * np.quantile(points.mean, [0.05, 0.95]).clip(0) + sloped.intercept
        if ends[1] > 1.12 * ends[0] and sloped.misfit < 0.7 * law.misfit - 0.2:
            law, photons = sloped, True
    spread = None if (law.spread == 1).all() else tuple(law.spread.tolist())
    if photons:
        return Estimate(*_photon_noise(law, points, known), spread, correlation)

    total = 255**2 * law.intercept
    found = Estimate(Gaussian(total**0.5), 0.0, spread, correlation)
    if known.family == Gaussian.name:
        return found
    share = 0.0
    if correlation is None and (not known.parameters or known.family is None):
        crop = regions.centre(sample.crops, TAILS_SIDE)
        deviation = law.intercept**0.5 * law.spread[:, None, None]
        share = tails.laplace_share(sample, crop, denoise(crop, found), deviation)
    unexplained = total > 1.15 * known.parameters.get("sigma_g", np.inf) ** 2
    if known.family is None and not share and not unexplained:
        return found
    total *= 1 + 0.04 * share**2  # the flattest blocks are also those with the fewest outliers
    return dataclasses.replace(found, noise=_split(total, share, known.parameters))
