"""Measures the PSF from a frame's own unsaturated, isolated stars.

The thresholds were chosen on simulated fields, apart from those of `make measure`.
"""

import dataclasses
import functools
import math
import warnings

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, optimize, spatial

from icrestore.engine import levels
from icrestore.engine.stars.points import FWHM

FEWEST = 3  # stars: with fewer, a double or a galaxy cannot be outvoted
MOST, CANDIDATES = 80, 400  # stars that are averaged, and peaks that are looked at
BRIGHT = 12  # deviations of the smoothed frame's noise
SKEWED = 3.0  # the bright peaks of a star field over its dark ones
LINEAR = 0.9  # of the range up to saturation: a fuller well is no longer linear
WIDEST, SPIKE = 20.0, 1.15  # FWHMs: of any star, and of a hot pixel or a cosmic ray
LOCUS, ELONGATED = 0.12, 1.7  # how far stars' widths scatter in the log; length over width
RADIUS, LARGEST_RADIUS = 6, 48  # of the PSF: in FWHMs, and in pixels
WIDEST_HALO = 0.3  # of a PSF's light, beyond ALONE: a Moffat profile of beta 1.5 has 0.25 there
ALONE, NEIGHBOUR = 2.5, 0.05  # within so many FWHMs, nothing may have that share of a star's peak


@dataclasses.dataclass(frozen=True)
class Sources:
    """A frame's brightest peaks, brightest first."""

    light: np.ndarray  # the frame less its sky, NaN where it is missing
    places: np.ndarray  # (source, 2)
    heights: np.ndarray
    widths: np.ndarray  # FWHM
    stars: np.ndarray  # which are unsaturated, round and of the commonest narrow width
    judged: np.ndarray  # which were measured at all: the brightest that are not saturated
    possible: np.ndarray  # which of those are round, and of a width that a star could have

    @property
    def fwhm(self) -> float:
        return float(np.median(self.widths[self.stars]))

    @functools.cached_property
    def psf(self) -> tuple[np.ndarray, int]:
        """The kernel, and how many stars went into it. There must be FEWEST."""
        return _psf(self)


def is_dark_field(frame: np.ndarray) -> bool:
    """A quick first test: whether small bright things stand out, and no dark ones to match."""
    if min(frame.shape) < 24 or not (known := np.isfinite(frame)).any():
        return False
    top, left = (max(n - 1024, 0) // 2 for n in frame.shape)
    crop, seen = (whole[top:, left:][:1024, :1024] for whole in (frame, known))
    if not seen.all():
        crop = np.where(seen, crop, np.median(frame[known][::7]))
    smooth = ndimage.uniform_filter(crop.astype(np.float32), 3)
    windows = sliding_window_view(np.pad(smooth[::4, ::4], 3, "symmetric"), (7, 7))
    medians = np.sort(windows.reshape(*windows.shape[:2], 49))[..., 24]  # quicker than SciPy's
    around = medians.repeat(4, 0).repeat(4, 1)
    low, high = np.quantile(smooth - around[: len(crop), : crop.shape[1]], [0.0005, 0.9995])
    return bool(high > SKEWED * -low)


def _gaussian_moments(cutout: np.ndarray, start: float) -> tuple[np.ndarray, np.ndarray]:
    """The centre and covariance of the best Gaussian, by adaptive moments."""
    grid = np.indices(cutout.shape).reshape(2, -1) - np.array(cutout.shape)[:, None] // 2
    centre, covariance = np.zeros(2), np.eye(2) * (start / FWHM) ** 2
    for _ in range(12):
        offsets = grid - centre[:, None]
        weights = np.exp(-(offsets * (np.linalg.inv(covariance) @ offsets)).sum(0) / 2)
        if not (total := float(weights @ cutout.ravel())) > 0:
            return np.full(2, len(cutout)), covariance
        weights *= cutout.ravel() / total
        step = (offsets @ weights).clip(-1, 1)
        variances, axes = np.linalg.eigh(2 * (offsets * weights) @ offsets.T)
        centre, covariance = centre + step, axes * variances.clip(0.12, len(cutout) ** 2) @ axes.T
    return centre, covariance


def _cutout(light: np.ndarray, place: np.ndarray, radius: int) -> np.ndarray:
    """NaN beyond the frame."""
    rows, columns = (np.arange(-radius, radius + 1) + round(centre) for centre in place)
    inside = (
        ((rows >= 0) & (rows < len(light)))[:, None] & (columns >= 0) & (columns < light.shape[1])
    )
    values = light[rows[:, None] % len(light), columns % light.shape[1]]
    return np.where(inside, values, np.nan)


def _shape(light: np.ndarray, peak: np.ndarray) -> tuple[float, ...]:
    """A source's row, column, FWHM and elongation. The width is infinite if it has none."""
    near = np.nan_to_num(_cutout(light, peak, int(WIDEST)))
    pieces, _ = ndimage.label(near > near[int(WIDEST), int(WIDEST)] / 2)
    rough = 2 * math.sqrt((pieces == pieces[int(WIDEST), int(WIDEST)]).sum() / math.pi)
    cutout = _cutout(light, peak, math.ceil(1.7 * min(rough, WIDEST)) + 1)
    if rough > WIDEST or np.isnan(cutout).mean() > 0.1:
        return (*peak, math.inf, 1.0)
    ground = np.nanmedian([cutout[0], cutout[-1], cutout[:, 0], cutout[:, -1]])
    centre, covariance = _gaussian_moments(np.nan_to_num(cutout - ground).astype(float), rough)
    short, long = np.linalg.eigvalsh(covariance) ** 0.5
    if np.hypot(*centre) > 1 + rough / 3:
        return (*peak, math.inf, 1.0)
    width = FWHM * (short if short * FWHM < SPIKE else (short * long) ** 0.5)
    return (*(peak + centre), width, long / short)


def width_of(kernel: np.ndarray) -> float:
    """As `Sources.widths` would give it for a star."""
    light = np.pad(kernel, int(3 * WIDEST))
    return _shape(light, np.array(np.unravel_index(light.argmax(), light.shape)))[2]


def pointedness(found: Sources) -> float:
    """The stars' area above a quarter of their peak, over that above three quarters. It is 4.8 for
    a Gaussian, more with wings, and near 1 for a disk."""
    cutouts = (
        _cutout(found.light, p, math.ceil(1.5 * found.fwhm)) for p in found.places[found.stars][:10]
    )
    fine = [ndimage.zoom(np.nan_to_num(cutout), 4) for cutout in cutouts]
    return float(np.median([(f > f.max() / 4).sum() / (f > 0.75 * f.max()).sum() for f in fine]))


def sources(frame: np.ndarray, saturation: float) -> Sources:
    """`frame` holds NaN where it is missing."""
    from photutils.background import Background2D  # noqa: PLC0415  slow to import
    from photutils.detection import find_peaks  # noqa: PLC0415

    missing = ~np.isfinite(frame)
    frame = np.where(missing, 0, frame).astype(np.float32)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that nothing was found
        box = [min(n, 48) for n in frame.shape]
        sky = Background2D(frame, box, mask=missing, exclude_percentile=99.9).background
        light = np.where(missing, 0, frame - sky)
        smooth = ndimage.gaussian_filter(light, 1)
        detail = (smooth - ndimage.gaussian_filter(light, 3))[~missing]
        least = max(BRIGHT * levels.deviation(detail[::3]), 1e-4 * float(smooth.max()))
        table = find_peaks(smooth, least, box_size=5, border_width=2)
    peaks = np.zeros((0, 2), int) if table is None else np.c_[table["y_peak"], table["x_peak"]]
    peaks = peaks[np.argsort(-smooth[*peaks.T])]
    light[missing] = np.nan
    full = ndimage.maximum_filter(light, 3)[*peaks.T] >= LINEAR * (saturation - sky[*peaks.T])
    looked = np.flatnonzero(~full)[:CANDIDATES]
    shapes = np.c_[peaks, np.full(len(peaks), np.inf), np.ones(len(peaks))]
    shapes[looked] = np.reshape([_shape(light, peak) for peak in peaks[looked]], (-1, 4))
    widths = shapes[:, 2]
    possible = (widths > SPIKE) & (widths <= WIDEST) & (shapes[:, 3] < ELONGATED)
    judged, stars = np.isin(np.arange(len(peaks)), looked), _of_one_width(widths, possible)
    return Sources(light, shapes[:, :2], smooth[*peaks.T], widths, stars, judged, possible)


def _of_one_width(widths: np.ndarray, possible: np.ndarray) -> np.ndarray:
    """Stars all have one width, and nothing else is narrower."""
    if not possible.any():
        return possible.copy()
    logs = np.log(widths[possible])
    votes = np.exp(-(((logs[:, None] - logs) / LOCUS) ** 2) * 2).sum(1)
    return possible & (np.abs(np.log(widths) - logs[(np.log(votes) - logs).argmax()]) < LOCUS)


def without_knots(found: Sources) -> Sources:
    """The knots in a galaxy's arms can outvote the stars. But each stands on a glow, which gives
    their average a halo that no PSF has. Narrower sources are then tried, and there may be none."""
    if found.stars.sum() < FEWEST:
        return found
    kernel = found.psf[0]
    if kernel[_distances(len(kernel) // 2) > ALONE * found.fwhm].sum() <= WIDEST_HALO:
        return found
    possible = found.possible & (found.widths < found.widths[found.stars].min())
    stars = _of_one_width(found.widths, possible)
    return without_knots(dataclasses.replace(found, stars=stars, possible=possible))


def _isolated(found: Sources) -> np.ndarray:
    """Indices of the stars to average. In a crowded field, the least crowded."""
    tree, stars = spatial.KDTree(found.places), np.flatnonzero(found.stars)
    near = tree.query_ball_point(found.places[stars], ALONE * found.fwhm)
    crowding = np.array([found.heights[each].sum() for each in near]) / found.heights[stars] - 1
    return stars[crowding <= max(NEIGHBOUR, np.sort(crowding)[:10][-1])][:MOST]


def _centred(found: Sources, star: int, radius: int) -> np.ndarray:
    """Less its own sky, and NaN where the frame ends or another source lies."""
    place, distance = found.places[star], _distances(radius + 3)
    cutout = _cutout(found.light, place, radius + 3).astype(np.float64)
    missing = np.isnan(cutout)
    cutout = np.nan_to_num(cutout - np.median(cutout[(distance > 0.8 * radius) & ~missing]))
    shift = place.round() - place
    moved = ndimage.shift(cutout, shift, order=5, mode="nearest")
    smooth = ndimage.gaussian_filter(moved, found.fwhm / 4)
    rings = distance.round().astype(int)
    usual = np.asarray(ndimage.median(smooth, rings, np.arange(rings.max() + 1)))[rings]
    scatter = levels.deviation(smooth[distance > radius / 2])
    spoilt = missing | ((smooth > 2 * usual + 4 * scatter) & (distance > 1.5 * found.fwhm))
    spoilt = ndimage.binary_dilation(spoilt, iterations=max(round(found.fwhm / 2), 1))
    return np.where(spoilt & (missing | (distance > found.fwhm)), np.nan, moved)[3:-3, 3:-3]


def _distances(radius: int) -> np.ndarray:
    return np.hypot(*(np.indices((2 * radius + 1,) * 2) - radius))


def _average(stamps: np.ndarray, found: Sources) -> tuple[np.ndarray, np.ndarray]:
    """With each star scaled to a core of 1, and outliers clipped. Also returns its error."""
    distance = _distances(stamps.shape[1] // 2)
    flux = np.nansum(stamps * (distance <= found.fwhm), (1, 2))[:, None, None]
    stamps, known = stamps / flux, np.isfinite(stamps)
    outer = (stamp[(distance > 3 * found.fwhm) & np.isfinite(stamp)] for stamp in stamps)
    noise = np.array([levels.deviation(values) if values.size else 1.0 for values in outer])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that some pixel has no star
        mean = np.nan_to_num(np.nanmedian(stamps[:15], 0))
    for _ in range(3):
        variance = noise[:, None, None] ** 2 + (0.03 * mean) ** 2 + 1e-20
        weights = known / variance / (1 + np.nan_to_num(stamps - mean) ** 2 / (9 * variance))
        total = weights.sum(0).clip(1e-30)
        mean = (weights * np.nan_to_num(stamps)).sum(0) / total
    return mean, total**-0.5


def _with_smooth_wings(mean: np.ndarray, error: np.ndarray, fwhm: float) -> np.ndarray:
    """A Moffat profile takes over where the average sinks into its noise. Its constant term finds
    the light that was taken for sky. The rim fades out, or bright stars would stand in squares."""
    distance = _distances(radius := len(mean) // 2)
    wings = (distance > fwhm) & (distance <= radius)

    down, across = (np.indices(mean.shape) - radius) / fwhm

    def moffat(p: np.ndarray) -> np.ndarray:
        r2 = (1 + p[4]) * down**2 + (1 - p[4]) * across**2 + 2 * p[5] * down * across
        return np.exp(p[0]) * mean.max() * (1 + r2 / p[1] ** 2) ** -p[2]

    def misfit(p: np.ndarray) -> np.ndarray:
        return ((moffat(p) - p[3] * mean.max() - mean) / np.hypot(error, 0.05 * mean))[wings]

    bounds = [-4, 0.3, 1.5, -0.02, -0.4, -0.4], [1, 4, 12, 0.02, 0.4, 0.4]
    best = optimize.least_squares(misfit, [0, 1, 3, 0, 0, 0], bounds=bounds, x_scale="jac").x
    model, measured = moffat(best), mean + best[3] * mean.max()
    believed = np.where(distance <= fwhm, 1, model**2 / (model**2 + (5 * error) ** 2))
    fade = np.sin(np.pi / 2 * (4 * (1 - distance / (radius + 1))).clip(0, 1)) ** 2
    return ((model + believed * (measured - model)) * fade).clip(0)


def _band_limited(mean: np.ndarray) -> np.ndarray:
    """Without the frequencies that hold only noise, which are most of them for a wide PSF."""
    spectrum = np.fft.fft2(mean)
    rings = np.fft.ifftshift(_distances(len(mean) // 2)).round().astype(int)
    power = np.bincount(rings.ravel(), np.abs(spectrum.ravel()) ** 2) / np.bincount(rings.ravel())
    floor = np.median(power[len(mean) // 2 :])
    passed = np.minimum.accumulate((1 - 2 * floor / power.clip(1e-300)).clip(0))
    return np.fft.ifft2(spectrum * passed[rings]).real


def _psf(found: Sources) -> tuple[np.ndarray, int]:
    radius = min(math.ceil(RADIUS * found.fwhm), LARGEST_RADIUS, max(found.light.shape) // 2 - 1)
    stamps = np.stack([_centred(found, star, radius) for star in _isolated(found)])
    mean, error = _average(stamps, found)
    kernel = _with_smooth_wings(_band_limited(mean) if found.fwhm > 4 else mean, error, found.fwhm)
    return kernel / kernel.sum(), len(stamps)
