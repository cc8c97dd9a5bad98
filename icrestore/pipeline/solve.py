"""Step 4: runs the method over every plane and tile, in the networks' working units."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from icrestore.degradation import Degradation
from icrestore.engine import misfit, padding
from icrestore.engine.misfit import Misfit
from icrestore.engine.operators.convolution import support_radius
from icrestore.engine.operators.physics import PhysicsOperator
from icrestore.engine.problem import Problem
from icrestore.engine.solvers import solve as engine
from icrestore.engine.solvers.certificate import Certificate
from icrestore.errors import SettingError
from icrestore.evaluation import Reference
from icrestore.io.picture import Picture
from icrestore.limits import check_size
from icrestore.networks import devices
from icrestore.networks.registry import Priors
from icrestore.options import FAST, Options
from icrestore.pipeline import history, rounding, tiles
from icrestore.pipeline.normalisation import Normalisation, is_flat
from icrestore.pipeline.read import Measurement

OPERATOR_METHOD = "dys-gs-tv"  # the default with `operator=`, since `fast` is trained for blurs


@dataclasses.dataclass
class Solver:
    """Solves a picture's pieces one by one, and keeps their histories and certificates."""

    options: Options
    priors: Priors
    progress: history.Progress | None
    pieces: int = 1  # how many to expect
    traces: list[history.Trace] = dataclasses.field(default_factory=list)
    certificates: list[Certificate] = dataclasses.field(default_factory=list)
    seconds: float = 0.0

    def __call__(
        self, problem: Problem, size: float, error: Callable[..., Tensor] | None
    ) -> tuple[Tensor, Problem, Tensor]:
        """The solution; and the problem and its solution without the highlights.

        `error` gives an iterate's summed squared error over its `size` values.
        """
        trace, expected = history.Trace(size), engine.expected_iterations(self.options)
        self.traces.append(trace)
        priors, started = self.priors, time.perf_counter()
        lights: Tensor | float = 0.0
        if problem.operator.shift_invariant and not self.options.preset:
            problem, lights = engine.without_highlights(problem, priors.fast)

        def observe(count: int, x: Tensor, residual: Tensor, energy: float | None) -> None:
            trace.add(count, residual, error(x + lights) if error else None, energy)
            if self.progress:
                done = len(self.traces) - 1 + count / max(expected, count + 1)
                self.progress(done / self.pieces, history.row([trace], count))

        x, found = engine.solve(problem, self.options, priors.fast, priors.denoisers(), observe)
        self.certificates += [found] if found else []
        self.seconds += time.perf_counter() - started
        return x + lights, problem, x


@dataclasses.dataclass
class Solution:
    planes: np.ndarray  # like the measurement's. Channels such as alpha are only enlarged
    solver: Solver
    residual: np.ndarray | None  # on the measurement's grid, if it was asked for
    misfits: dict[tuple[int, int], Misfit] = dataclasses.field(default_factory=dict)  # by part
    notes: list[str] = dataclasses.field(default_factory=list)


@tiles.shrinking
def solve(
    measurement: Measurement,
    solver: Solver,
    reference: Picture | None,
    with_residual: bool,
    floats_allowed: bool,
    degradation: Degradation,
    *,
    halvings: int,
) -> Solution:
    planes, scale, colours = measurement.planes, degradation.scale, measurement.colours
    shape = (len(planes), colours, *(n * scale for n in planes.shape[2:]))
    check_size(shape, "ZSYX")
    truth = None
    if reference and not measurement.is_mosaic:
        truth = Reference(reference.pixels, reference.axes, shape, planes.dtype)
    radius = support_radius(torch.from_numpy(degradation.kernel))
    cuts = tiles.cut(planes.shape[2:], radius, scale, degradation.boundary == "circular", halvings)
    if len(cuts) > 1:  # each tile carries its own margin, wrapped round if need be
        degradation = dataclasses.replace(degradation, boundary="open")
    solver = Solver(solver.options, solver.priors, solver.progress)
    solver.pieces = len(planes) * len(measurement.groups) * len(cuts)
    result = planes.repeat(scale, 2).repeat(scale, 3) if scale > 1 else planes.copy()
    residual = np.zeros(planes.shape, np.float32) if with_residual else None
    solution = Solution(result, solver, residual)
    if halvings:
        solution.notes.append(f"memory was short, so it was solved in {len(cuts)} smaller tiles")
    whole = colours == planes.shape[1]  # alpha would change its meaning
    if floats_allowed and whole and not degradation.is_harmless and rounding.needs_floats(planes):
        result = solution.planes = result.astype(np.float32)
        solution.notes.append(rounding.AS_FLOATS)
    for plane, group in measurement.parts():
        own = measurement.seen_by(plane, group, degradation)
        if not own.is_harmless:
            _part(measurement, plane, group, own, cuts, truth, solution)
    for plane, outside in measurement.outside.items():
        kept = planes[plane, :colours].repeat(scale, 1).repeat(scale, 2)
        np.copyto(result[plane, :colours], kept, where=outside.repeat(scale, 0).repeat(scale, 1))
    for array in (result,) if residual is None else (result, residual):
        array[:, measurement.channels : colours] = array[:, :1]  # grey that was stored as RGB
    return solution


def _part(
    measurement: Measurement,
    plane: int,
    group: slice,
    degradation: Degradation,
    cuts: list[tuple[tiles.Span, tiles.Span]],
    truth: Reference | None,
    solution: Solution,
) -> None:
    """Solves one plane's group of channels, tile by tile, into `solution`."""
    counts, solver = measurement.counts(plane, group), solution.solver
    if is_flat(counts):
        return
    units, scale = measurement.normalisation(counts, degradation), degradation.scale
    total, found = np.zeros(solution.planes[plane, group].shape, np.float32), Misfit()
    for rows, columns in cuts:
        tile = counts[:, rows.source[:, None], columns.source]
        problem, frame = units.problem(tile, group, measurement.limits, degradation, solver.priors)
        if (doubt := measurement.doubt.get((plane, group.start))) is not None:
            problem = _doubting(problem, frame, doubt[:, rows.source[:, None], columns.source])
        where = (plane, group, rows.target, columns.target)
        weight = rows.weight[:, None] * columns.weight
        used = functools.partial(_used, frame=frame, inner=(rows.inner, columns.inner))
        error = functools.partial(_error, used, units, truth, where, weight) if truth else None
        x, plain, scene = solver(problem, float(weight.sum()) * len(tile), error)
        total[:, *where[2:]] += weight * used(x)
        found += misfit.measure(plain, scene)
        if solution.residual is not None:
            fine = F.interpolate(misfit.residual(plain, scene), scale_factor=scale)
            down, across = (slice(span.start // scale, span.stop // scale) for span in where[2:])
            solution.residual[plane, group, down, across] = used(fine)[:, ::scale, ::scale]
    solution.misfits[plane, group.start] = found
    if rounding.store(total, units, measurement.limits, solution.planes[plane, group]):
        solution.notes.append(rounding.DITHERED)


def _doubting(problem: Problem, frame: padding.Window, variance: np.ndarray) -> Problem:
    """With that much more variance at each measured value."""
    scale, extra = problem.operator.scale, torch.zeros_like(problem.y)
    rows, columns = (slice(side.start // scale, side.stop // scale) for side in frame[1:])
    extra[..., rows, columns] = torch.from_numpy(variance.astype(np.float32)).to(extra)
    return dataclasses.replace(problem, trust=1 / (1 + extra / problem.noise_level**2))


def _used(x: Tensor, frame: padding.Window, inner: tuple[slice, slice]) -> np.ndarray:
    return x[frame][0, :, *inner].cpu().numpy()


def _error(
    used: Callable[[Tensor], np.ndarray],
    units: Normalisation,
    truth: Reference,
    where: tuple[int, slice, slice, slice],
    weight: np.ndarray,
    x: Tensor,
) -> Tensor:
    result, clean = truth.pair(units.to_counts(used(x)), where)
    return torch.tensor((weight * (result - clean) ** 2).sum() / truth.known_share)


def solve_physics(
    image: Any, physics: Any, degradation: Degradation, solver: Solver, reference: Picture | None
) -> Any:
    """Under a deepinv operator. The measurement is used as it is, and x should run from 0 to 1."""
    noise, measured, device = degradation.noise_model, torch.as_tensor(image), solver.priors.device
    if solver.options.method == FAST:
        raise SettingError(
            f"fast is trained for blurs: with an operator, use method={OPERATOR_METHOD!r}"
        )
    y, physics = measured.detach().float().to(device), devices.placed(physics, device)
    a, known = PhysicsOperator(physics, y.nan_to_num(0, 0, 0)), y.isfinite()
    mask = None if known.all() else known.float()

    def error(x: Tensor) -> Tensor:
        assert reference is not None
        return (x.clamp(0, 1) - torch.as_tensor(reference.pixels).float().to(x)).square().mean()

    problem = Problem(y.where(known, 0), a, noise, float(y[known].mean()), mask)
    x = solver(problem, 1, error if reference else None)[0].to(measured.device)
    return x if torch.is_tensor(image) else x.numpy()
