"""Runs the method on the pieces of one picture, and holds what comes of it."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from icrestore.engine.misfit import Misfit
from icrestore.engine.problem import Problem
from icrestore.engine.solvers import solve as engine
from icrestore.engine.solvers.certificate import Certificate
from icrestore.engine.stars.layers import Layers, with_stars_as_measured
from icrestore.networks.registry import Priors
from icrestore.options import RICHARDSON_LUCY, Options
from icrestore.pipeline import history, rounding
from icrestore.pipeline.normalisation import Normalisation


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
    starry: bool = False  # whether points of light are a layer of their own
    star_widths: list[tuple[float, float]] = dataclasses.field(default_factory=list)  # FWHMs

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
        net = priors.volume if problem.is_volume else priors.fast
        plain = problem.is_volume or self.options.preset or self.options.method == RICHARDSON_LUCY
        measured, layers = problem, None
        if self.starry and not plain and problem.operator.support_radius:
            layers = Layers(problem)
            problem, lights = layers.rest, layers.stars
        bright: Tensor | float = 0.0
        if problem.operator.shift_invariant and not plain:
            problem, bright = engine.without_highlights(problem, priors.fast)
            lights = lights + bright

        def observe(count: int, x: Tensor, residual: Tensor, energy: float | None) -> None:
            trace.add(count, residual, error(x + lights) if error else None, energy)
            if self.progress:
                done = len(self.traces) - 1 + count / max(expected, count + 1)
                self.progress(done / self.pieces, history.row([trace], count))

        x, found = engine.solve(problem, self.options, net, priors.denoisers(), observe)
        self.certificates += [found] if found else []
        restored = x + bright
        if layers:
            restored = layers.joined(restored)
            self.star_widths += [(layers.frame.camera.fwhm, layers.width)] * bool(layers.points)
        elif self.starry and not plain:
            restored = with_stars_as_measured(measured, restored)
        self.seconds += time.perf_counter() - started
        return restored, problem, x


@dataclasses.dataclass
class Solution:
    planes: np.ndarray  # like the measurement's. Channels such as alpha are only enlarged
    solver: Solver
    residual: np.ndarray | None  # on the measurement's grid, if it was asked for
    misfits: dict[tuple[int, int], Misfit] = dataclasses.field(default_factory=dict)  # by part
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    floats_allowed: bool = False  # whether the planes may become floats, to lose nothing

    def store(
        self,
        values: np.ndarray,
        units: Normalisation,
        where: tuple[Any, ...],
        limits: tuple[float, float] | None,
    ) -> None:
        """Puts working values, of three axes, at `where` in the planes.

        Without `limits` to clip them at, they may pass the top of the input's type, as light that
        is gathered into a spot does.
        """
        if limits is None and (lost := rounding.overflow(values, units, self.planes.dtype)):
            if self.floats_allowed:
                self.planes = self.planes.astype(np.float32)
                self.notes.append(rounding.TOO_BRIGHT)
            else:
                self.warnings.append(rounding.CLIPPED.format(lost=lost, type=self.planes.dtype))
        out = self.planes[where]
        if rounding.store(values, units, limits or rounding.bounds(out.dtype), out):
            self.notes.append(rounding.DITHERED)
        self.planes[where] = out
