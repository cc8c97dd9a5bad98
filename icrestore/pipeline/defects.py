"""Pixels that are not measurements of the scene: hot ones, no-data markers and blanked ones."""

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from icrestore.degradation import Degradation
from icrestore.layout import full_scale, quantise

NO_DATA = 1e36  # GIS and netCDF programs mark gaps in floats with values past this
MARKERS = (-999, -9999, -32767, -32768, -99999)  # or with one of these, far below the data
SHARPER, DEVIATIONS = 3, 15  # how far a hot pixel is past the sharpest star, and past the noise
# Under a kernel whose peak is below SOFT, the step at a true edge is at most about three times the
# next one. A mark of SMALLEST_MARK pixels or more whose step is ABRUPT times that was not blurred.
SOFT, ABRUPT, SMALLEST_MARK = 0.2, 6, 8
TEXTURED = 0.3  # the share of neighbours that differ; a flatter drawing would be all marks
SPIKE = 4.5  # deviations, which noise passes in under one pixel of 10,000 against a median
MOST = 0.01  # any more of a plane, and it is the kernel that is wrong


def without_markers(planes: np.ndarray) -> np.ndarray:
    if planes.dtype.kind != "f" or planes.itemsize < 4:
        return planes
    finite = np.isfinite(planes)
    marked = finite & (np.abs(planes) > NO_DATA)
    finite ^= marked
    if (lowest := planes.min(where=finite, initial=0)) in MARKERS:
        pile = planes == lowest
        if lowest / 2 < planes.min(where=finite & ~pile, initial=np.inf) < np.inf:
            marked |= pile
    return np.where(marked, np.nan, planes) if marked.any() else planes


def blanked(plane: np.ndarray, colours: int) -> np.ndarray | None:
    """The fully transparent pixels, if an editor has painted them all one colour."""
    if len(plane) != colours + 1:
        return None
    clear = plane[-1] == 0
    under = plane[:colours, clear]
    return clear if 0 < under.shape[1] < clear.size and (under == under[:, :1]).all() else None


def _surroundings(windows: np.ndarray) -> np.ndarray:
    """The median and the ring's mean of each nine values. The first also sees past a streak."""
    return np.stack([np.median(windows, -1), np.delete(windows, 4, -1).mean(-1)])


def _is_peak(windows: np.ndarray, ground: float = 0.0) -> np.ndarray:
    """Rules out the steep flank of a bright star."""
    return windows[:, 4] - ground >= 0.3 * (windows.max(-1) - ground)


def _sharpest(kernel: np.ndarray, scale: int) -> np.ndarray:
    """The most that a point of light can stand above each of its `_surroundings`, as a ratio."""
    side, lit = 2 * scale + 1, kernel >= 0.05 * kernel.max()
    windows = sliding_window_view(np.pad(kernel, scale), (side, side))[..., ::scale, ::scale]
    windows = windows[lit].reshape(-1, 9)
    windows = windows[_is_peak(windows)]
    return (windows[:, 4] / _surroundings(windows).clip(1e-12)).max(1, keepdims=True)


def _hot(
    plane: np.ndarray, degradation: Degradation, sharpest: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The rows and columns of one channel's hot pixels, and their neighbours' medians."""
    unit, step = full_scale(plane.dtype), 1 + int(plane.size**0.5) // 256
    sample = plane[::step, ::step]
    sample = sample[np.isfinite(sample)].astype(np.float64)
    ground = float(np.quantile(sample, 0.01)) if sample.size else 0.0

    def margin(counts: np.ndarray | float) -> np.ndarray:
        level = torch.as_tensor((counts - degradation.offset) / unit, dtype=torch.float64)
        deviation = degradation.noise_model.variance(level).sqrt().numpy() * unit
        return DEVIATIONS * deviation * max(degradation.channel_noise or [1])

    padded = np.pad(plane, 1, "edge")
    least = np.minimum(plane, padded[:-2, 1:-1])
    for shifted in (padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]):
        np.minimum(least, shifted, out=least)
    rows, columns = np.nonzero(plane > 1.5 * least + float(margin(ground) - ground / 2))
    windows = sliding_window_view(padded, (3, 3))[rows, columns].reshape(-1, 9).astype(np.float64)
    around = _surroundings(windows)
    allowed = ground + SHARPER * sharpest * np.maximum(around - ground, margin(ground) / DEVIATIONS)
    hot = (windows[:, 4] > allowed + margin(around[0])).any(0) & np.isfinite(windows[:, 4])
    # A star that is only sharper than the kernel says still lifts its neighbours.
    hot &= _is_peak(windows, ground) & (20 * (around[0] - windows.min(-1)) < windows[:, 4] - ground)
    hot &= hot.sum() <= max(MOST * plane.size, 1)
    return rows[hot], columns[hot], around[0, hot]


def mend(channel: np.ndarray, degradation: Degradation) -> tuple[np.ndarray, int]:
    """Replaces pixels that are far sharper than the blur allows, and counts them.

    Deconvolving one would ring across the picture. This also finds the streaks of cosmic rays.
    """
    kernel = degradation.kernel
    in_focus = kernel[kernel.max((1, 2)).argmax()] if degradation.is_volumetric else kernel
    sharpest, count = _sharpest(in_focus, degradation.scale), 0
    for _ in range(4 if sharpest.min() < 100 else 0):  # a streak's fainter parts show last
        with np.errstate(invalid="ignore", over="ignore"):
            rows, columns, values = _hot(channel, degradation, sharpest)
        if not len(values):
            break
        channel, count = channel if count else channel.copy(), count + len(values)
        channel[rows, columns] = quantise(values, channel.dtype)
    return channel, count


def pasted(channel: np.ndarray) -> np.ndarray | None:
    """Patches and short lines at a blurred channel's lowest or highest value that end abruptly."""
    with np.errstate(invalid="ignore"):
        differences = np.abs(np.diff(channel[::4].astype(np.float32)))
    if np.count_nonzero(differences) <= TEXTURED * differences.size:
        return None
    rounding = differences.min(where=differences > 0, initial=np.inf)  # makes a step of any slope
    found = np.zeros(channel.shape, bool)
    for value in (np.fmin.reduce(channel, None), np.fmax.reduce(channel, None)):
        if np.count_nonzero(flat := channel == value) < SMALLEST_MARK:
            continue
        labels, count = ndimage.label(flat)
        owners, first, second = [], [], []
        for turns in range(4):
            own, inside, values = (np.rot90(plane, turns) for plane in (labels, flat, channel))
            ends = inside[:, :-2] & ~(inside[:, 1:-1] | inside[:, 2:])
            rows, columns = np.unravel_index(np.flatnonzero(ends), ends.shape)
            near, far = (values[rows, columns + n].astype(np.float64) for n in (1, 2))
            known = np.isfinite(near + far)
            owners.append(own[rows, columns][known])
            first.append(np.abs(near - value)[known])
            second.append(np.abs(far - near)[known])
        owner = np.concatenate(owners)
        steps = [np.bincount(owner, np.concatenate(s), count + 1) for s in (first, second)]
        edges, sizes = (np.bincount(a, minlength=count + 1) for a in (owner, labels[flat]))
        is_mark = steps[0] > ABRUPT * np.maximum(steps[1], rounding * edges.clip(1))
        is_mark &= np.minimum(edges, sizes) >= SMALLEST_MARK
        if is_mark.any():
            found |= is_mark[labels]
    return found if found.any() and found.mean() < 0.5 else None


def fill_from_neighbours(channel: np.ndarray, mask: np.ndarray) -> None:
    """Gives each masked pixel the median of the nine around it, in place."""
    windows = sliding_window_view(np.pad(channel, 1, "reflect"), (3, 3))[mask].reshape(-1, 9)
    channel[mask] = quantise(np.nanmedian(windows.astype(np.float64), 1), channel.dtype)


def regions_and_specks(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A mask's areas, with any frame however thin, and the rest: lone pixels and lines."""
    labels, count = ndimage.label(mask, np.ones((3, 3)))
    solid = ndimage.minimum_filter(mask, 3, mode="constant", cval=True)
    is_region = np.zeros(count + 1, bool)
    is_region[labels[solid]] = True
    for side in (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1]):
        is_region[labels[side]] |= mask[side].mean() > 0.5
    is_region[0] = False
    return is_region[labels], mask & ~is_region[labels]


def spikes(channel: np.ndarray, kernel: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """Where a star field is sharper than its PSF allows, bright or dark: faint cosmic rays, warm
    pixels, and traps. `mend` leaves these, since other pictures have no such quiet ground."""

    def detail(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        near = ndimage.median_filter(values, 3)
        return values - near, ndimage.morphological_gradient(near, 5)

    own, relief = detail(np.pad(kernel, 2))
    lit = relief > 0.05 * relief.max()
    sharpest = (np.abs(own[lit]) / relief[lit]).max(initial=0)
    known = np.isfinite(channel)
    own, relief = detail(np.where(known, channel, np.median(channel[known])).astype(np.float32))
    whole = ndimage.binary_erosion(known, np.ones((3, 3)), border_value=1)  # neighbours and all
    return whole & (np.abs(own) > SPIKE * deviation + SHARPER * sharpest * relief)
