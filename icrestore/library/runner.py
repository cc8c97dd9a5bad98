"""Runs a method over every plane and tile of a picture."""

import dataclasses
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from icrestore.engine import framing
from icrestore.engine.certificate import Certificate
from icrestore.engine.methods import METHODS
from icrestore.engine.problem import Problem
from icrestore.engine.solve import solve
from icrestore.engine.unrolled import STAGES
from icrestore.evaluation import Reference
from icrestore.library import defects, history, measurement, rounding, tiles
from icrestore.library.levels import Levels
from icrestore.library.priors import Priors
from icrestore.options import Options


def is_flat(counts: np.ndarray) -> bool:
    """Whether there is nothing to restore: each channel holds one value, or none."""
    if counts.dtype.kind == "f":
        finite = np.isfinite(counts)
        low = counts.min((-2, -1), where=finite, initial=np.inf)
        return bool((low >= counts.max((-2, -1), where=finite, initial=-np.inf)).all())
    return bool((counts.min((-2, -1)) == counts.max((-2, -1))).all())


@dataclasses.dataclass
class Runner:
    options: Options
    priors: Priors
    progress: history.Progress | None
    pieces: int = 1  # how many calls of `solve` to expect
    traces: list[history.Trace] = dataclasses.field(default_factory=list)
    certificates: list[Certificate] = dataclasses.field(default_factory=list)
    dithered: bool = False

    def solve(
        self, problem: Problem, size: float, error: Callable[[Tensor], Tensor] | None
    ) -> Tensor:
        """One piece. `error` gives an iterate's summed squared error over its `size` values."""
        options, trace = self.options, history.Trace(size)
        self.traces.append(trace)
        usual = METHODS[options.method].stop.minimum if options.method in METHODS else STAGES
        expected = options.iterations or (400 if options.preset else usual)

        def observe(count: int, x: Tensor, residual: Tensor, energy: float | None) -> None:
            trace.add(count, residual, error(x) if error else None, energy)
            if self.progress:
                done = len(self.traces) - 1 + count / max(expected, count + 1)
                self.progress(done / self.pieces, history.row([trace], count))

        x, found = solve(problem, options, self.priors.fast, self.priors.denoisers(), observe)
        self.certificates += [found] if found else []
        return x

    def picture(
        self,
        planes: np.ndarray,
        groups: list[slice],
        limits: tuple[float, float],
        how: measurement.Degradation,
        reference: Reference | None,
        colours: int = 0,
    ) -> np.ndarray:
        """Restores each group of channels. Those after the `colours` are only enlarged."""
        scale, circular = how.scale, how.boundary == "circular"
        cuts = tiles.cut(
            planes.shape[2:], framing.reach(torch.from_numpy(how.kernel)), scale, circular
        )
        result = planes.copy() if scale == 1 else planes.repeat(scale, 2).repeat(scale, 3)
        self.pieces = len(planes) * len(groups) * len(cuts)
        for plane in range(len(planes)):
            blank = defects.blanked(planes[plane], max(groups[-1].stop, colours))
            for group in groups:
                if not is_flat(counts := planes[plane, group]):
                    levels = Levels.of(counts, how.offset, not how.noise.uniform)
                    total = np.zeros(result[plane, group].shape, np.float32)
                    for rows, columns in cuts:
                        part = counts[:, rows.source[:, None], columns.source]
                        if blank is not None:
                            hidden = blank[rows.source[:, None], columns.source]
                            part = np.where(hidden, np.nan, part)
                        posed = measurement.pose(
                            part,
                            group,
                            limits,
                            levels,
                            how,
                            self.priors.device,
                            circular and len(cuts) == 1,
                        )
                        where = (plane, group, rows.target, columns.target)
                        tile = self._tile(*posed, rows, columns, levels, reference, where)
                        total[:, rows.target, columns.target] += tile
                    self.dithered |= rounding.store(total, levels, limits, result[plane, group])
            if blank is not None:
                paint = planes[plane][:, blank][:, :1]
                result[plane][:, blank.repeat(scale, 0).repeat(scale, 1)] = paint
        return result

    def _tile(
        self,
        problem: Problem,
        frame: framing.Window,
        rows: tiles.Span,
        columns: tiles.Span,
        levels: Levels,
        reference: Reference | None,
        where: tuple[int, slice, slice, slice],
    ) -> np.ndarray:
        weight = rows.weight[:, None] * columns.weight

        def used(x: Tensor) -> np.ndarray:
            return x[frame][0, :, rows.inner, columns.inner].cpu().numpy()

        def error(x: Tensor) -> Tensor:
            assert reference is not None
            result, truth = reference.pair(levels.to_counts(used(x)), where)
            return torch.tensor((weight * (result - truth) ** 2).sum())

        size = float(weight.sum()) * problem.y.shape[1]
        return weight * used(self.solve(problem, size, error if reference else None))
