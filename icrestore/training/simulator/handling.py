"""What befalls a picture besides its noise: storage, editing, faults, and what its owner says."""

import torch
import torch.nn.functional as F
from torch import Tensor

from icrestore.fast.hints import local_mean
from icrestore.training.simulator.draws import (
    chance,
    coordinates,
    either,
    field,
    half_plane,
    log_uniform,
    luma,
    rms,
    smoothed,
    uniform,
)
from icrestore.training.simulator.shots import Shots
from icrestore.training.simulator.stock import framed


def one_channel(shots: Shots) -> Shots:
    def green(v: Tensor) -> Tensor:
        return v[:, 1:2].expand_as(v)

    return shots.both(green)._replace(sigma=green(shots.sigma)).telling(grey=True)


def desaturated(shots: Shots) -> Shots:
    return shots.both(lambda v: luma(v).expand_as(v)).telling(grey=True, given=False)


def tinted(shots: Shots) -> Shots:
    """A monochrome print that was toned, so that its channels share one picture and one noise."""
    x = shots.x
    low, high = uniform(x, 0, 0.15, 3) * chance(x, 0.5), uniform(x, 0.5, 1, 3)
    power = either(x, 0.5, 1.0, log_uniform(x, 0.75, 1.3, 3))
    toned = shots.both(lambda v: low + (high - low) * v[:, 1:2].clamp(0, 1) ** power)
    return toned.telling(grey=False, given=False)


def enlarged(shots: Shots) -> Shots:
    x = shots.x
    zoom = either(x, 0.4, uniform(x, 1.5, 4.5).round(), log_uniform(x, 1.1, 4.5))
    mode = "bicubic" if torch.rand(()) < 0.75 else "bilinear"
    y, x = framed(torch.cat([shots.y, x], 1), zoom, zoom < 0, mode).chunk(2, 1)
    return shots._replace(y=y, x=x).telling(given=False)


def clipped(shots: Shots) -> Shots:
    """At black, and perhaps at white."""
    x = shots.x
    limits = torch.cat([0 * uniform(x), either(x, 0.6, 1.0, torch.inf)], 1)
    return shots.both(lambda v: v.clamp(limits[:, :1], limits[:, 1:]))._replace(limits=limits)


def in_eight_bits(shots: Shots) -> Shots:
    """Rounding alone is no damage: a clean picture is its own truth."""
    y = (255 * shots.y.clamp(0, 1)).round() / 255
    x = torch.where(shots.damaged > 0, shots.x.clamp(0, 1), y)
    limits = torch.cat([0 * shots.damaged, 0 * shots.damaged + 1], 1)
    return shots._replace(y=y, x=x, limits=limits).telling(eight_bit=True)


def in_counts(shots: Shots) -> Shots:
    """Rounded to steps that are not much finer than the noise."""
    step = rms(shots.y - shots.x) * log_uniform(shots.x, 0.1, 1.5)
    return shots._replace(y=(shots.y / step).round() * step)


def with_stuck_pixels(shots: Shots) -> Shots:
    y = shots.y
    place = torch.rand_like(y)
    struck = torch.where(shots.fact("grey") | chance(y, 0.5), place[:, :1], place)
    heights = rms(y - shots.x) * 8 * log_uniform(y, 2, 300) ** torch.rand_like(y[:, :1])
    value = torch.where(torch.rand_like(y[:, :1]) < either(y, 0.4, 0.4, 0.0), 0, y + heights)
    return shots._replace(y=torch.where(struck < log_uniform(y, 5e-5, 4e-3), value, y))


def with_dead_line(shots: Shots) -> Shots:
    """A whole row or column, seldom two, at one value."""
    y = shots.y
    index = either(y, 0.5, *torch.broadcast_tensors(*coordinates(y)))
    offset = index - uniform(y, 2, y.shape[3] - 4).floor()
    value = either(y, 0.6, 0.0, y.amax((1, 2, 3), keepdim=True) * uniform(y, 0.8, 2))
    return shots._replace(y=torch.where((offset == 0) | (offset == chance(y, 0.15)), value, y))


def with_overlay(shots: Shots) -> Shots:
    """A scale bar, a box or a blank margin, which was drawn after the noise."""
    x, side = shots.x, shots.x.shape[3]
    rows, columns = torch.broadcast_tensors(*coordinates(x))
    upright = chance(x, 0.25)
    along, across = torch.where(upright, rows, columns), torch.where(upright, columns, rows)
    start, top = uniform(x, 4, side / 2), uniform(x, 0, side - 4).floor()
    bar = (along > start) & (along < start + uniform(x, 10, side))
    bar = bar & (across >= top) & (across < top + log_uniform(x, 1, 16).floor())
    covered = either(x, 0.6, bar, half_plane(x))
    value = either(x, 0.5, 1.0, either(x, 0.7, 0.0, uniform(x)))
    return shots.both(lambda v: torch.where(covered, value, v))


def with_spots_kept(shots: Shots) -> Shots:
    """The user says that points of light, however sharp, belong to the scene."""
    x = shots.x
    is_point = torch.rand_like(x[:, :1]) < log_uniform(x, 5e-5, 1e-2) * chance(x, 0.6)
    heights = (rms(shots.y - x) + 0.005) * 2 * log_uniform(x, 3, 300) ** torch.rand_like(x[:, :1])
    points = smoothed(is_point * heights, either(x, 0.5, 0.0, uniform(x, 0.3, 0.7)))
    return shots.both(lambda v: v + points).telling(spots=True)


def measured(shots: Shots) -> Shots:
    """Its error was measured, over the frame or locally, whatever kind of error it is."""
    squares = (shots.y - shots.x).square().mean(1, keepdim=True)
    sigma = smoothed(squares, either(squares, 0.5, 6.0, 200.0)).clamp_min(0).sqrt()
    told = shots.telling(given=shots.damaged, correlated=True)
    return told._replace(sigma=sigma.expand_as(shots.x))


def misstated(shots: Shots) -> Shots:
    """The user gives too little noise, or too much, and is obeyed. Noise beyond what is stated
    stays in the truth. Noise that is stated but absent costs it what a Wiener filter would."""
    y, x, given = shots.y, shots.x, shots.fact("given")
    factor = torch.where(given, log_uniform(x, 0.25, 4), 1.0)
    excess = (factor.square() - 1).clamp_min(0) * shots.sigma.square()
    truth, rest = torch.zeros_like(x), x
    for width, passed in ((0.8, 0.6), (1.5, 0.04), (3.0, 0.01)):  # of white noise's variance
        coarser = smoothed(rest, width)
        power = local_mean((rest - coarser).square().mean(1, keepdim=True)) + 1e-12
        truth, rest = truth + (rest - coarser) * power / (power + 0.5 * passed * excess), coarser
    truth = truth + rest + (1 - factor.square()).clamp_min(0) * (y - x)
    return shots._replace(x=truth, sigma=shots.sigma * factor)


def as_told(shots: Shots, given: float) -> Shots:
    """Without the facts that the user or the file does not tell."""
    y = shots.y
    is_given = shots.fact("given") & chance(y, given)
    return shots.telling(
        given=is_given,
        noisy=is_given | (shots.fact("noisy") & chance(y, 0.12)),
        correlated=is_given & shots.fact("correlated") & chance(y, 0.85),
    )


def masks(shots: Shots) -> tuple[Tensor, Tensor]:
    """Which pixels were measured, and which are scored. A picture is padded below and to its right,
    by much if it is small, and may have lone pixels, lines or areas missing."""
    x = shots.x
    side, (rows, columns) = x.shape[3], coordinates(x)
    trimmed = side - either(x, 0.3, uniform(x, 0, 16, 2), 0.0)
    small = log_uniform(x, 12, side) * either(
        x, 0.8, uniform(x, 0.8, 1.3, 2), uniform(x, 0.05, 2, 2)
    )
    extent = torch.where(uniform(x) < 0.25 - 0.2 * shots.damaged, small, trimmed)  # most are clean
    inside = (rows < extent[:, :1]) & (columns < extent[:, 1:])
    holes = either(x, 0.015, field(x, 6) > 1, False)
    lone = torch.rand_like(x[:, :1]) < either(x, 0.04, log_uniform(x, 1e-3, 0.5), 0.0)
    lines = torch.rand_like(x[:, :1, :1]) < either(x, 0.02, 0.02, 0.0)
    known = (inside & ~(holes | lone | either(x, 0.5, lines, lines.mT))).float()
    return known, inside * F.max_pool2d(known, 5, 1, 2)
