"""What `fast` does with a volume that its PSF does not explain, as is usual with bright stacks."""

import dataclasses
import itertools
import math
from collections import deque
from collections.abc import Callable, Container

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from icrestore.engine.misfit import Misfit
from icrestore.engine.padding import Window
from icrestore.engine.problem import Problem
from icrestore.engine.solvers.lucy import richardson_lucy
from icrestore.pipeline.solver import Solver
from icrestore.psf import cones

# A residual's coarse power, and its share of the variance. On simulated stacks, an exact PSF stayed
# under these, and an NA that was 11% too high passed twice as much.
MISFIT = 25, 0.001
# The share of that variance which a continued PSF may leave. On simulated stacks whose light did
# end with the PSF, it left four times as much or more.
CLEARLY_BETTER = 0.7
# Of a stack's range: the most by which its background may vary. Long cones would take more for
# their own haze, and remove it.
EVEN = 0.02
HEDGE_STEPS = 30
HEDGED = "the PSF does not explain it closely, so the result is partly Richardson-Lucy's"
CONTINUED = "its light reaches further along z than the PSF, whose cones were continued"


@dataclasses.dataclass(frozen=True)
class Attempt:
    """A block of a stack, solved under one PSF."""

    problem: Problem
    frame: Window
    x: Tensor
    misfit: Misfit
    flux: float = 1.0  # the sum of that PSF, where the given one's is 1

    @property
    def mismatch(self) -> float:
        """From 0 where the PSF fits, to 1 where it plainly does not."""
        found = self.misfit
        beyond = (found.coarse_power / MISFIT[0] - 1, found.unexplained / MISFIT[1] - 1)
        return math.prod(min(max(excess, 0), 1) for excess in beyond)


def reported(notes: Container[str]) -> dict[str, bool]:
    """The report's keys for what those notes say was done."""
    keys = {"hedged": HEDGED, "cones_continued": CONTINUED}
    return {key: True for key, note in keys.items() if note in notes}


def _rim_spread(y: Tensor) -> float:
    """How far the background differs along a stack's sides. It is read in each place's darkest
    plane, which a specimen's cones pass by."""
    darkest = F.avg_pool2d(y[0, 0], [min(n, 4) for n in y.shape[3:]]).amin(0)
    rim = torch.cat([darkest[0], darkest[-1], darkest[:, 0], darkest[:, -1]])
    return float(rim.quantile(0.9) - rim.quantile(0.1))


def under_longer_cones(
    first: Attempt,
    kernel: np.ndarray,
    solve: Callable[[np.ndarray, float], Attempt],
    solver: Solver,
) -> Attempt:
    """The block under the PSF with its cones continued, if that explains it; or else `first`."""
    y, (floor, top) = first.problem.y[first.frame], first.problem.levels
    longer = cones.continued(kernel, y.shape[2]) if _rim_spread(y) < EVEN * (top - floor) else None
    if longer is None:
        return first
    flux, enough = float(longer.sum()), CLEARLY_BETTER * first.misfit.unexplained
    return solver.better_of(
        first, lambda: solve(longer / flux, flux), lambda it: it.misfit.unexplained < enough
    )


def hedged(attempt: Attempt) -> Tensor:
    """Under a wrong PSF the network explains the misfit with holes and cones, which Richardson-Lucy
    has not yet reached. Their mean has less error."""
    steps = itertools.islice(richardson_lucy(attempt.problem, heavy_ball=True), HEDGE_STEPS)
    return attempt.x.lerp(deque(steps, maxlen=1)[0], attempt.mismatch / 2)
