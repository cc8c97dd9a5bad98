"""Cameras and phones: a scene goes back to the sensor, and is developed with and without noise."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from icrestore.training.simulator.draws import (
    chance,
    coordinates,
    either,
    log_normal,
    log_uniform,
    luma,
    mixed,
    rms,
    smoothed,
    uniform,
)
from icrestore.training.simulator.shots import Shots

OCTAVES = (0.7, 1.5, 3.0)  # the widths of the Gaussians that split noise into bands


def _sites(x: Tensor) -> Tensor:
    """1 where a Bayer mosaic, in any phase, measures each colour."""
    rows, columns = ((index + chance(x, 0.5)) % 2 for index in coordinates(x))
    return torch.cat([rows + columns == colour for colour in range(3)], 1).float()


def _neighbours(plane: Tensor, step: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The pixels so far above, below, to the left and to the right."""
    padded, inner = F.pad(plane, (step,) * 4, "reflect"), slice(step, -step)
    before, after = slice(None, -2 * step), slice(2 * step, None)
    return (
        padded[..., before, inner],
        padded[..., after, inner],
        padded[..., inner, before],
        padded[..., inner, after],
    )


def _demosaicker(x: Tensor, sites: Tensor) -> Callable[[Tensor], Tensor]:
    """Anything from bilinear interpolation, through linear filters corrected by the gradient, to
    interpolation along edges (Hamilton and Adams)."""
    corrected = either(x, 0.25, 0.0, uniform(x, 0.5, 1.5).clamp_max(1))
    directed = either(x, 0.5, 0.0, log_uniform(x, 1, 20))
    coupled = either(x, 0.1, 0.0, uniform(x, 0.6, 1.5).clamp_max(1))

    def demosaic(raw: Tensor) -> Tensor:
        up, down, left, right = _neighbours(raw, 1)
        far = _neighbours(raw, 2)
        bend_down, bend_across = 2 * raw - far[0] - far[1], 2 * raw - far[2] - far[3]
        vertical = (up + down) / 2 + corrected * bend_down / 4
        horizontal = (left + right) / 2 + corrected * bend_across / 4
        steep = ((up - down).abs() + corrected * bend_down.abs() + 1e-6).log()
        steep = steep - ((left - right).abs() + corrected * bend_across.abs() + 1e-6).log()
        green = vertical.lerp(horizontal, (directed * steep).sigmoid()).lerp(raw, sites[:, 1:2])
        others = (raw - coupled * green) * sites[:, ::2]
        others = others + sum(_neighbours(others, 1)[:2]) / 2
        others = others + sum(_neighbours(others, 1)[2:]) / 2 + coupled * green
        return torch.cat([others[:, :1], green, others[:, 1:]], 1)

    return demosaic


def _exposed(x: Tensor) -> Tensor:
    """Often dark or of low contrast, as the pictures that need denoising are."""
    mean = x.mean((2, 3), keepdim=True)
    x = mean + (x - mean) * either(x, 0.35, log_uniform(x, 0.15, 1), 1.0)
    return x * either(x, 0.55, log_uniform(x, 0.15, 1), 1.0)


def _developed(x: Tensor, shot: Tensor) -> tuple[Tensor, Tensor]:
    """With and without noise. `shot` is the variance of photon noise at the sensor's white."""
    sites, power = _sites(x), uniform(x, 1.9, 2.4)
    identity = torch.eye(3, device=x.device)
    # The colour matrix undoes the overlap of the sensor's filters, most of all with green's.
    overlap = torch.rand(len(x), 3, 3, device=x.device) * 0.3 + 0.05 + 0.35 * identity[1]
    overlap = identity + overlap * (1 - identity) * uniform(x, 0.1, 1.3)[:, 0]
    overlap = overlap / overlap.sum(2, keepdim=True)
    matrix = torch.linalg.inv_ex(overlap)[0]
    balance = 1 + uniform(x, 0.1, 1.6, 3) * (1 - identity[1].view(1, 3, 1, 1))
    gains = (balance * sites).sum(1, keepdim=True)
    raw = (mixed(x**power, overlap) * sites).sum(1, keepdim=True) / gains
    # Read noise rises with the gain, along the line that Brooks et al. (2019) fitted.
    read = (2.18 * shot.log() + 1.2).exp().sqrt() * log_normal(x, 0.6) * 0.8
    raw = raw + read * either(x, 0.4, uniform(x, 0, 0.3), 0.0)  # dark current
    unit = torch.randn_like(raw)
    tailed = (either(x, 0.4, uniform(x, 0, 0.45), 0.0) * torch.randn_like(raw)).exp()
    banding = either(x, 0.2, uniform(x, 0, 0.25), 0.0) * torch.randn_like(raw[..., :1])
    error = torch.poisson(raw / shot) * shot - raw
    error = error + read * (unit * tailed + either(x, 0.5, banding, banding.mT))
    error = error + either(x, 0.3, uniform(x, 0, 0.15), 0.0) * sum(_neighbours(error, 2))
    darkest = either(x, 0.7, 0.0, -1.0)  # most cameras clip at black before they demosaic
    demosaic, contrast = _demosaicker(x, sites), either(x, 0.3, 1.0, uniform(x))
    toe, ceiling = either(x, 0.5, 1e3, uniform(x, 4.5, 20)), either(x, 0.5, 1.0, gains)

    def develop(values: Tensor) -> Tensor:
        rgb = mixed(demosaic((values.maximum(darkest) * gains).minimum(ceiling)), matrix)
        rgb = rgb.clamp(0, 1)
        shown = (rgb ** (1 / power)).minimum(rgb * toe)
        return shown.lerp(shown.square() * (3 - 2 * shown), contrast)

    return develop(raw + error), develop(raw)


def plain(x: Tensor) -> Shots:
    """Up to the highest ISO, with at most the chroma smoothed and the luma sharpened."""
    y, x = _developed(_exposed(x), log_uniform(x, 2e-4, 4e-2))
    chroma_width = either(x, 0.25, uniform(x, 0.6, 3), 0.0)
    sharpening, width = either(x, 0.25, uniform(x, 0.2, 1.5), 0.0), uniform(x, 0.7, 1.6)

    def finished(v: Tensor) -> Tensor:
        grey = luma(v)
        return grey + sharpening * (grey - smoothed(grey, width)) + smoothed(v - grey, chroma_width)

    return Shots.of(finished(y), finished(x).clamp(0, 1))


def _reduced(error: Tensor, kept: Tensor, gain: Tensor) -> Tensor:
    """What noise reduction leaves: less of the finest octaves, but where it `kept` detail."""
    total = torch.zeros_like(error)
    for width in OCTAVES:
        coarser = smoothed(error, width)
        total += (error - coarser) * (gain + (1 - gain) * kept)
        error, gain = coarser, (gain * uniform(error, 1, 2.5)).clamp_max(1)
    return total + error * uniform(error, 0.7, 1.4)


def noise_reduced(x: Tensor) -> Shots:
    """After the camera's own noise reduction, which spares edges. The truth is the mean of many."""
    y, x = _developed(either(x, 0.5, _exposed(x), x), log_uniform(x, 1e-4, 5e-3))
    sigma, light = log_uniform(x, 1.5, 16) / 255, luma(x)
    error = (y - x) * sigma / rms(y - x)
    grey = luma(error)
    up, down, left, right = _neighbours(smoothed(light + grey, 1.0), 1)
    slope = ((up - down).square() + (left - right).square()) / 4
    edge = slope / (sigma * log_uniform(x, 0.3, 2)).square()
    kept = smoothed(edge / (1 + edge), 0.8)
    chroma = _reduced(error - grey, kept * uniform(x), log_uniform(x, 0.03, 1))
    grey = _reduced(grey, kept, either(x, 0.8, log_uniform(x, 0.1, 1), 1.0))
    error = grey + chroma * log_uniform(x, 0.25, 1.3) * rms(grey) / rms(chroma)
    sharp = light + uniform(x) * (light - smoothed(light, uniform(x, 0.7, 2)))
    x = (sharp + smoothed(x - light, uniform(x, 0.5, 1.2))).clamp(0, 1)
    return Shots.of(x + error * sigma / rms(error), x)
