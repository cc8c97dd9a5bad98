"""Finds the dark level around a measured PSF, and clears the noise without losing its faint wings.

Most of a widefield PSF's light is in a cone that no single voxel shows above the noise. So each
part is averaged over as many voxels as it takes to stand clear, and only what never does is zero.
"""

import numpy as np
from scipy import ndimage

from icrestore.psf.background import SIGNIFICANT

# Each smoothing's deviation in pixels, and how far above its noise the light must then stand.
# Chosen: the last is lenient, since what it leaves out is lost.
SMOOTHINGS = ((1, 4), (2, 4), (4, 3), (8, 2.5))
# A PSF is dark beyond RINGS + SLOPE |z|, in its own widths. The cone of an NA of 1.4 in oil has a
# slope of 6, and lower ones have less.
RINGS, SLOPE = 4, 7
FEWEST_DARK = 100  # voxels, to fit a plane to
DARKEST = 0.2  # of the voxels. A cone that fills its box leaves about as many beside the focus


def _sigmas(ndim: int, sigma: float) -> tuple[float, ...]:
    """A step in z is usually about three pixels long."""
    return (sigma / 3, sigma, sigma)[-ndim:]


def _smoothed(values: np.ndarray, sigma: float) -> np.ndarray:
    sigmas = _sigmas(values.ndim, sigma)
    return ndimage.gaussian_filter(values.astype(np.float32), sigmas, mode="constant", truncate=3)


def _mean(values: np.ndarray, weights: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    total = _smoothed(weights, sigma).clip(min=1e-9)
    return _smoothed(values * weights, sigma) / total, total


def _tamed(values: np.ndarray) -> np.ndarray:
    """With hot and dead pixels brought near the rest, and the noise's own tails left alone."""
    low, high = np.quantile(values, [0.01, 0.99])
    return values.clip(1.5 * low - high / 2, 1.5 * high - low / 2)


def _darkest(light: np.ndarray, weights: np.ndarray) -> float:
    """The mean where it is darkest. Half of the voxels say where that is, and the other half how
    dark, since the lowest of noisy values are lower than their mean."""
    even, levels = sum(np.indices(light.shape, sparse=True)) % 2 == 0, []
    for half in (even, ~even):
        others = (weights > 0) & ~half
        around = _mean(light, weights * half, min(light.shape[-2:]) / 16)[0][others]
        dark = around <= np.quantile(around, DARKEST)
        levels.append(np.average(_tamed(light[others][dark]), weights=weights[others][dark]))
    return float(np.mean(levels))


def widths(light: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """Full widths at half maximum; infinite where the border comes first."""
    found, half = np.zeros(light.ndim), light[*peak] / 2
    for axis, at in enumerate(peak):
        line = light[*peak[:axis], :, *peak[axis + 1 :]]
        for side in (line[at:], line[at::-1]):
            end = int(np.argmax(side < half))
            found[axis] += end - (half - side[end]) / (side[end - 1] - side[end]) if end else np.inf
    return found


def _beside_the_cone(light: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The outer voxels that no lens sends light to: far from the focus, but level with it."""
    smooth = _mean(light - np.median(light[seen]), seen, 1)[0] * seen
    peak = np.array(np.unravel_index(smooth.argmax(), light.shape))
    away = np.ix_(*(np.abs(np.arange(n) - at) for n, at in zip(light.shape, peak, strict=True)))
    *z, y, x = (steps / width for steps, width in zip(away, widths(smooth, peak), strict=True))
    r = np.hypot(y, x)
    return seen & (r > np.maximum(RINGS + SLOPE * sum(z), r.max() / 2))


def levelled(light: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Without its background, which may slope; that background's level; and the noise around it
    for a weight of 1, or 0 if the crop is too tight to tell."""
    dark = _beside_the_cone(light, weights > 0)
    if dark.sum() < FEWEST_DARK:
        level = _darkest(light, weights)
        return light - level, level, 0.0
    values, root = _tamed(light[dark]), weights[dark] ** 0.5
    places = np.argwhere(dark)[:, -2:]
    terms = np.c_[np.ones(len(places)), places - places.mean(0)]
    fit = np.linalg.lstsq(terms * root[:, None], values * root)[0]
    y, x = (i - at for i, at in zip(np.indices(light.shape[-2:]), places.mean(0), strict=True))
    noise = float(((values - terms @ fit) * root).std())
    return light - (fit[0] + fit[1] * y + fit[2] * x), float(fit[0]), noise


def without_hot_pixels(light: np.ndarray, noise: float) -> np.ndarray:
    """`light` has no background. Beside a spot of deviation 0.5 pixels is 0.14 of its peak."""
    cross = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]).reshape((1, 3, 3)[-light.ndim :]) / 4
    beside = ndimage.correlate(light, cross, mode="mirror")
    return np.where((light > 1.5 * SIGNIFICANT * noise) & (beside < 0.1 * light), beside, light)


def cleared(light: np.ndarray, noise: float, weights: np.ndarray) -> np.ndarray:
    """The core as it is, and the wings that are joined to it smoothed as much as they need.

    `light` has no background, and each voxel's variance is noise^2 / weights.
    """
    lit = light * weights**0.5 > SIGNIFICANT * noise
    kept = np.zeros(light.shape, bool)
    kept.flat[_smoothed(light * lit, 1).argmax()] = True
    kept = ndimage.binary_dilation(ndimage.binary_propagation(kept, mask=lit | kept))
    result = np.where(kept, light, 0)
    for sigma, deviations in SMOOTHINGS:
        if kept.all():
            break
        mean, total = _mean(light, weights * ~kept, sigma)
        count = np.prod([max(2 * np.pi**0.5 * s, 1) for s in _sigmas(light.ndim, sigma)])
        score = mean * (count * total) ** 0.5
        # A sensor's fixed pattern does not average out as white noise does, and shows below zero.
        below = score[~kept & (score < 0)]
        spread = max(noise, float(np.median(-below)) / 0.675 if below.size else 0)
        lit = ndimage.binary_propagation(kept, mask=kept | (score > deviations * spread))
        result, kept = np.where(lit & ~kept, mean, result), lit
    return result.clip(min=0)
