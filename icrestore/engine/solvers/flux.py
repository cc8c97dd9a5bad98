"""Gives a solution back the light that it lost. A prior may move light, but not remove it.

Each function takes x, its prediction z = A x, and the masked misfit y - z.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from icrestore.engine.operators import fourier_filter, gaussian
from icrestore.engine.problem import Problem
from icrestore.engine.solvers.volume import seen_by_prior

RADIUS = 24  # pixels: wide enough that the noise in a local mean does not show
LOST_SHARE = 0.15  # of an object's light: what a prior is expected to lose or add
# These were chosen on the training's simulated stacks. Radii are in voxels, along z and across.
OBJECT_RADIUS, BACKGROUND_RADII, LAYER_RADII = 3, (12, 12), (3, 8)
BINNING = 4  # across, before such wide means
MARGIN_EVIDENCE = 100  # of chi squared: with less, the margin keeps most of its light
LAYER_POWER = 3  # times the noise's, from which a layer of background is believed


def of_picture(problem: Problem, x: Tensor, z: Tensor, misfit: Tensor) -> Tensor:
    smooth = gaussian(misfit, RADIUS)
    lost = fourier_filter(misfit, smooth)
    if problem.mask is not None:
        lost = lost / fourier_filter(problem.mask, smooth).clamp_min(0.2)
    return x + problem.operator.start(lost)


def _wide_mean(problem: Problem, values: Tensor, radii: tuple[float, float]) -> Tensor:
    """A Gaussian mean of the measured voxels around each."""
    mask = problem.masked(torch.ones_like(values))
    total, share = (
        F.avg_pool2d(t[0], BINNING, ceil_mode=True)[None] for t in (values * mask, mask)
    )
    smooth = gaussian(total[..., :1, :1], radii[0]) * gaussian(total[:, :, 0], radii[1] / BINNING)
    mean = fourier_filter(total, smooth) / fourier_filter(share, smooth).clamp_min(1e-3)
    return F.interpolate(mean[0], values.shape[3:], mode="bilinear")[None]


def _margin_dimmed(
    problem: Problem, x: Tensor, misfit: Tensor, weight: Tensor
) -> tuple[Tensor, Tensor]:
    """No prior reaches the unmeasured margin, so it takes up any faint background that the prior
    has flattened. It keeps the share of its light that a smooth background does not explain."""
    outside = x - problem.levels[0]
    outside[seen_by_prior(problem)] = 0
    stray = problem.masked(problem.operator.forward(outside))
    own, left = (t - _wide_mean(problem, t, LAYER_RADII) for t in (stray, misfit))
    share = (-(weight * own * left).sum() / ((weight * own**2).sum() + MARGIN_EVIDENCE)).clamp(0, 1)
    return x - share * outside, misfit + share * stray


def _background(problem: Problem, misfit: Tensor, weight: Tensor) -> Tensor:
    """The misfit's widest part; and thinner layers, such as a glowing medium's, if they show."""
    wide = _wide_mean(problem, misfit, BACKGROUND_RADII)
    layers = _wide_mean(problem, misfit - problem.operator.forward(wide), LAYER_RADII)
    voxels = (4 * math.pi) ** 1.5 * LAYER_RADII[0] * LAYER_RADII[1] ** 2
    power = voxels * (weight * layers**2).sum() / (weight > 0).sum().clamp_min(1)
    return wide + layers * (1 - LAYER_POWER / power).clamp_min(0)


def of_volume(problem: Problem, x: Tensor, z: Tensor, misfit: Tensor) -> Tensor:
    """Each object is scaled by the factor that explains the measurement best, and what is left goes
    to the background. Spreading a bead's lost light evenly would not give it back to the bead."""
    a = problem.operator
    weight = problem.weighted(1 / (problem.noise.variance(z) * problem.noise_scale**2))
    weight = weight.expand_as(x)
    if problem.mask is not None:
        x, misfit = _margin_dimmed(problem, x, misfit, weight)
    light, near = (x - problem.levels[0]).relu(), gaussian(x, OBJECT_RADIUS)
    slope, curvature = (
        fourier_filter(light * a.adjoint(weight * t), near)
        for t in (misfit - _wide_mean(problem, misfit, LAYER_RADII), a.forward(light))
    )
    voxels = (2 * math.pi * OBJECT_RADIUS**2) ** 1.5
    change = light * (slope / (curvature.relu() + LOST_SHARE**-2 / voxels)).clamp(-0.5, 1)
    del light, slope, curvature
    rest = _background(problem, misfit - a.forward(change), weight)
    return (x + change + rest).clamp_min(problem.least)
