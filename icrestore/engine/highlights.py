"""Lamps, stars and hot pixels as a layer of their own: x = scene + lights, with lights >= 0.

The priors know scenes of about 0 to 1. Whatever is far brighter is fitted apart and subtracted
from the measurement, so that the rest of the frame is restored as if it were not there.
"""

import dataclasses
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from icrestore.engine.operators import fourier_filter, gaussian
from icrestore.engine.padding import fill
from icrestore.engine.problem import Problem

TOP, DEVIATIONS = 1.6, 6  # a light passes TOP by this much noise, so no ordinary picture has one
EXPOSURE_STEP = 6  # how much dimmer each further exposure is
# The noise, as a share of an exposure's range, under which the lights are kept as they are, or
# under a blur are fitted without the prior. The networks were trained on little that is quieter.
WORTH_DENOISING, WORTH_THE_PRIOR = 1.5 / 255, 8 / 255
FIT_STEPS = 60
FLUX_RADIUS = 3  # pixels: holds a star, and lets back a hundredth of the noise in a wide light
FIT_ERROR = 0.03  # the share of the lights' blurred image that the fit may have wrong


def ceiling(problem: Problem) -> float:
    deviation = problem.noise.variance(torch.tensor(1.0)).sqrt()
    return TOP + DEVIATIONS * min(float(deviation), problem.noise_level * 3)


def are_present(problem: Problem) -> bool:
    return bool(problem.y.max() > ceiling(problem))


def _dimmed(problem: Problem) -> Problem:
    factor = 1 / EXPOSURE_STEP
    return dataclasses.replace(
        problem,
        y=problem.y * factor,
        noise=problem.noise.scaled(factor),
        brightness=TOP * 2 * factor,
    )


def grown(region: Tensor, pixels: int) -> Tensor:
    """By so many pixels along each axis of space. Pooling would be far slower on a CPU."""
    for axis, size in enumerate(region.shape[2:], 2):
        before, region = region, region.clone()
        for shift in range(1, min(pixels + 1, size)):
            for source, target in ((0, shift), (shift, 0)):
                moved = before.narrow(axis, source, size - shift)
                region.narrow(axis, target, size - shift).logical_or_(moved)
    return region


def _without_spill(problem: Problem) -> Problem:
    """A missing pixel's first guess is smooth, so beside a lamp it is far too bright. It counts as
    lit only if most of its measured neighbours are."""
    if problem.mask is None or problem.operator.support_radius > 0:
        return problem
    y, known = problem.y, problem.mask.expand_as(problem.y) > 0
    lit, pool = known & (y > ceiling(problem)), getattr(F, f"avg_pool{y.ndim - 2}d")
    bright, measured = (pool(t.to(y.dtype), 3, 1, 1) for t in (lit, known))
    kept = known | (2 * bright > measured)
    return dataclasses.replace(problem, y=y.where(kept, fill(y, known & ~lit)))


def _fitted(problem: Problem, top: float) -> Tensor:
    """Richardson-Lucy steps with momentum, over a background that is filled in from around.

    They keep the lights positive, so they dig no ring in that background.
    """
    a, y = problem.operator, problem.y
    start = a.start(y)
    glare = a.adjoint(a.forward((start - top).clamp_min(0))) * a.scale ** len(a.shape)
    reached = grown((start > top) | (glare > 0.3 * top), 1)
    ground = fill(start, ~reached).minimum(start).clamp_max(top)
    measured, floor = problem.masked(torch.ones_like(y)), problem.noise_level
    seen = (y - a.forward(ground)).clamp_min(0) + floor
    sensitivity = a.adjoint(measured)
    sensitivity = sensitivity.clamp_min(0.05 * sensitivity.max())
    lights = previous = (start - ground + floor) * reached
    for step in range(FIT_STEPS):
        trend = ((lights + 1e-20) / (previous + 1e-20)).clamp(0.5, 2)
        previous, lights = lights, lights * trend ** (step / (step + 5))
        excess = seen / (a.forward(lights).clamp_min(0) + floor) - 1
        if problem.clipped is not None:  # a saturated pixel says only "at least this much"
            excess = excess.where(problem.clipped <= 0, excess.clamp_min(0))
        lights = lights * (1 + a.adjoint(measured * excess.clamp_max(9)) / sensitivity).clamp(0, 4)
    return (ground + lights - top).clamp(torch.zeros_like(lights), lights)


def _with_their_flux(problem: Problem, x: Tensor, lights: Tensor) -> Tensor:
    """The lights in x, each scaled to the flux that was measured. A prior dims a lone star."""
    near = gaussian(x, FLUX_RADIUS)
    missing = problem.masked(problem.unclipped(x) - x) * grown(lights > 0, 1)
    lost, held = (fourier_filter(part, near) for part in (missing, lights))
    return lights * (1 + lost / (held.abs() + 0.01 * TOP)).clamp(0.5, 2)


def separate(problem: Problem, restore: Callable[[Problem], Tensor]) -> tuple[Problem, Tensor]:
    """The problem without its lights, and the lights.

    Lights that are noisy enough to gain by it are taken from a dimmer exposure, which `restore`
    solves. Where they fall, the measurement counts for less: by their noise, and by their error.
    """
    a, problem = problem.operator, _without_spill(problem)
    blurred, dimmed = a.scale > 1 or a.support_radius > 0, _dimmed(problem)
    if dimmed.noise_level >= (WORTH_THE_PRIOR if blurred else WORTH_DENOISING):
        x = restore(dimmed) * EXPOSURE_STEP
        lights = (x - TOP).clamp_min(0)
        lights = lights if blurred else _with_their_flux(problem, x, lights)
    else:
        lights = _fitted(problem, TOP) if blurred else (problem.y - TOP).clamp_min(0)
    if not blurred:
        y = problem.y.where(lights == 0, TOP)
        return dataclasses.replace(problem, y=y.clamp_max(ceiling(problem))), lights
    glare = a.forward(lights).clamp_min(0)
    rest = problem.y - glare
    usual, spoilt = (problem.noise.variance(rest.clamp(0, TOP) + more) for more in (0, glare))
    trust = usual / (spoilt + (FIT_ERROR * glare) ** 2)
    # What is left under a light keeps only as much of its noise as the solver expects.
    rest = fill(rest, trust > 0.5).lerp(rest, trust.sqrt()).clamp_max(ceiling(problem))
    return dataclasses.replace(problem, y=rest).trusting(trust), lights
