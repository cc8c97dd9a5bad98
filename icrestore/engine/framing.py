"""Poses a real frame as a circular problem: the scene beyond it becomes unmeasured pixels."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from icrestore.engine.grain import Grain
from icrestore.engine.noise import Noise
from icrestore.engine.operators import Blur
from icrestore.engine.problem import Problem

Window = tuple[slice, slice, slice, slice]


def reach(kernel: Tensor) -> tuple[int, int]:
    """How far down and across the kernel goes, ignoring a faint 1/2000 of it."""

    def along(mass: Tensor) -> int:
        distance = (torch.arange(len(mass)) - len(mass) // 2).abs()
        beyond = torch.bincount(distance, mass).flip(0).cumsum(0)
        return int((beyond > 5e-4).sum()) - 1

    weights = kernel.abs().cpu()
    return along(weights.sum(1)), along(weights.sum(0))


def fast_size(least: int) -> int:
    """The next multiple of 8 with no prime factor over 7. FFTs of other sizes can be 7x slower."""
    size = least + -least % 8
    while (2 * 3 * 5 * 7) ** 20 % size:
        size += 8
    return size


def fill(y: Tensor, known: Tensor) -> Tensor:
    """A smooth first guess at the missing pixels, from ever coarser averages of the rest."""
    y = y.where(known, 0)
    if max(y.shape[-2:]) == 1:
        return y
    share, total = (F.avg_pool2d(t, 2, ceil_mode=True) for t in (known.to(y.dtype), y))
    coarse = fill(total / share.clamp_min(1e-6), share > 0)
    return y.where(known, F.interpolate(coarse, y.shape[-2:], mode="bilinear"))


def pose(
    y: Tensor,
    kernel: Tensor,
    noise: Noise,
    brightness: float,
    *,
    scale: int = 1,
    circular: bool = False,
    clipped: Tensor | None = None,
    spread: Tensor | float = 1.0,
    grain: Grain | None = None,
) -> tuple[Problem, Window]:
    """The problem, and where the frame lies in its solution. Non-finite pixels are missing."""
    (h, w), seen, top, left = y.shape[-2:], None, 0, 0
    if not (known := y.isfinite()).all():
        y, seen = fill(y, known), known.to(y.dtype)
    if not circular:
        down, across = (math.ceil(r / scale) for r in reach(kernel))
        rows, columns = fast_size(h + 2 * down) - h, fast_size(w + 2 * across) - w
        top, left = down, across
        pads = (left, columns - left, top, rows - top)
        mirror = not (down or across or seen is not None) and rows < h and columns < w
        if not mirror:  # without blur, mirrored pixels do no harm and save solving for a mask
            seen = F.pad(torch.ones_like(y[:, :1]) if seen is None else seen, pads)
        y = F.pad(y, pads, "reflect" if mirror else "replicate")
        clipped = (
            None if clipped is None else F.pad(clipped, pads, "reflect" if mirror else "constant")
        )
    blur = Blur(kernel.to(y), (y.shape[-2] * scale, y.shape[-1] * scale), scale)
    spectrum = None if grain is None else grain.spectrum(y)
    frame = (slice(top * scale, (top + h) * scale), slice(left * scale, (left + w) * scale))
    problem = Problem(y, blur, noise, brightness, seen, clipped, spread, spectrum)
    return problem, (slice(None), slice(None), *frame)
