"""Finds the beads in a picture or a stack, and tells single ones from the rest.

The thresholds are chosen, not fitted; the tests hold them against simulated fields.
"""

import dataclasses

import numpy as np
from scipy import ndimage

from icrestore.psf import wings
from icrestore.psf.volumes import core

CLEAR = 8  # deviations of the smoothed noise, which no field of noise reaches
FAINTEST = 0.01  # of the brightest peak: a clump of a hundred beads hides no single one
MOST_PEAKS = 2000
BLOCK = 64  # pixels over which the background is taken to be even
HALO = 0.5  # a PSF's rings and cone stay under HALO / (1 + u^2) of its peak, u widths away
APART = 2.5  # widths: nearer than this, two beads share their first rings
WIDER = 1.12  # times the usual width, as two beads are when half a width apart
BRIGHTER, FAINTER = 1.7, 0.2  # times the usual height: two beads in one place, and debris
ELONGATED = 2.5  # length over width in the plane, past which it is a line or an edge
WIDEST = 40  # pixels: five times what Nyquist's sampling of any usual bead gives


@dataclasses.dataclass(frozen=True)
class Spots:
    places: np.ndarray  # (spot, axis), in voxels and between them
    heights: np.ndarray
    single: np.ndarray  # whether each is one whole bead, alone and unsaturated
    width: np.ndarray  # a single one's full width at half maximum along each axis, once smoothed
    light: np.ndarray  # the picture, smoothed and without its background


def deviation(values: np.ndarray, lag: int = 1) -> float:
    """Of the noise, from the differences along rows, without the largest tenth."""
    steps = (values[..., lag:] - values[..., :-lag]).ravel()
    squares = np.sort(steps[:: 1 + steps.size // 2**20].astype(np.float64) ** 2)
    return float((squares[: round(0.9 * squares.size)].mean() / 2) ** 0.5 / 0.789)


def _background(smooth: np.ndarray) -> np.ndarray:
    """(row, column): each block's lower quartile, interpolated."""
    counts = [max(n // BLOCK, 1) for n in smooth.shape[-2:]]
    bands = np.array_split(smooth, counts[0], -2)
    levels = [[np.quantile(b, 0.25) for b in np.array_split(band, counts[1], -1)] for band in bands]
    zoom = np.divide(smooth.shape[-2:], counts)
    return ndimage.zoom(np.array(levels), zoom, order=1, mode="nearest", grid_mode=True)


def _peaks(light: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Their indices and widths, without those that a brighter one's rings and lobes explain."""
    found = np.argwhere((light > least) & (light == ndimage.maximum_filter(light, 3)))
    found = found[np.argsort(-light[*found.T], kind="stable")[:MOST_PEAKS]]
    heights, widths = light[*found.T], np.ones(found.shape)
    kept = np.zeros(len(found), bool)
    for index, peak in enumerate(found):
        away = ((found[kept] - peak) / widths[kept]) ** 2
        is_lobe = (away[:, -2:].sum(1) < 0.5) & (heights[index] < 0.7 * heights[kept])
        halo = HALO * (heights[kept] / (1 + away.sum(1))).sum()
        if heights[index] > halo + least and not (is_lobe | (away.sum(1) < 0.5)).any():
            own = wings.widths(light, peak)
            kept[index], widths[index] = (
                True,
                np.where(np.isfinite(own), own, own.min().clip(max=8)),
            )
    return found[kept], np.reshape(
        [wings.widths(light, peak) for peak in found[kept]], (-1, light.ndim)
    )


def box(place: np.ndarray, radius: np.ndarray, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """As much of the box around a voxel as the picture holds."""
    sides = zip(place, radius, shape, strict=True)
    return tuple(slice(max(int(at - r), 0), min(int(at + r) + 1, n)) for at, r, n in sides)


def _centre(light: np.ndarray, peak: np.ndarray, width: np.ndarray) -> np.ndarray:
    where = box(peak, np.ceil(width), light.shape)
    top = core(light[where].clip(max=light[*peak]))
    return np.array(ndimage.center_of_mass(top)) + [part.start for part in where]


def _single(
    places: np.ndarray, heights: np.ndarray, widths: np.ndarray, whole: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Doublets and clumps are wider or brighter, never less, so the usual is below the median."""
    bright = whole & (heights >= FAINTER * np.median(heights[whole]))
    usual = np.quantile(widths[bright], 0.4, 0, method="lower")
    area = widths[:, -2:].prod(1) / usual[-2:].prod()
    narrow = bright & (widths[:, -2:] <= WIDER * usual[-2:]).all(1) & (area <= WIDER**1.5)
    narrow &= (widths <= WIDER**2 * usual).all(1) & (widths >= usual / WIDER**3).all(1)
    if not narrow.any():
        return narrow, usual
    narrow &= heights <= BRIGHTER * np.quantile(heights[narrow], 0.5, method="lower")
    near = (((places[:, None] - places) / usual) ** 2).sum(2) < APART**2
    return narrow & (near.sum(1) == 1), usual


def find(values: np.ndarray, saturated: np.ndarray) -> Spots | None:
    """None if nothing in it is a whole, compact, unsaturated spot."""
    smooth = ndimage.gaussian_filter(values, (0.5, 1, 1)[-values.ndim :], mode="nearest")
    light = smooth - _background(smooth)
    # Smoothing divides white noise by 2 sqrt(pi), and correlated noise by less. The differences of
    # a tight crop are its spot's, so that noise cannot be much more than the voxels' own.
    rough = np.diff(values, 4)[..., ::4] / 70**0.5 if values.shape[-1] > 8 else values * 0
    noise = min(deviation(smooth, 3), deviation(rough) / 2)
    peaks, widths = _peaks(light, max(CLEAR * noise, FAINTEST * light.max()))
    lateral = widths[:, -2:]
    whole = np.isfinite(widths).all(1) & (lateral.max(1) <= ELONGATED * lateral.min(1))
    whole &= lateral.max(1) <= WIDEST
    whole &= np.array([not saturated[box(p, p * 0 + 2, values.shape)].any() for p in peaks], bool)
    if not whole.any():
        return None
    heights = light[*peaks.T]
    single, width = _single(peaks, heights, widths, whole)
    places = [_centre(light, p, width) if one else p for p, one in zip(peaks, single, strict=True)]
    # What is far fainter than the beads may be their own light, and a mask would cut into it.
    kept = heights >= FAINTER / 2 * heights[single].min(initial=heights.max())
    return Spots(np.array(places, float)[kept], heights[kept], single[kept], width, light)
