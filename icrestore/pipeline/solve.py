"""Step 4: runs the method over every plane and tile, in the networks' working units."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icrestore.degradation import Degradation
from icrestore.engine import padding
from icrestore.engine.operators.convolution import support_radius
from icrestore.engine.operators.physics import PhysicsOperator
from icrestore.engine.problem import Problem
from icrestore.engine.solvers import solve as engine
from icrestore.engine.solvers.certificate import Certificate
from icrestore.errors import SettingError
from icrestore.evaluation import Reference
from icrestore.io.picture import Picture
from icrestore.limits import check_size
from icrestore.networks.registry import Priors
from icrestore.options import FAST, Options
from icrestore.pipeline import defects, history, rounding, tiles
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
    ) -> Tensor:
        """`error` gives an iterate's summed squared error over its `size` values."""
        trace, expected = history.Trace(size), engine.expected_iterations(self.options)
        self.traces.append(trace)

        def observe(count: int, x: Tensor, residual: Tensor, energy: float | None) -> None:
            trace.add(count, residual, error(x) if error else None, energy)
            if self.progress:
                done = len(self.traces) - 1 + count / max(expected, count + 1)
                self.progress(done / self.pieces, history.row([trace], count))

        priors, started = self.priors, time.perf_counter()
        x, found = engine.solve(problem, self.options, priors.fast, priors.denoisers(), observe)
        self.certificates += [found] if found else []
        self.seconds += time.perf_counter() - started
        return x


def solve(
    measurement: Measurement, degradation: Degradation, solver: Solver, reference: Picture | None
) -> np.ndarray:
    """The restored planes. Channels such as alpha are only enlarged."""
    planes, scale, colours = measurement.planes, degradation.scale, measurement.layout.colours
    shape = (len(planes), colours, *(n * scale for n in planes.shape[2:]))
    check_size(shape, "ZSYX")
    truth = Reference(reference.pixels, reference.axes, shape, planes.dtype) if reference else None
    circular = degradation.boundary == "circular"
    radius = support_radius(torch.from_numpy(degradation.kernel))
    cuts = tiles.cut(planes.shape[2:], radius, scale, circular)
    solver.pieces = len(planes) * len(measurement.groups) * len(cuts)
    if len(cuts) > 1:  # each tile carries its own margin, wrapped round if need be
        degradation = dataclasses.replace(degradation, boundary="open")
    result = planes.repeat(scale, 2).repeat(scale, 3) if scale > 1 else planes.copy()
    dithered, photons = False, not degradation.noise_model.uniform
    for index, plane in enumerate(planes):
        blank = defects.blanked(plane, colours)
        for group in (group for group in measurement.groups if not is_flat(plane[group])):
            units = Normalisation.of(plane[group], degradation.offset, photons)
            total = np.zeros(result[index, group].shape, np.float32)
            for rows, columns in cuts:
                source = (rows.source[:, None], columns.source)
                counts = plane[group][:, *source]
                counts = counts if blank is None else np.where(blank[source], np.nan, counts)
                padded = units.problem(
                    counts, group, measurement.limits, degradation, solver.priors
                )
                where = (index, group, rows.target, columns.target)
                total[:, *where[2:]] += _tile(solver, *padded, rows, columns, units, truth, where)
            dithered |= rounding.store(total, units, measurement.limits, result[index, group])
        if blank is not None:
            result[index][:, blank.repeat(scale, 0).repeat(scale, 1)] = plane[:, blank][:, :1]
    if dithered:
        measurement.notes.append(rounding.DITHERED)
    result[:, measurement.channels : colours] = result[:, :1]  # grey that was stored as RGB
    return result


def _tile(
    solver: Solver,
    problem: Problem,
    frame: padding.Window,
    rows: tiles.Span,
    columns: tiles.Span,
    units: Normalisation,
    truth: Reference | None,
    where: tuple[int, slice, slice, slice],
) -> np.ndarray:
    weight = rows.weight[:, None] * columns.weight

    def used(x: Tensor) -> np.ndarray:
        return x[frame][0, :, rows.inner, columns.inner].cpu().numpy()

    def error(x: Tensor) -> Tensor:
        assert truth is not None
        result, clean = truth.pair(units.to_counts(used(x)), where)
        return torch.tensor((weight * (result - clean) ** 2).sum())

    size = float(weight.sum()) * problem.y.shape[1]
    return weight * used(solver(problem, size, error if truth else None))


def solve_physics(
    image: Any, physics: Any, degradation: Degradation, solver: Solver, reference: Picture | None
) -> Any:
    """Under a deepinv operator. The measurement is used as it is, and x should run from 0 to 1."""
    noise, measured, device = degradation.noise_model, torch.as_tensor(image), solver.priors.device
    if solver.options.method == FAST:
        raise SettingError(
            f"fast is trained for blurs: with an operator, use method={OPERATOR_METHOD!r}"
        )
    y = measured.detach().float()
    if y.device != device:
        y, physics = y.to(device), physics.to(device)
    a, known = PhysicsOperator(physics, y.nan_to_num(0, 0, 0)), y.isfinite()
    mask = None if known.all() else known.float()

    def error(x: Tensor) -> Tensor:
        assert reference is not None
        return (x.clamp(0, 1) - torch.as_tensor(reference.pixels).to(x)).square().mean()

    problem = Problem(y.where(known, 0), a, noise, float(y[known].mean()), mask)
    x = solver(problem, 1, error if reference else None).to(measured.device)
    return x if torch.is_tensor(image) else x.numpy()
