"""`fast` for what lies behind the stars. Galaxies have cusps and span decades, which the prior for
photographs flattens and rings around. So the volumes' network serves, with weights of its own."""

import dataclasses

import torch.nn.functional as F
from torch import Tensor

from icrestore.engine.levels import levels
from icrestore.engine.operators import blur_operator
from icrestore.engine.problem import Problem
from icrestore.engine.solvers.volume import QUIETEST_LEVEL
from icrestore.engine.stars.points import Camera


def in_band(problem: Problem, camera: Camera) -> float:
    """The noise's power where the PSF has its own, as a multiple of the model's variance."""
    if problem.noise_spectrum is None:
        return 1.0
    power = camera.h_dft.abs().square()
    return float((problem.noise_spectrum[0, 0] * power).sum() / power.sum())


def as_volume(problem: Problem) -> tuple[Problem, float]:
    """A grey problem as a volume one plane deep, and the factor by which it was brightened."""
    camera, factor = (
        Camera(problem.operator, problem.y),
        max(QUIETEST_LEVEL / problem.noise_level, 1),
    )
    kernel = camera.response.roll([n // 2 for n in camera.grid], (0, 1))

    def deep(plane: Tensor | None) -> Tensor | None:
        return None if plane is None else plane[:, :, None]

    y, noise = problem.y[:, :, None] * factor, problem.noise.scaled(factor)
    seen = y if problem.mask is None else y.where(problem.mask[:, :, None] > 0, float("nan"))
    floor, _, top = levels(seen[0, 0].cpu().numpy())
    wide, narrow = (F.avg_pool2d(y[0], side, ceil_mode=True).min() for side in (4, 2))
    lane = narrow + 2 * noise.variance(narrow).sqrt()  # pure noise stays above the wide means
    darkest = min(float(wide), float(lane), floor)
    # One level for the noise, since a few bright galaxies should not set it.
    volume = Problem(y, blur_operator(kernel[None], y.shape[2:]), noise, floor, deep(problem.mask))
    strength = float(problem.y.new_ones(()).mul(problem.noise_scale).max())
    return dataclasses.replace(
        volume,
        clipped=deep(problem.clipped),
        noise_scale=strength * in_band(problem, camera) ** 0.5,
        trust=deep(problem.trust),
        levels=(floor, top),
        least=darkest - 0.1 * (floor - darkest) - 0.5 * volume.noise_level,
    ), factor
