"""Gives a solution back the light that it lost. A prior may move light, but not remove it.

Each function takes x, its prediction z = A x, and the masked misfit y - z.
"""

import math

from torch import Tensor

from icrestore.engine.operators import fourier_filter, gaussian
from icrestore.engine.problem import Problem

RADIUS = 24  # pixels: wide enough that the noise in a local mean does not show
OBJECT_RADIUS, BACKGROUND_RADIUS = 3, 12  # voxels
LOST_SHARE = 0.15  # of an object's light: what a prior is expected to lose or add


def _local_mean(problem: Problem, misfit: Tensor, radius: float) -> Tensor:
    smooth = gaussian(misfit, radius)
    lost = fourier_filter(misfit, smooth)
    if problem.mask is not None:
        lost = lost / fourier_filter(problem.mask, smooth).clamp_min(0.2)
    return lost


def of_picture(problem: Problem, x: Tensor, z: Tensor, misfit: Tensor) -> Tensor:
    return x + problem.operator.start(_local_mean(problem, misfit, RADIUS))


def of_volume(problem: Problem, x: Tensor, z: Tensor, misfit: Tensor) -> Tensor:
    """Each object is scaled by the factor that explains the measurement best, and what is left goes
    to the background. Spreading a bead's lost light evenly would not give it back to the bead."""
    a, light = problem.operator, (x - problem.levels[0]).relu()
    weight = problem.weighted(1 / (problem.noise.variance(z) * problem.noise_scale**2))
    near, image = gaussian(x, OBJECT_RADIUS), a.forward(light)
    slope, curvature = (
        fourier_filter(light * a.adjoint(weight * t), near) for t in (misfit, image)
    )
    voxels = (2 * math.pi * OBJECT_RADIUS**2) ** 1.5
    change = light * (slope / (curvature.relu() + LOST_SHARE**-2 / voxels)).clamp(-0.5, 1)
    rest = _local_mean(problem, misfit - problem.masked(a.forward(change)), BACKGROUND_RADIUS)
    return (x + change + rest).clamp_min(problem.least)
