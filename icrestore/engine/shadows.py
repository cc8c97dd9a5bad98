"""Dim areas beside a large bright one, restored again from a brighter exposure.

The networks are exact to about what 8 bits can show. Where the noise is finer than that, they would
smooth the scene away and leave a lattice.
"""

import dataclasses
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from icrestore.engine.highlights import TOP, grown
from icrestore.engine.problem import Problem
from icrestore.engine.solvers import flux

EXPOSURE_STEP, EXPOSURES = 16, 2  # how much brighter each further one is, and how many 16 bits need
DIM = 0.5  # of an exposure's white: its result is taken under this, and fades out at white
QUIET = 0.3 / 255  # the noise of dim parts under which that exposure is worth its time,
CELL, FEWEST = 8, 0.03  # if they fill this share of the picture's cells of so many pixels a side
GLARE_ERROR = 0.005  # the share of the bright parts' image that the last exposure may have wrong
EDGE = 3  # pixels round the bright parts, which their errors reach
LEAST_TRUST = 0.01  # a measurement with less is left out, as its misfit would pass for lost light


def _floor(problem: Problem, x: Tensor) -> Tensor:
    """Each channel's pedestal: the level that neither the measurement nor the scene goes under.
    Its undershoot beside a bright edge, or where nothing was measured, does not count."""
    y = problem.y if problem.mask is None else problem.y.where(problem.mask > 0, problem.y.max())
    least = y.amin((2, 3), True)
    lit = grown(problem.operator.start(y - least) * EXPOSURE_STEP > DIM, EDGE)
    least = least.minimum(x.masked_fill(lit, torch.inf).amin((2, 3), True))
    return least.clamp_min(0) * (not problem.noise.multiplicative)


def _brighter(problem: Problem, floor: Tensor) -> Problem | None:
    """The next exposure of what is above the floor, if enough of the picture needs it."""
    if min(problem.y.shape[2:]) < CELL:
        return None
    y = (problem.y - floor) * EXPOSURE_STEP
    cells = F.avg_pool2d(y, CELL).amax(1).flatten()
    if problem.mask is not None:
        cells = cells[F.avg_pool2d(problem.mask, CELL).mean(1).flatten() > 0.5]
    noise, dim = problem.noise.above(float(floor.min())).scaled(EXPOSURE_STEP), cells[cells < DIM]
    if int((noise.variance(dim).sqrt() < EXPOSURE_STEP * QUIET).sum()) <= FEWEST * len(cells):
        return None
    if (higher := EXPOSURE_STEP * (floor - floor.min())).any() and not noise.uniform:
        problem = problem.trusting(noise.variance(y) / noise.variance(y + higher))
    return dataclasses.replace(problem, y=y, noise=noise, brightness=max(float(dim.mean()), 0.0))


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
    return dataclasses.replace(problem, y=y, mask=mask).trusting(trust)


def _with_flux(problem: Problem, x: Tensor, dim: Tensor) -> Tensor:
    """With the light that x has lost in the `dim` measurements. A bright edge's misfit, spread
    round it, would be a halo or a moat."""
    problem = dataclasses.replace(problem, mask=problem.masked(dim.to(x.dtype)))
    z = problem.operator.forward(x)
    return flux.of_picture(problem, x, z, problem.masked(problem.unclipped(z) - z))


def mended(
    problem: Problem, x: Tensor, restore: Callable[[Problem], Tensor], left: int = EXPOSURES
) -> Tensor:
    """The solution x, with its shadows from further exposures, which `restore` solves. It is x
    itself if none is needed."""
    a = problem.operator
    if not left or a.in_light()[1]:
        return x
    if (brighter := _brighter(problem, floor := _floor(problem, x))) is None:
        return x
    first = (x - floor) * EXPOSURE_STEP
    rest = _without_lights(brighter, first)
    lit = grown(brighter.y > DIM, EDGE)
    again = mended(rest, _with_flux(rest, restore(rest), ~lit), restore, left - 1)
    near = F.max_pool2d(torch.maximum(first, a.start(brighter.y)).amax(1, True), 3, 1, 1)
    return x.lerp(floor + again / EXPOSURE_STEP, ((1 - near) / (1 - DIM)).clamp(0, 1))
