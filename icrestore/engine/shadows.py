"""Dim areas beside a large bright one, restored again from a brighter exposure.

The networks are exact to about what 8 bits can show. Where the noise is finer than that, they would
smooth the scene away and leave a lattice.
"""

import dataclasses
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from icrestore.engine.highlights import TOP
from icrestore.engine.problem import Problem

EXPOSURE_STEP, EXPOSURES = 16, 2  # how much brighter each further one is, and how many 16 bits need
DIM = 0.5  # of an exposure's white: its result is taken under this, and fades out at white
QUIET = 0.3 / 255  # the noise of dim parts under which that exposure is worth its time,
CELL, FEWEST = 8, 0.03  # if they fill this share of the picture's cells of so many pixels a side
GLARE_ERROR = 0.005  # the share of the bright parts' image that the last exposure may have wrong
LEAST_TRUST = 0.01  # a measurement with less is left out, as its misfit would pass for lost light


def _brighter(problem: Problem) -> Problem | None:
    """The next exposure, if enough of the picture needs it."""
    if min(problem.y.shape[2:]) < CELL:
        return None
    cells = EXPOSURE_STEP * F.avg_pool2d(problem.y, CELL).amax(1).flatten()
    if problem.mask is not None:
        cells = cells[F.avg_pool2d(problem.mask, CELL).mean(1).flatten() > 0.5]
    noise, dim = problem.noise.scaled(EXPOSURE_STEP), cells[cells < DIM]
    if int((noise.variance(dim).sqrt() < EXPOSURE_STEP * QUIET).sum()) <= FEWEST * len(cells):
        return None
    y, brightness = problem.y * EXPOSURE_STEP, max(float(dim.mean()), 0.0)
    return dataclasses.replace(problem, y=y, noise=noise, brightness=brightness)


def _without_lights(problem: Problem, x: Tensor) -> Problem:
    """As if the scene ended at TOP. Where the rest of x falls, the measurement counts for less."""
    a, lights = problem.operator, (x - TOP).clamp_min(0)
    if a.scale == 1 and not a.support_radius:
        return dataclasses.replace(problem, y=problem.y.clamp_max(TOP))
    if problem.mask is not None:  # the solver may have spread light over what was not measured
        lights = lights * (a.start(problem.y.maximum(2 * problem.mask)) > 1)
    glare = a.forward(lights).clamp_min(0)
    y = (problem.y - problem.masked(glare)).clamp(-DIM, TOP)
    variance = problem.noise.variance
    trust = variance(y) / (variance(y + glare) + (GLARE_ERROR * glare) ** 2)
    mask = problem.masked((trust > LEAST_TRUST).to(y.dtype))
    trust = trust if problem.trust is None else trust * problem.trust
    return dataclasses.replace(problem, y=y, mask=mask, trust=trust)


def mended(
    problem: Problem, x: Tensor, restore: Callable[[Problem], Tensor], left: int = EXPOSURES
) -> Tensor:
    """The solution x, with its shadows from further exposures, which `restore` solves."""
    a = problem.operator
    if not left or a.in_light()[1] or (brighter := _brighter(problem)) is None:
        return x
    first = x * EXPOSURE_STEP
    rest = _without_lights(brighter, first)
    again = mended(rest, restore(rest), restore, left - 1)
    near = F.max_pool2d(torch.maximum(first, a.start(brighter.y)).amax(1, True), 3, 1, 1)
    return x.lerp(again / EXPOSURE_STEP, ((1 - near) / (1 - DIM)).clamp(0, 1))
