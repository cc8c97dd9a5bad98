"""Refines an estimate of the noise where a frame is mostly sky, or its file has a variance map."""

import dataclasses

import numpy as np
import torch
from scipy import ndimage

from icrestore.degradation import ESTIMATE, Degradation
from icrestore.pipeline.estimate_noise import rounded
from icrestore.pipeline.read import Measurement

FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / 70**0.5  # passes white noise, and no star
MEDIAN_SQUARE = 0.455  # of a standard normal variable
FEWEST = 60  # pixels in a band of brightness
GROWTH = 1.3, 40  # of the variance over the sky's: measurable, and not yet a star's own shape
TRUST = 0.01, 4.0  # the range of weights that the networks can take
COMPACT = 25  # pixels: wider than a star
LARGEST = 2048  # pixels a side that are looked at


def _sky(level: np.ndarray) -> np.ndarray:
    return level <= np.nanquantile(level, 0.6)


def _growth(level: np.ndarray, variance: np.ndarray) -> float | None:
    """The variance's rise for each count above the sky, as a share of the sky's own."""
    known = np.isfinite(level + variance)
    level, variance = level[known], variance[known]
    if level.size < 4 * FEWEST or not (usual := np.median(variance[_sky(level)])) > 0:
        return None
    above, slopes, weights = level - np.median(level[_sky(level)]), [], []
    bands = np.log2(above.clip(1e-30)).round()
    for band in np.unique(bands[above > usual**0.5]):
        ratio, count = np.median(variance[bands == band]) / usual, np.count_nonzero(bands == band)
        if count >= FEWEST and GROWTH[0] < ratio < GROWTH[1]:
            slopes.append((ratio - 1) / np.median(above[bands == band]))
            weights.append(count**0.5 * (1 - 1 / ratio))
    return (
        float(np.quantile(slopes, 0.5, weights=weights, method="inverted_cdf")) if slopes else None
    )


def modelled(degradation: Degradation, counts: np.ndarray, unit: float) -> np.ndarray:
    """The model's variance, in counts squared."""
    scale = 1e3 / max(float(np.nanmedian(np.abs(counts - degradation.offset))), 1e-30)
    values = torch.as_tensor((counts - degradation.offset) * scale, dtype=torch.float64)
    return degradation.noise_model.scaled(scale * unit).variance(values).numpy() / scale**2


def _compact(values: np.ndarray) -> np.ndarray:
    """What stands above its surroundings, within COMPACT pixels."""
    known = np.isfinite(values)
    around = ndimage.grey_opening(np.where(known, values, np.median(values[known])), COMPACT)
    return values - around


def _refined(measurement: Measurement, plane: int, channel: int, found: Degradation) -> Degradation:
    window, unit = np.s_[:LARGEST, :LARGEST], measurement.full_scale
    frame = measurement.counts(plane, slice(channel, channel + 1))[0][window].astype(np.float64)
    frame[frame >= measurement.limits[1]] = np.nan
    level, detail = ndimage.gaussian_filter(frame, 1, truncate=2), frame
    for axis in (0, 1):
        detail = ndimage.convolve1d(detail, FOURTH_DIFFERENCE, axis)
    if np.isfinite(level + detail).sum() < 4 * FEWEST:
        return found
    sky, squares = _sky(level), detail**2 / MEDIAN_SQUARE
    ground = float(np.median(level[sky]))
    usual = float(modelled(found, np.array(ground), unit))
    stated = None if measurement.variance is None else measurement.variance[plane, channel][window]
    if stated is not None and np.isfinite(stated + squares)[sky].any():
        typical = float(np.nanmedian(stated))
        if _is_relative(measurement):
            squares = squares * typical / stated
        else:  # the depth of exposure changes across a map too, but slowly
            level, squares = _compact(level), typical + _compact(stated)
        if found.correlation is None:  # a resampled frame's map is that of before
            usual = float(np.nanmedian(squares[sky]))
    slope = usual * (_growth(level, squares) or 0)
    if not slope and found.noise == "pg":
        slope = min(
            unit / found.noise_parameters["sigma_p"], usual / max(ground - found.offset, 1e-30)
        )
    if not slope:
        return found.updated(ESTIMATE, sigma_g=rounded(255 * usual**0.5 / unit))
    offset = found.offset
    if found.sources.get("offset", ESTIMATE) == ESTIMATE:
        offset = 0.0 if 0 < slope * ground < usual else float(f"{ground - 0.9 * usual / slope:.6g}")
        found = found.updated(ESTIMATE, offset=offset)
    read = max(usual - slope * max(ground - offset, 0), 0) ** 0.5
    parameters = {"sigma_g": rounded(255 * read / unit), "sigma_p": rounded(unit / slope)}
    return found.updated(ESTIMATE, noise="pg", **parameters)


def _is_relative(measurement: Measurement) -> bool:
    return measurement.picture.variance_is_relative


def refined(measurement: Measurement, found: Degradation) -> Degradation:
    """The usual fit rests on flat blocks, and in a star field those are all at the sky's level. So
    it knows the sky's noise, but not how that grows with the light."""

    def one(plane: int, channel: int, part: Degradation) -> Degradation:
        sources = {part.sources.get(key) for key in ("noise", *part.noise_parameters)}
        free = sources == {ESTIMATE} and part.noise in ("gaussian", "pg") and not part.is_silent
        return _refined(measurement, plane, channel, part) if free else part

    if not measurement.is_starry and measurement.variance is None:
        return found
    if any(group.stop - group.start > 1 for group in measurement.groups):
        return found
    done: dict[int, Degradation] = {}  # planes that share an estimate go on sharing it
    for place, part in found.parts.items():
        if id(part) not in done:
            done[id(part)] = one(*place, part)
    parts = {place: done[id(part)] for place, part in found.parts.items()}
    plane, group = next((p, g) for p, g in measurement.parts() if (p, g.start) not in parts)
    return dataclasses.replace(one(plane, group.start, found), parts=parts)


def trust(
    measurement: Measurement, plane: int, group: slice, degradation: Degradation
) -> np.ndarray | None:
    """Each pixel's weight by the file's variance map, as a share of what the noise model gives."""
    if measurement.variance is None:
        return None
    stated = measurement.variance[plane, group].astype(np.float64)
    if not _is_relative(measurement):  # weights leave out the sources' own noise
        counts = measurement.counts(plane, group).astype(np.float64)
        stated = stated / modelled(degradation, counts, measurement.full_scale)
    if not np.isfinite(stated).any():
        return None
    shares = np.nan_to_num(np.nanmedian(stated) / stated, nan=1.0)
    return ndimage.median_filter(shares, (1, 3, 3)).clip(*TRUST).astype(np.float32)
