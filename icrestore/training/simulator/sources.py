"""Laws of noise. Each takes clean scenes from 0 to 1, and gives them as a sensor would."""

import torch
from torch import Tensor

from icrestore.fast.hints import local_mean
from icrestore.training.simulator.draws import (
    chance,
    coordinates,
    either,
    field,
    gamma,
    half_plane,
    log_normal,
    log_uniform,
    luma,
    rms,
    smoothed,
    uniform,
)
from icrestore.training.simulator.shots import Shots


def clean(x: Tensor) -> Shots:
    """Noise that 8 bits can hardly show counts as part of the picture."""
    x = x + either(x, 0.35, uniform(x, 0, 0.8 / 255), 0.0) * torch.randn_like(x)
    return Shots.of(x, x)


def _unevenness(x: Tensor, share: float) -> Tensor:
    """A factor on the noise's deviation, as vignetting or the edge of a mosaic gives."""
    stepped = torch.where(half_plane(x), log_uniform(x, 0.2, 5), 1.0)
    return either(x, share, either(x, 0.5, stepped, (uniform(x, 0, 0.5) * field(x, 3)).exp()), 1.0)


def _widths(x: Tensor, widest: float) -> tuple[Tensor, Tensor]:
    """Of a filter that correlates noise, down and across. A scanner's acts along one axis."""
    width = log_uniform(x, 0.35, widest)
    other = width * either(x, 0.55, 1.0, either(x, 0.6, 0.0, uniform(x)))
    swapped = chance(x, 0.5)
    return torch.where(swapped, width, other), torch.where(swapped, other, width)


def _stripes(x: Tensor) -> Tensor:
    rows = torch.randn_like(x[:, :1, :, :1])
    return either(x, 0.08, uniform(x, 0.05, 0.5), 0.0) * either(x, 0.5, rows, rows.mT)


def white(x: Tensor) -> Shots:
    """Gaussian, Laplace-Gaussian or photon noise, on a picture as it is shown."""
    x = with_lamps(x, 0.02)
    sigma = either(x, 0.5, uniform(x, 5, 60), log_uniform(x, 1.2, 90)) / 255
    tailed = either(x, 0.15, uniform(x, 0.2, 1), 0.0)  # the Laplace part's share of the variance
    laplace = torch.empty_like(x).exponential_().sqrt() * torch.randn_like(x)
    unit = (1 - tailed).sqrt() * torch.randn_like(x) + tailed.sqrt() * laplace
    share = either(x, 0.25, uniform(x, 0.3, 1), 0.0)  # that of photon noise, at mid-grey
    photon = (sigma.square() * share / 0.4).clamp_min(1e-5)
    read = sigma * (1 - share).sqrt()
    error = (share > 0) * (torch.poisson(x / photon) * photon - x)
    error = error + read * unit
    factor = _unevenness(x, 0.08) * either(x, 0.07, log_normal(x, 0.35, 3), 1.0)
    y = x + factor * error
    return Shots.of(
        y, x, factor * (read.square() + (share > 0) * photon * local_mean(y).clamp_min(0)).sqrt()
    )


def grain(x: Tensor) -> Shots:
    """Correlated noise whose strength follows the tone, as of film, scanners and video."""

    def layer(widest: float) -> Tensor:
        noise = smoothed(torch.randn_like(x), *_widths(x, widest))
        return noise / rms(noise) + either(x, 0.4, uniform(x, 0, 0.8), 0.0) * torch.randn_like(x)

    shared, own = layer(1.8)[:, :1], layer(2.5)
    colourful = either(x, 0.3, 0.0, either(x, 0.4, 1.0, uniform(x)))
    unit = (1 - colourful) * shared + colourful * own
    unit = unit / rms(unit) + _stripes(x)
    tone = (uniform(x, -1.2, 1.2) * (x - 0.5) - uniform(x, -1, 4) * (x - 0.5).square()).exp()
    is_even = chance(x, 0.5)
    sigma = log_uniform(x, 1.8, 45) / 255 * torch.where(is_even, 1.0, tone) * _unevenness(x, 0.1)
    return Shots.of(x + sigma * unit, x, sigma).telling(given=is_even, correlated=True)


def with_stars(x: Tensor, share: float) -> Tensor:
    """That share of the scenes gain points of light, over decades of brightness."""
    is_star = torch.rand_like(x[:, :1]) < log_uniform(x, 1e-4, 1e-2)
    peaks = (torch.rand_like(x[:, :1]) + 1e-4) ** -uniform(x, 0.4, 1.1) * log_uniform(x, 0.03, 1)
    width = either(x, 0.85, log_uniform(x, 0.7, 2.6), uniform(x, 0.4, 0.7))
    points = is_star * peaks * 6 * width.square()
    seen = smoothed(points, width, width * log_normal(x, 0.1))
    seen = (seen + uniform(x, 0, 0.5) * smoothed(points, 2.5 * width)).clamp_min(0)
    behind = x * log_uniform(x, 0.02, 1) + log_uniform(x, 0.01, 1)
    return either(x, share, behind + seen * uniform(x, 0.6, 1, 3), x)


def with_lamps(x: Tensor, share: float) -> Tensor:
    """That share of the scenes gain a lamp, or a sunlit part, up to a thousand times brighter."""
    rows, columns = coordinates(x)
    centre, reach = uniform(x, 0, x.shape[3], 2), log_uniform(x, 1.5, 14, 2)
    down, across = (rows - centre[:, :1]) / reach[:, :1], (columns - centre[:, 1:]) / reach[:, 1:]
    lamp = either(x, 0.5, down.abs().maximum(across.abs()), down.hypot(across)) < 1
    light = either(x, 0.75, lamp * uniform(x, 0.7, 1, 3), half_plane(x) * x)
    light = smoothed(light, either(x, 0.5, 0.0, uniform(x, 0.4, 2))).clamp_min(0)
    return x + light * either(x, share, log_uniform(x, 2, 1000), 0.0)


def photons(x: Tensor) -> Shots:
    """A microscope's or a telescope's detector, from a twentieth of a photon a pixel upwards."""
    low, high = x.amin((2, 3), keepdim=True), x.amax((2, 3), keepdim=True)
    x = (x - low * either(x, 0.5, 1.0, uniform(x))) / high.clamp_min(0.2)
    x = with_stars(x + either(x, 0.6, log_uniform(x, 0.005, 0.3), log_uniform(x, 1e-3, 3)), 0.14)
    x = with_lamps(x, 0.05)
    peak = either(x, 0.7, log_uniform(x, 2, 300), log_uniform(x, 0.2, 5000))  # photons at 1
    peak = peak.maximum(0.04 / x.mean((1, 2, 3), keepdim=True))
    counts = torch.poisson(x * peak)
    # A photomultiplier's pulses differ in height: this is their variance over their squared mean.
    excess = either(x, 0.4, uniform(x, 0.08, 1), 0.0)
    counts = torch.where(excess > 0, gamma(counts / excess.clamp_min(0.01)) * excess, counts)
    read = log_uniform(x, 0.03, 2) * either(x, 0.3, peak.clamp_min(1).sqrt(), peak.clamp(0.3, 3))
    read = either(x, 0.15, 0.0, read)
    per_pixel = (either(x, 0.15, uniform(x, 0.2, 0.7), 0.0) * torch.randn_like(x)).exp()  # sCMOS
    y = (counts + read * (per_pixel * torch.randn_like(x) + _stripes(x))) / peak
    is_filtered, widths = chance(x, 0.35), _widths(x, 1.1)
    passed = rms(smoothed(torch.randn_like(x[:, :1]), *widths))
    after = either(x, 0.5, uniform(x, 0, 0.6), 0.0)  # the share that bypasses the filter
    y, x = (torch.where(is_filtered, smoothed(v, *widths).lerp(v, after), v) for v in (y, x))
    factor = _unevenness(x, 0.1)
    y = x + factor * (y - x)
    variance = (1 + excess) * local_mean(y).clamp_min(0) / peak + (read / peak).square()
    sigma = factor * variance.sqrt() * torch.where(is_filtered, passed + after * (1 - passed), 1.0)
    shots = Shots.of(y, x, sigma).telling(correlated=is_filtered)
    exposure = either(x, 0.8, log_uniform(x, 0.3, 1.5), log_uniform(x, 0.03, 0.3))
    exposure = exposure / (1 + 2 * rms(y - x))
    exposure = torch.where((peak < 200) & chance(x, 0.12), peak / 255, exposure)  # a count a photon
    return shots.both(lambda v: v * exposure)._replace(sigma=shots.sigma * exposure)


def speckle(x: Tensor) -> Shots:
    """Radar's and ultrasound's, and a path tracer's noise with its fireflies."""
    x = with_stars(x ** either(x, 0.5, 2.2, 1.0), 0.06) + log_uniform(x, 0.003, 0.1)
    looks, is_render = log_uniform(x, 1, 80), chance(x, 0.5)
    factor = gamma(looks.expand_as(x)) / looks
    factor = factor.lerp(factor[:, :1].expand_as(x), is_render * uniform(x, 0.6, 2).clamp_max(1))
    read = either(x, 0.4, log_uniform(x, 0.002, 0.1), 0.0) * rms(x) / looks.sqrt()
    y = x * factor + read * torch.randn_like(x)
    sigma = (local_mean(y).square() / looks + read.square()).sqrt()
    struck = is_render & (torch.rand_like(x[:, :1]) < log_uniform(x, 1e-4, 2e-2))
    heights = log_uniform(x, 0.3, 3) * log_uniform(x, 3, 200) ** torch.rand_like(x[:, :1])
    colours = 1 - either(x, 0.5, 0.0, uniform(x)) * torch.rand_like(x)
    return Shots.of(y + struck * heights * colours, x, sigma).telling(given=~is_render)


def impulses(x: Tensor) -> Shots:
    """Salt and pepper, or random values, over Gaussian noise."""
    is_salt = chance(x, 0.55)
    rate = either(x, 0.4, uniform(x, 0.1, 0.5) * (1 + 0.5 * is_salt), log_uniform(x, 0.003, 0.3))
    place, value = torch.rand_like(x), torch.rand_like(x)
    place, value = (either(x, 0.3, v[:, :1], v) for v in (place, value))
    value = torch.where(is_salt, (value < either(x, 0.75, 0.5, uniform(x))).float(), value)
    sigma = log_uniform(x, 0.2, 25) / 255
    return Shots.of(torch.where(place < rate, value, x + sigma * torch.randn_like(x)), x, sigma)


def bilevel(x: Tensor) -> Shots:
    """A scan in black and white, often with specks."""
    grey = luma(x)
    middle = (grey.amin((2, 3), keepdim=True) + grey.amax((2, 3), keepdim=True)) / 2
    ink, is_speckled = grey > middle, chance(x, 0.7)
    flipped = is_speckled & (torch.rand_like(grey) < log_uniform(x, 0.002, 0.08))
    shots = Shots.of((ink ^ flipped).float().expand_as(x), ink.float().expand_as(x))
    return shots.telling(grey=True, noisy=is_speckled)._replace(damaged=is_speckled.float())
