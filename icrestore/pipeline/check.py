"""Step 5: judges the restored picture, and gathers what was done into a `Result`."""

import math

from icrestore.degradation import Degradation
from icrestore.engine.solvers.certificate import Certificate
from icrestore.evaluation import Scores, evaluate
from icrestore.io.picture import Picture
from icrestore.pipeline import history
from icrestore.pipeline.result import Result
from icrestore.pipeline.solve import Solver


def _margin(found: Certificate) -> float:
    """A picture solved in pieces reports its weakest certificate."""
    return -math.inf if found.descent_constant is None else found.descent_constant


def score(image: Picture, clean: Picture | None) -> Scores | None:
    if clean is None:
        return None
    return evaluate(image.pixels, clean.pixels, axes=image.axes, reference_axes=clean.axes)


def check(
    restored: Picture, degradation: Degradation, solver: Solver, reference: Picture | None
) -> Result:
    scores = score(restored, reference)
    weakest = min(solver.certificates, key=_margin, default=None)
    rows, method = history.merge(solver.traces), solver.options.method
    return Result.of(restored.pixels, rows, method, solver.seconds, degradation, scores, weakest)
