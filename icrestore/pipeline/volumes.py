"""Step 4 for a 3-D kernel: runs the method over every z-stack, channel and block."""

import dataclasses
import functools
import math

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
from icrestore.pipeline import hedging, tiles
from icrestore.pipeline.hedging import Attempt
from icrestore.pipeline.normalisation import Normalisation, is_flat
from icrestore.pipeline.read import Measurement
from icrestore.pipeline.solver import Solution, squared_error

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


def _stack(
    measurement: Measurement,
    stack: np.ndarray,
    channel: slice,
    degradation: Degradation,
    blocks: list[tuple[tiles.Span, ...]],
    truth: Reference | None,
    solution: Solution,
) -> None:
    """Solves one channel of the planes in `stack`, block by block, into `solution`."""
    counts = np.concatenate([measurement.counts(plane, channel) for plane in stack.tolist()])
    if is_flat(counts.reshape(1, len(counts), -1)):
        return
    if (blank := _blank(counts)).any():
        counts = np.where(blank[:, None, None], np.float32(np.nan), counts)
        solution.notes.append("blank planes were left out of the fit, and are as they were")
    units, span = _normalisation(counts, measurement.full_scale, degradation)
    quietest, least = 255 * (span[1] - span[0]) / WIDEST_RANGE, 0.0
    noise = degradation.noise_model.scaled(units.factor)
    if degradation.sources.get("offset") == ESTIMATE and isinstance(noise, PoissonGaussian):
        # What was taken for read noise may be the photon noise of haze, over a lower offset.
        room = units.offset * units.factor if units.offset > 0 else units.brightness
        least = -min(noise.gaussian_variance * noise.sigma_p, max(room, 0))
    each = degradation.channel_noise
    strength = _in_band(degradation) * (each[channel.start] if each else 1.0)
    white = dataclasses.replace(degradation, correlation=None, channel_noise=None)
    solver, total, found = solution.solver, np.zeros(counts.shape, np.float32), Misfit()

    def posed(part: np.ndarray, kernel: np.ndarray) -> tuple[Problem, padding.Window]:
        margins = padding.shared_margins(torch.from_numpy(kernel))
        blurred = dataclasses.replace(white, kernel=kernel)
        problem, frame = units.problem(
            part[None], channel, measurement.limits, blurred, solver.priors, margins
        )
        noise = dataclasses.replace(problem.noise, sigma_g=max(problem.noise.sigma_g, quietest))
        problem = dataclasses.replace(
            problem, noise=noise, noise_scale=strength, levels=span, least=least
        )
        return problem, frame

    def on_trial(part: np.ndarray, kernel: np.ndarray) -> Attempt:
        problem, frame = posed(part, kernel)
        return Attempt.of(problem, frame, solver.aside(problem))

    for block in blocks:
        problem, frame = posed(counts[np.ix_(*(side.source for side in block))], degradation.kernel)
        target, inner = tuple(side.target for side in block), tuple(side.inner for side in block)
        weight = functools.reduce(np.multiply.outer, (side.weight for side in block))
        where = (stack[target[0]], channel.start, *target[1:])
        used = functools.partial(_used, frame=frame, inner=inner)
        error = (
            functools.partial(squared_error, used, units, truth, where, weight) if truth else None
        )
        attempt = Attempt.of(problem, frame, solver(problem, float(np.sum(weight)), error)[0])
        del problem
        is_fast = solver.options.method == FAST
        # Among blocks, the light from next door hides the cones' ends, and memory is short.
        if is_fast and attempt.doubt and len(blocks) == 1 and degradation.boundary == "open":
            again = functools.partial(on_trial, counts)
            attempt = hedging.under_longer_cones(attempt, degradation.kernel, again)
            solution.notes.extend([hedging.CONTINUED] * (attempt.flux != 1))
        x, found = attempt.x, found + attempt.misfit
        if is_fast and attempt.doubt:
            x = hedging.hedged(attempt)
            solution.notes.append(hedging.HEDGED)
        total[target] += weight * _used(attempt.as_given(x), attempt.frame, inner)
        if solution.residual is not None:
            left = misfit.residual(attempt.problem, x)
            solution.residual[where] = _used(left, attempt.frame, inner)
        del attempt, x
    solution.misfits[int(stack[0]), channel.start] = found
    del counts
    solution.store(
        total[~blank] if blank.any() else total, units, (stack[~blank], channel.start), None
    )


def _used(x: Tensor, frame: padding.Window, inner: tuple[slice, ...]) -> np.ndarray:
    return x[frame][0, 0][inner].cpu().numpy()
