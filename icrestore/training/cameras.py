"""What a camera's own processing does to a scene and its noise. The pairs are as in `sensors`."""

import numpy as np
from scipy.ndimage import convolve

from icrestore.training.sensors import Pair, Rng, normal, smoothed
from icrestore.training.synthetic import log_uniform

BANDS = (0.7, 1.5, 3.0)  # the widths of the Gaussians that split noise into octaves
_TENT = np.outer([1, 2, 1], [1, 2, 1]).astype(np.float32)


def _demosaicked(mosaic: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Green by interpolation, then red and blue by their differences from it."""

    def filled(values: np.ndarray, site: np.ndarray) -> np.ndarray:
        total, weight = (convolve(v * site, _TENT, mode="mirror") for v in (values, values**0))
        return np.where(site, values, total / weight)

    green = filled(mosaic, sites == 1)
    red, blue = (green + filled(mosaic - green, sites == colour) for colour in (0, 2))
    return np.dstack([red, green, blue])


def camera(rng: Rng, x: np.ndarray) -> Pair:
    """Mosaic, photon noise, demosaicking, colour matrix, tone curve, smoothing and sharpening."""
    colour, rows = x.shape[2] == 3, np.indices(x.shape[:2]) + rng.integers(2, size=(2, 1, 1))
    sites, saturation = (rows % 2).sum(0), rng.uniform(1, 1.8)
    linear = x.clip(0) ** 2.2 * np.ones(3, np.float32)
    grey = linear.mean(2, keepdims=True)
    mosaic = np.take_along_axis(grey + (linear - grey) / saturation, sites[..., None], 2)[..., 0]
    gains = np.array([rng.uniform(1.3, 2.4), 1, rng.uniform(1.3, 2.4)], np.float32)[sites]
    photon = gains / log_uniform(rng, 40, 5000)
    error = np.sqrt(photon * mosaic + (rng.uniform(0.5, 4) * photon) ** 2) * normal(rng, mosaic)
    luma_width, chroma_width = (
        rng.uniform(0, 0.9),
        rng.choice([0, rng.uniform(0.5, 3)], p=[0.3, 0.7]),
    )
    sharpening, sharpening_width = rng.choice([0, rng.uniform(0, 1.5)]), rng.uniform(0.7, 1.6)

    def developed(raw: np.ndarray) -> np.ndarray:
        rgb = _demosaicked(raw, sites)
        grey = rgb.mean(2, keepdims=True)
        toned = ((grey + (rgb - grey) * saturation).clip(-0.004) + 0.005) ** (1 / 2.2) * 1.1 - 0.1
        luma = toned.mean(2, keepdims=True)
        soft = smoothed(luma, luma_width)
        soft = soft + sharpening * (soft - smoothed(soft, sharpening_width))
        return soft + smoothed(toned - luma, chroma_width) if colour else soft

    return developed(mosaic + error), developed(mosaic)


def _reduced(rng: Rng, error: np.ndarray, kept: np.ndarray, finest: float) -> np.ndarray:
    """What noise reduction leaves: less of the finest octaves, but where it `kept` detail."""
    total, gain = 0 * error, finest
    for width in BANDS:
        coarser = smoothed(error, width)
        total += (error - coarser) * (gain + (1 - gain) * kept)
        error, gain = coarser, min(gain * rng.uniform(1, 2.5), 1)
    return total + error * rng.uniform(0.8, 1.5)


def developed_noise(rng: Rng, x: np.ndarray, sigma: float) -> Pair:
    """With noise of about `sigma`, after a camera's noise reduction but before its JPEG."""
    error, light = np.subtract(*camera(rng, x)), x.mean(2, keepdims=True)
    light = light + rng.uniform(0, 1) * (light - smoothed(light, rng.uniform(0.7, 2)))
    x = light + smoothed(x - x.mean(2, keepdims=True), rng.uniform(0.5, 1.2))
    error *= np.interp(light, [0, 0.15, 0.4, 0.7, 1], rng.lognormal([-0.7, 0, 0.2, 0, -0.3], 0.25))
    error *= sigma / (error.std() + 1e-9)
    luma = error.mean(2, keepdims=True)
    chroma = error - luma
    slope = np.hypot(*np.gradient(smoothed(light + luma, 1), axis=(0, 1)))
    edge = (slope / (sigma * log_uniform(rng, 0.3, 2))) ** 2
    kept = smoothed(edge / (1 + edge), 0.8)
    luma = _reduced(rng, luma, kept, log_uniform(rng, 0.1, 1) if rng.random() < 0.8 else 1)
    chroma = _reduced(rng, chroma, kept * rng.random(), log_uniform(rng, 0.03, 1))
    chroma *= log_uniform(rng, 0.25, 1.1) * luma.std() / (chroma.std() + 1e-9)
    y = x + (luma + chroma) * (sigma / ((luma + chroma).std() + 1e-9))
    return y, x.clip(0, 1)


def sharpened(rng: Rng, x: np.ndarray) -> np.ndarray:
    """By an unsharp mask, as cameras and editors apply."""
    return (x + rng.uniform(0.3, 2) * (x - smoothed(x, log_uniform(rng, 0.6, 2.5)))).clip(0)


def at_night(rng: Rng, light: np.ndarray) -> np.ndarray:
    """A scene in linear light, dimmed, with lamps and lit windows far brighter than white."""
    lamps = np.zeros_like(light)
    for top, left in rng.integers(len(light) - 2, size=(int(log_uniform(rng, 1, 25)), 2)):
        rows, columns = np.maximum(log_uniform(rng, 1, 9) * rng.lognormal(0, 0.3, 2), 1).astype(int)
        colour = rng.uniform(0.3, 1, light.shape[2])
        lamps[top : top + rows, left : left + columns] = log_uniform(rng, 1, 100) * colour
    lit = rng.choice([0, log_uniform(rng, 1, 30)]) * (light / (light.max() + 1e-6)) ** 4
    glow = log_uniform(rng, 0.005, 0.15) * smoothed(lamps, log_uniform(rng, 2, 6))
    return log_uniform(rng, 0.04, 0.8) * light + lit + smoothed(lamps, 0.7) + glow
