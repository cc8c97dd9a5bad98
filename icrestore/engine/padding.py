"""Pads a real frame into a periodic problem: the scene beyond it becomes unmeasured pixels."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from icrestore.engine.noise import Noise
from icrestore.engine.noise.correlation import DECAY, NoiseCorrelation
from icrestore.engine.operators import blur_operator
from icrestore.engine.operators.convolution import support_radius
from icrestore.engine.operators.fourier import fast_size
from icrestore.engine.problem import Problem

Window = tuple[Any, ...]  # an index into a (batch, channel, *space) tensor


def shared_margins(kernel: Tensor) -> list[int]:
    """Margins for a volume, where every voxel is dear: just enough that no light wraps from one
    side of the frame to the other. The light from beyond both sides then comes from one strip."""
    return [max(math.ceil(radius / 2), min(radius, 4)) for radius in support_radius(kernel)]


def fill(y: Tensor, known: Tensor) -> Tensor:
    """A smooth first guess at the missing pixels, from ever coarser averages of the rest."""
    y, shape = y.where(known, 0), y.shape[2:]
    if max(shape) == 1:
        return y
    pool, halves = getattr(F, f"avg_pool{len(shape)}d"), [min(n, 2) for n in shape]
    share, total = (pool(t, halves, ceil_mode=True) for t in (known.to(y.dtype), y))
    coarse = fill(total / share.clamp_min(1e-6), share > 0)
    mode = ("linear", "bilinear", "trilinear")[len(shape) - 1]
    return y.where(known, F.interpolate(coarse, shape, mode=mode))


def pad(
    y: Tensor,
    kernel: Tensor,
    noise: Noise,
    brightness: float,
    *,
    scale: int = 1,
    circular: bool = False,
    clipped: Tensor | None = None,
    noise_scale: Tensor | float = 1.0,
    correlation: NoiseCorrelation | None = None,
    decay: float = DECAY,
    margins: Sequence[int] | None = None,
) -> tuple[Problem, Window]:
    """The problem, and where the frame lies in its solution. Non-finite pixels are missing.

    `margins` are the least to add on both sides of each axis; by default, the kernel's radius.
    """
    shape, mask = y.shape[2:], None
    if not (known := y.isfinite()).all():
        y, mask = fill(y, known), known.to(y.dtype)
    if circular:
        margins = [0] * kernel.ndim
    else:
        margins = margins or [math.ceil(r / scale) for r in support_radius(kernel)]
        sides = [(m, fast_size(n + 2 * m) - n - m) for n, m in zip(shape, margins, strict=True)]
        pads = [width for side in reversed(sides) for width in side]
        fits = all(sum(side) < n for side, n in zip(sides, shape, strict=True))
        mirror = fits and not any(margins) and mask is None
        if not mirror:  # without blur, mirrored pixels do no harm and save solving for a mask
            mask = F.pad(torch.ones_like(y[:, :1]) if mask is None else mask, pads)
        y = F.pad(y, pads, "reflect" if mirror else "replicate")
        if clipped is not None:
            clipped = F.pad(clipped, pads, "reflect" if mirror else "constant")
    a = blur_operator(kernel.to(y), tuple(n * scale for n in y.shape[2:]), scale)
    spectrum = None if correlation is None else correlation.spectrum(y, decay)
    frame = (slice(m * scale, (m + n) * scale) for n, m in zip(shape, margins, strict=True))
    return Problem(y, a, noise, brightness, mask, clipped, noise_scale, spectrum), (..., *frame)
