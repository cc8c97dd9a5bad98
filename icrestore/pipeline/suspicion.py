"""Asks the assessor whether a picture is worth searching for a blur.

It knows shakes of up to 35 pixels that are the same throughout. A longer one shows in a reduced
copy, and a camera that turned leaves the middle sharp and shows in the corners.
"""

import dataclasses
import itertools

import numpy as np

from icrestore.estimate import assessor, regions
from icrestore.pipeline.estimate_noise import Survey

# The probability of a blur under which none is looked for, and the same if only corners show one.
SUSPECTED, SUSPECTED_IN_CORNERS = 0.3, 0.5
REDUCTIONS, REDUCED_SIDE, LEAST_REDUCED = (2, 4), 288, 160
CORNER, LEAST_TURNED = 160, 256  # the sides of a corner, and of the least picture that has them


@dataclasses.dataclass(frozen=True)
class Suspicion:
    verdict: assessor.Verdict  # at the picture's own size
    shaken: float  # the highest probability of a shake at any size
    corners: float  # the second highest in a corner

    @property
    def is_blurred_throughout(self) -> bool:
        return max(self.verdict.blurred, self.shaken) >= SUSPECTED

    @property
    def may_have_turned(self) -> bool:
        return self.corners >= (SUSPECTED if self.is_blurred_throughout else SUSPECTED_IN_CORNERS)

    @property
    def is_worth_a_search(self) -> bool:
        return self.is_blurred_throughout or self.may_have_turned


def of(survey: Survey, counts: np.ndarray, window: tuple[slice, slice]) -> Suspicion | None:
    """`window` is where the picture's edges are sharpest."""
    sample, (channels, *shape) = survey.sample, counts.shape

    def assessed(*crops: np.ndarray) -> assessor.Verdict | None:
        return assessor.assess(survey.priors.assessor, crops, (sample.low, sample.high))

    def shake(part: np.ndarray) -> float:
        found = assessed(survey.units.to_working(part))
        return found.blur["shake"] if found else 0.0

    verdict = survey.verdict
    if len(sample.crops) > 1:  # they may all have missed a small, sharp subject
        verdict = assessed(*sample.crops[::3], survey.units.to_working(counts[:, *window]))
    if verdict is None:
        return None
    shaken, corners = verdict.blur["shake"], [0.0, 0.0]
    for factor in (f for f in REDUCTIONS if min(shape) // f >= LEAST_REDUCED):
        part = counts[:, *regions.around(window, shape, (factor * REDUCED_SIDE) ** 2)]
        h, w = (n // factor for n in part.shape[1:])
        blocks = part[:, : h * factor, : w * factor].reshape(channels, h, factor, w, factor)
        shaken = max(shaken, shake(blocks.mean((2, 4))))
    if min(shape) >= LEAST_TURNED:
        side = min(CORNER, min(shape) // 3)
        ends = [(slice(n // 16, n // 16 + side), slice(-n // 16 - side, -n // 16)) for n in shape]
        corners = sorted(shake(counts[:, *corner]) for corner in itertools.product(*ends))
    return Suspicion(verdict, shaken, corners[-2])
