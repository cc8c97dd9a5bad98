"""Step 4: runs the method over every plane and tile, in the networks' working units."""

import dataclasses
import functools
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
from icrestore.errors import SettingError
from icrestore.evaluation import Reference
from icrestore.io.picture import Picture
from icrestore.limits import check_size
from icrestore.networks import devices
from icrestore.options import FAST, RICHARDSON_LUCY
from icrestore.pipeline import denoising, estimate_noise, rounding, sky_noise, tiles, volumes
from icrestore.pipeline.normalisation import is_flat
from icrestore.pipeline.read import Measurement
from icrestore.pipeline.solver import Solution, Solver, squared_error

OPERATOR_METHOD = "dys-gs-tv"  # the default with `operator=`, since `fast` is trained for blurs


@tiles.shrinking
def solve(
    solver: Solver,
    reference: Picture | None,
    with_residual: bool,
    floats_allowed: bool,
    measurement: Measurement,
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
    solver = Solver(solver.options, solver.priors, solver.progress, starry=measurement.is_starry)
    solver.deep = planes.itemsize > 1
    result = planes.repeat(scale, 2).repeat(scale, 3) if scale > 1 else planes.copy()
    residual = np.zeros(planes.shape, np.float32) if with_residual else None
    solution = Solution(result, solver, residual)
    solution.floats_allowed = floats_allowed and colours == planes.shape[1]  # not so for alpha
    if solution.floats_allowed and not degradation.is_harmless and rounding.needs_floats(planes):
        solution.planes = result.astype(np.float32)
        solution.notes.append(rounding.AS_FLOATS)
    each = volumes.solve_stacks if degradation.is_volumetric else _solve_planes
    del result
    each(measurement, degradation, truth, solution, halvings)
    if not solver.traces and scale == 1:  # nothing was done, so it keeps its type too
        solution.notes = []
        if solution.planes.dtype != planes.dtype:
            solution.planes = planes.copy()
    result = solution.planes
    for plane, outside in measurement.outside.items():
        kept = planes[plane, :colours].repeat(scale, 1).repeat(scale, 2)
        np.copyto(result[plane, :colours], kept, where=outside.repeat(scale, 0).repeat(scale, 1))
    for array in (result,) if residual is None else (result, residual):
        array[:, measurement.channels : colours] = array[:, :1]  # grey that was stored as RGB
    return solution


def _solve_planes(
    measurement: Measurement,
    degradation: Degradation,
    truth: Reference | None,
    solution: Solution,
    halvings: int,
) -> None:
    planes, circular = measurement.planes, degradation.boundary == "circular"
    radius = support_radius(torch.from_numpy(degradation.kernel))
    cuts = tiles.cut(planes.shape[2:], radius, degradation.scale, circular, halvings)
    if halvings:
        solution.notes.append(f"memory was short, so it was solved in {len(cuts)} smaller tiles")
    if len(cuts) > 1:  # each tile carries its own margin, wrapped round if need be
        degradation = dataclasses.replace(degradation, boundary="open")
    solution.solver.pieces = len(planes) * len(measurement.groups) * len(cuts)
    for plane, group in measurement.parts():
        own = dataclasses.replace(measurement.seen_by(plane, group, degradation), parts={})
        if not own.is_harmless and denoising.takes(solution.solver, measurement, own):
            denoising.solve_part(measurement, plane, group, own, cuts, truth, solution)
        elif not (own.is_silent and own.is_sharp):
            _part(measurement, plane, group, own, cuts, truth, solution)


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
    if solver.options.method == RICHARDSON_LUCY:
        units = units.without_pedestal()
    trust = sky_noise.trust(measurement, plane, group, degradation)
    decay = estimate_noise.decay(measurement, plane, group, degradation)
    total, found = np.zeros(solution.planes[plane, group].shape, np.float32), Misfit()
    checked = range(len(cuts)) if degradation.kernel.size > 1 else tiles.sample(len(cuts))
    for index, (rows, columns) in enumerate(cuts):
        tile = counts.take(rows.source, 1).take(columns.source, 2)
        places = [
            s.source / max(n - 1, 1) for s, n in zip((rows, columns), counts.shape[1:], strict=True)
        ]
        problem, frame = units.problem(
            tile, group, measurement.limits, degradation, solver.priors, places=places, decay=decay
        )
        if (variance := measurement.impulse_variance.get((plane, group.start))) is not None:
            extra = variance[:, rows.source[:, None], columns.source] / problem.noise_level**2
            problem = _trusting(problem, frame, 1 / (1 + extra))
        elif trust is not None:
            problem = _trusting(problem, frame, trust[:, rows.source[:, None], columns.source])
        where = (plane, group, rows.target, columns.target)
        weight = rows.weight[:, None] * columns.weight
        used = functools.partial(_used, frame=frame, inner=(rows.inner, columns.inner))
        error = (
            functools.partial(squared_error, units, truth, where, weight, used) if truth else None
        )
        x, plain, scene = solver(problem, float(weight.sum()) * len(tile), error)
        total[:, *where[2:]] += weight * used(x)
        if index in checked:
            found += misfit.measure(plain, scene)
        if solution.residual is not None:
            fine = F.interpolate(misfit.residual(plain, scene), scale_factor=scale)
            down, across = (slice(span.start // scale, span.stop // scale) for span in where[2:])
            solution.residual[plane, group, down, across] = used(fine)[:, ::scale, ::scale]
    sharpened = measurement.is_starry and degradation.kernel.size > 1
    if sharpened and solver.in_layers:  # it is held above the sky, so it cannot ring
        found = dataclasses.replace(found, overshoot=0.0, ripple=0.0)
    solution.misfits[plane, group.start] = found
    bounds = None if sharpened else measurement.bounds  # sharpened stars may pass saturation
    solution.store(total, units, (plane, group), bounds)


def _trusting(problem: Problem, frame: padding.Window, shares: np.ndarray) -> Problem:
    """With each measured value at that share of its weight."""
    scale, trust = problem.operator.scale, torch.ones_like(problem.y)
    rows, columns = (slice(side.start // scale, side.stop // scale) for side in frame[1:])
    trust[..., rows, columns] = torch.from_numpy(shares.astype(np.float32)).to(trust)
    return dataclasses.replace(problem, trust=trust)


def _used(x: Tensor, frame: padding.Window, inner: tuple[slice, slice]) -> np.ndarray:
    return x[frame][0, :, *inner].cpu().numpy()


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
