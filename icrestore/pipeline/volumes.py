"""Step 4 for a 3-D kernel: runs the method over every z-stack, channel and block."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from icrestore.degradation import ESTIMATE, Degradation
from icrestore.engine import misfit, padding
from icrestore.engine.levels import levels
from icrestore.engine.misfit import Misfit
from icrestore.engine.noise import PoissonGaussian
from icrestore.engine.noise.correlation import NoiseCorrelation
from icrestore.engine.operators import otf
from icrestore.engine.problem import Problem
from icrestore.engine.solvers.volume import QUIETEST_LEVEL
from icrestore.evaluation import Reference
from icrestore.options import FAST
from icrestore.pipeline import hedging, shading, tiles
from icrestore.pipeline.hedging import Attempt
from icrestore.pipeline.normalisation import Normalisation, is_flat
from icrestore.pipeline.read import Measurement
from icrestore.pipeline.solver import Solution, Solver, squared_error

Block = tuple[tiles.Span, ...]
Error = Callable[..., Tensor]
WIDEST_RANGE = 10_000  # of the top over the noise. The training reached a third of it


def _normalisation(
    counts: np.ndarray, unit: float, degradation: Degradation
) -> tuple[Normalisation, tuple[float, float]]:
    """Working units in which no light is zero, and the floor and the top in those units.

    A floor that is plainly below zero has lost a background, and is taken for zero.
    """
    floor, mean, top = ((level - degradation.offset) / unit for level in levels(counts))
    span = max(top - floor, 1e-6 * abs(top)) or 1.0
    model = degradation.noise_model.scaled(1e3 / span)  # so that no floor on noise shows
    dark, usual = (
        span / 1e3 * model.variance(1e3 / span * torch.tensor([floor, mean])).sqrt()
    ).tolist()
    zero = floor if floor < -dark else 0.0
    factor = max(1 / max(top - zero, span), QUIETEST_LEVEL / max(usual, span / WIDEST_RANGE))
    floor, mean, top = ((level - zero) * factor for level in (floor, mean, top))
    return Normalisation(unit, degradation.offset / unit, factor, zero * factor, mean), (floor, top)


def _in_band(degradation: Degradation) -> float:
    """How much stronger correlated noise is where the PSF passes detail than it is on average. The
    solver weighs voxels one by one, so it takes the noise for white at that strength."""
    if (correlation := NoiseCorrelation.of(degradation.correlation)) is None:
        return 1.0
    kernel = torch.from_numpy(degradation.kernel).float()
    passed = otf(kernel, shape := (len(kernel), 64, 64)).abs().sum(0)
    power = correlation.spectrum(torch.empty(1, 1, *shape[1:]))[0, 0]
    return math.sqrt(max(float((power * passed).sum() / passed.sum()), 1))


def _blank(counts: np.ndarray) -> np.ndarray:
    """The planes of one value, far under the others' darkest: padding, or frames that were lost."""
    low, high = (extreme.reduce(counts, (1, 2)) for extreme in (np.fmin, np.fmax))
    return (low == high) & (low < np.median(low[low < high])) if (low < high).any() else low > high


def solve_stacks(
    measurement: Measurement,
    degradation: Degradation,
    truth: Reference | None,
    solution: Solution,
    halvings: int,
) -> None:
    stacks = measurement.layout.z_stacks()
    assert stacks is not None
    shape = (stacks.shape[1], *measurement.planes.shape[2:])
    margins = padding.shared_margins(torch.from_numpy(degradation.kernel))
    blocks = tiles.cut_volume(shape, margins, degradation.boundary == "circular", halvings)
    if halvings:
        solution.notes.append(f"memory was short, so it was solved in {len(blocks)} smaller blocks")
    if len(blocks) > 1:  # each block carries its own halo, wrapped round if need be
        degradation = dataclasses.replace(degradation, boundary="open")
    solution.solver.pieces = len(stacks) * len(measurement.groups) * len(blocks)
    for stack in stacks:
        for group in measurement.groups:
            own = measurement.seen_by(int(stack[0]), group, degradation)
            _stack(measurement, stack, group, own, blocks, truth, solution)


class _Stack:
    """One channel of a z-stack, in the units and with the noise that its blocks share."""

    def __init__(
        self,
        counts: np.ndarray,
        measurement: Measurement,
        channel: slice,
        degradation: Degradation,
        solver: Solver,
    ) -> None:
        self.counts, self.channel, self.limits = counts, channel, measurement.limits
        self.solver = solver
        surface = shading.shading(counts) if solver.options.method == FAST else None
        even = counts if surface is None else counts - surface
        self.units, self.span = _normalisation(even, measurement.full_scale, degradation)
        self.shading = (
            None
            if surface is None
            else surface * np.float32(self.units.factor / self.units.full_scale)
        )
        self.least, noise = 0.0, degradation.noise_model.scaled(self.units.factor)
        if degradation.sources.get("offset") == ESTIMATE and isinstance(noise, PoissonGaussian):
            # What was taken for read noise may be the photon noise of haze, over a lower offset.
            offset = self.units.offset * self.units.factor
            room = offset if offset > 0 else self.units.brightness
            self.least = -min(noise.gaussian_variance * noise.sigma_p, max(room, 0))
        each = degradation.channel_noise
        self.strength = _in_band(degradation) * (each[channel.start] if each else 1.0)
        self.white = dataclasses.replace(degradation, correlation=None, channel_noise=None)

    def posed(self, block: Block, kernel: np.ndarray) -> tuple[Problem, padding.Window]:
        margins = padding.shared_margins(torch.from_numpy(kernel))
        part = self.counts[np.ix_(*(side.source for side in block))]
        blurred = dataclasses.replace(self.white, kernel=kernel)
        problem, frame = self.units.problem(
            part[None], self.channel, self.limits, blurred, self.solver.priors, margins
        )
        quietest = 255 * (self.span[1] - self.span[0]) / WIDEST_RANGE
        noise = dataclasses.replace(problem.noise, sigma_g=max(problem.noise.sigma_g, quietest))
        problem = dataclasses.replace(
            problem, noise=noise, noise_scale=self.strength, levels=self.span, least=self.least
        )
        if self.shading is not None:
            own = self.shading[np.ix_(*(side.source for side in block[1:]))]
            problem = shading.flattened(problem, frame, own)
        return problem, frame

    def shown(self, block: Block, frame: padding.Window, flux: float, x: Tensor) -> np.ndarray:
        """The part of a solution that is used, with its shading. Its PSF had `flux` times the light
        of the given one, which sets how bright objects are over the background."""
        values, floor = _used(x, frame, block), self.span[0]
        values = values if flux == 1 else floor + (values - floor) / flux
        if self.shading is None:
            return values
        return (values + self.shading[block[1].target, block[2].target]).clip(self.least)

    def attempt(
        self, block: Block, error: Error | None, kernel: np.ndarray, flux: float = 1.0
    ) -> Attempt:
        """Adds to the solver's histories. `error` takes `shown` and an iterate."""
        problem, frame = self.posed(block, kernel)
        shown = functools.partial(self.shown, block, frame, flux)
        size = math.prod(float(side.weight.sum()) for side in block)
        x = self.solver(problem, size, error and functools.partial(error, shown))[0]
        return Attempt(problem, frame, x, misfit.measure(problem, x), flux)


def _stack(
    measurement: Measurement,
    planes: np.ndarray,
    channel: slice,
    degradation: Degradation,
    blocks: list[Block],
    truth: Reference | None,
    solution: Solution,
) -> None:
    """Solves one channel of those planes, block by block, into `solution`."""
    counts = np.concatenate([measurement.counts(plane, channel) for plane in planes.tolist()])
    if is_flat(counts.reshape(1, len(counts), -1)):
        return
    if (blank := _blank(counts)).any():
        counts = np.where(blank[:, None, None], np.float32(np.nan), counts)
        solution.notes.append("blank planes were left out of the fit, and are as they were")
    solver, total, found = solution.solver, np.zeros(counts.shape, np.float32), Misfit()
    stack = _Stack(counts, measurement, channel, degradation, solver)
    units, is_fast = stack.units, solver.options.method == FAST
    solution.notes.extend([shading.KEPT] * (stack.shading is not None))
    for block in blocks:
        target = tuple(side.target for side in block)
        weight = functools.reduce(np.multiply.outer, (side.weight for side in block))
        where = (planes[target[0]], channel.start, *target[1:])
        error = functools.partial(squared_error, units, truth, where, weight) if truth else None
        attempt = stack.attempt(block, error, degradation.kernel)
        # Among blocks, the light from next door hides the cones' ends, and memory is short.
        if is_fast and attempt.mismatch and len(blocks) == 1 and degradation.boundary == "open":
            again = functools.partial(stack.attempt, block, error)
            attempt = hedging.under_longer_cones(attempt, degradation.kernel, again, solver)
            solution.notes.extend([hedging.CONTINUED] * (attempt.flux != 1))
        x, found = attempt.x, found + attempt.misfit
        if is_fast and attempt.mismatch:
            x = hedging.hedged(attempt)
            solution.notes.append(hedging.HEDGED)
        total[target] += weight * stack.shown(block, attempt.frame, attempt.flux, x)
        if solution.residual is not None:
            left = misfit.residual(attempt.problem, x)
            solution.residual[where] = _used(left, attempt.frame, block)
        del attempt, x
    solution.misfits[int(planes[0]), channel.start] = found
    del counts, stack
    solution.store(
        total[~blank] if blank.any() else total, units, (planes[~blank], channel.start), None
    )


def _used(x: Tensor, frame: padding.Window, block: Block) -> np.ndarray:
    return x[frame][0, 0][*(side.inner for side in block)].cpu().numpy()
