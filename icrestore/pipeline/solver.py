"""Runs the method on the pieces of one picture, and holds what comes of it."""

import dataclasses
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from icrestore.engine import lamps, shadows
from icrestore.engine.misfit import Misfit
from icrestore.engine.problem import Problem
from icrestore.engine.solvers import solve as engine
from icrestore.engine.solvers.certificate import Certificate
from icrestore.engine.solvers.unrolled import GREY_STAGES, UnrolledNet
from icrestore.engine.stars.layers import Layers, with_stars_as_measured
from icrestore.engine.stars.scene import as_volume
from icrestore.evaluation import Reference
from icrestore.networks.registry import Priors
from icrestore.options import FAST, RICHARDSON_LUCY, Options
from icrestore.pipeline import history, rounding
from icrestore.pipeline.normalisation import Normalisation

T = TypeVar("T")
Observers = Callable[[Tensor | float], engine.Observer]  # for the lights that an iterate lacks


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
    quiet: bool = False  # whether the present piece is a second attempt, and so no progress
    starry: bool = False  # whether points of light are a layer of their own
    deep: bool = False  # whether the values have over 8 bits, and so may hide a scene in shadow
    star_widths: list[tuple[float, float]] = dataclasses.field(default_factory=list)  # FWHMs
    ran_given_weights: bool = False
    ran_denoiser: bool = False
    left_lamps: bool = False  # whether noise kept lamps from being separated
    saturated_by_shadows: bool = False  # whether a saturated area's rings fall in deep shadows

    def __call__(
        self, problem: Problem, size: float, error: Callable[..., Tensor] | None
    ) -> tuple[Tensor, Problem, Tensor]:
        """The solution; and the problem and its solution without the highlights.

        `error` gives an iterate's summed squared error over its `size` values.
        """
        trace, expected = history.Trace(size), engine.expected_iterations(self.options)
        self.traces.append(trace)
        started = time.perf_counter()

        def observer(lights: Tensor | float) -> engine.Observer:
            def observe(count: int, x: Tensor, residual: Tensor, energy: float | None) -> None:
                trace.add(count, residual, error(x + lights) if error else None, energy)
                if self.progress and not self.quiet:
                    done = len(self.traces) - 1 + count / max(expected, count + 1)
                    self.progress(done / self.pieces, history.row([trace], count))

            return observe

        solved = (self._stars if self.in_layers else self._scene)(problem, observer)
        self.seconds += time.perf_counter() - started
        return solved

    def better_of(self, first: T, again: Callable[[], T], is_better: Callable[[T], bool]) -> T:
        """Solves the last piece `again`, and keeps the history of whichever attempt is kept."""
        self.quiet = True
        try:
            second = again()
        finally:
            self.quiet = False
        better = is_better(second)
        del self.traces[-2 if better else -1]
        return second if better else first

    @property
    def in_layers(self) -> bool:
        """Whether the stars are fitted apart from the scene."""
        return self.starry and not self._is_plain

    @property
    def may_use_specialists(self) -> bool:
        """Whether a part with no blur may go to a network that only denoises. A number of stages,
        or weights for the general network, choose that one."""
        is_general = self.options.iterations or self.priors.given_kind is UnrolledNet
        return self.options.method == FAST and not is_general

    def add_single_pass(self, tiles: int, size: float, change: float, error: Tensor | None) -> None:
        """The history of a part that the denoiser solved: its first tile stands for all."""
        self.traces.append(history.Trace(size, [(torch.tensor(change), error, None)]))
        self.traces.extend(
            history.Trace(0, [(torch.zeros(()), None, None)]) for _ in range(1, tiles)
        )
        self.ran_denoiser = True
        self.ran_given_weights |= self.priors.is_given(self.priors.denoiser)
        if self.progress:
            self.progress(len(self.traces) / self.pieces, history.row(self.traces[-tiles:], 1))

    @property
    def _is_plain(self) -> bool:
        """Whether the method must meet the measurement just as it is."""
        return bool(self.options.preset) or self.options.method == RICHARDSON_LUCY

    def _scene(
        self, problem: Problem, observer: Observers, stars: Tensor | float = 0.0
    ) -> tuple[Tensor, Problem, Tensor]:
        priors, needs_net = self.priors, self.options.method != RICHARDSON_LUCY
        lights: Tensor | float = 0.0
        is_exposed = problem.operator.is_blur and not (problem.is_volume or self._is_plain)
        measured = problem
        if is_exposed:
            self.left_lamps |= lamps.are_lost_in_noise(problem)
            problem, lights = engine.without_highlights(problem, priors.fast)
        net = priors.volume if problem.is_volume and needs_net else priors.fast
        options, is_whole = self.options, problem.mask is None and problem.trust is None
        is_grey = engine.is_denoising(problem) and problem.y.shape[1] == 1 and is_whole
        if is_grey and self.may_use_specialists:
            net, options = priors.grey, dataclasses.replace(options, iterations=GREY_STAGES)
        self.ran_given_weights |= priors.is_given(net)
        solve = partial(engine.solve, options=options, net=net, denoisers=priors.denoisers())
        x, found = solve(problem, observe=observer(lights + stars))
        self.certificates += [found] if found else []
        if is_exposed and self.deep and not found:  # a certificate is for one solution
            first, x = x, shadows.mended(problem, x, lambda rest: solve(rest, keep_flux=False)[0])
            self.saturated_by_shadows |= x is not first and lamps.has_saturated_area(measured)
        return x + lights, problem, x

    def _stars(self, problem: Problem, observer: Observers) -> tuple[Tensor, Problem, Tensor]:
        if not problem.operator.support_radius:
            x, plain, scene = self._scene(problem, observer)
            return with_stars_as_measured(problem, x), plain, scene
        layers = Layers(problem)
        self.star_widths += [layers.widths] * bool(layers.points)
        if self.options.method == FAST and problem.operator.scale == 1:
            volume, factor = as_volume(plain := layers.rest)
            observe, net = observer(layers.stars), self.priors.sky
            self.ran_given_weights |= self.priors.is_given(net)
            deep, _ = engine.solve(
                volume,
                self.options,
                net,
                observe=lambda count, x, *rest: observe(count, x[:, :, 0] / factor, *rest),
            )
            x = scene = deep[:, :, 0] / factor
        else:
            x, plain, scene = self._scene(layers.rest, observer, layers.stars)
        return layers.without_rings(x) + layers.stars, plain, scene


@dataclasses.dataclass
class Solution:
    planes: np.ndarray  # like the measurement's. Channels such as alpha are only enlarged
    solver: Solver
    residual: np.ndarray | None  # on the measurement's grid, if it was asked for
    misfits: dict[tuple[int, int], Misfit] = dataclasses.field(default_factory=dict)  # by part
    # By part: the noise that the denoiser read, as `sigma_g`; 0 where it left the part as it was.
    sigma_read: dict[tuple[int, int], float] = dataclasses.field(default_factory=dict)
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
            elif lost > rounding.NEGLIGIBLE:
                self.warnings.append(rounding.CLIPPED.format(lost=lost, type=self.planes.dtype))
        out = self.planes[where]
        if rounding.store(values, units, limits or rounding.bounds(out.dtype), out):
            self.notes.append(rounding.DITHERED)
        self.planes[where] = out


def squared_error(
    units: Normalisation,
    truth: Reference,
    where: tuple[Any, ...],
    weight: np.ndarray,
    used: Callable[[T], np.ndarray],
    x: T,
) -> Tensor:
    """Summed over the part of an iterate that is `used`, which lies at `where` in the truth."""
    result, clean = truth.pair(units.to_counts(used(x)), where)
    return torch.tensor((weight * (result - clean) ** 2).sum() / truth.known_share)
