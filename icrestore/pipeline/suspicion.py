"""Asks the assessor whether a picture is worth searching for a blur, and whether to believe it.

It knows shakes of up to 35 pixels that are the same throughout. A longer one shows in a reduced
copy, and a camera that turned leaves the middle sharp and shows in the corners.
"""

import dataclasses
import itertools

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from icrestore.engine.misfit import edge_kurtosis
from icrestore.estimate import assessor, regions
from icrestore.estimate.choice import PROBABLY
from icrestore.pipeline.estimate_noise import Survey
from icrestore.psf import blind, defocus, sparse

# The probability of a blur under which none is looked for. It is STRONGLY_SUSPECTED if only
# corners show one, and in a JPEG, since cameras soften what they save.
SUSPECTED, STRONGLY_SUSPECTED = 0.3, 0.5
LIKELY, PLAINLY = 0.65, 0.85  # probabilities worth telling the user of: a shake's, and any other
# From the wrong kernels found in simulations of the training photographs and of drawn scenes.
LONG, WIDE = 25, 1 / 30  # a kernel's side; and its standard deviation over its window's side
ROUND, HARDLY = 0.7, 0.15  # a ratio of a kernel's widths; and the probability of a doubtful shake
RANDOM_FIELD = 2.8  # of `edge_kurtosis`; blurred photographs have 3.3 and more
REDUCTIONS, REDUCED_SIDE, LEAST_REDUCED = (2, 4), 288, 160
CORNER, LEAST_TURNED = 160, 256  # the sides of a corner, and of the least picture that has them


def is_wide(finding: blind.Finding, side: int) -> bool:
    """Whether the window holds too few of the kernel's widths to prove it."""
    return sparse.widths(finding.kernel)[1] > WIDE * side


@dataclasses.dataclass(frozen=True)
class Suspicion:
    verdict: assessor.Verdict  # at the picture's own size
    shaken: float  # the highest probability of a shake at any size
    corners: float  # the second highest in a corner

    @property
    def is_compressed(self) -> bool:
        return self.verdict.compressed > PLAINLY

    @property
    def is_blurred_throughout(self) -> bool:
        needed = STRONGLY_SUSPECTED if self.is_compressed else SUSPECTED
        return max(self.verdict.blurred, self.shaken) >= needed

    @property
    def may_have_turned(self) -> bool:
        return self.corners >= (SUSPECTED if self.is_blurred_throughout else STRONGLY_SUSPECTED)

    @property
    def looks_shaken(self) -> bool:
        """Enough to say so. Fibres, once reduced, look somewhat like smears."""
        return self.verdict.blur["shake"] > LIKELY or self.shaken > PLAINLY

    @property
    def is_worth_a_search(self) -> bool:
        return self.is_blurred_throughout or self.may_have_turned

    def agrees_with(self, finding: blind.Finding, side: int) -> bool:
        """Whether a kernel that was found in a window of that `side` is to be believed. A search
        always finds one, so the less that could bear it out, the surer the assessor must be."""
        verdict, (short, long) = self.verdict, sparse.widths(finding.kernel)
        # In a camera's JPEG, the lens, the demosaicking and the noise reduction each add softness.
        from_camera = self.is_compressed and verdict.blur["shake"] < PROBABLY
        if not finding.is_convincing(blind.NARROWEST * (2 if from_camera else 1)):
            return False
        wide = is_wide(finding, side)
        if (wide or verdict.blurred < PROBABLY) and finding.odds.median() < blind.LEAST_ODDS:
            return False  # a soft background is enough to raise the mean
        if finding.is_lens:  # on a shaken picture, a round kernel only hardens the ghosts
            return verdict.blurred >= SUSPECTED and self.shaken <= PLAINLY
        if wide:
            return self.shaken > LIKELY
        if max(finding.kernel.shape) > LONG:  # in a soft scene, it can be a copy of its shapes
            return self.shaken >= (PROBABLY if self.is_compressed else STRONGLY_SUSPECTED)
        return short > ROUND * long or self.shaken >= HARDLY

    def may_be_soft_by_nature(self, finding: blind.Finding, y: Tensor) -> bool:
        """A shake or a disk leaves zeros in the spectrum that prove it, but a Gaussian leaves none.
        So that needs a surer assessor, and a grey picture `y` that is no smooth random field."""
        short, long = sparse.widths(finding.kernel)
        is_round = finding.is_lens or (short > ROUND * long and self.shaken < SUSPECTED)
        if not (is_round and defocus.is_bell(finding.kernel)):
            return False
        smooth = torch.from_numpy(ndimage.gaussian_filter(y.numpy(), 1.0))  # less noise
        is_random = edge_kurtosis(smooth[None, None]) < RANDOM_FIELD
        return self.verdict.blurred < STRONGLY_SUSPECTED or is_random


def of(survey: Survey, counts: np.ndarray, window: tuple[slice, slice]) -> Suspicion | None:
    """`window` is where the picture's edges are sharpest."""
    sample, (channels, *shape) = survey.sample, counts.shape

    def assessed(*crops: np.ndarray) -> assessor.Verdict | None:
        return assessor.assess(survey.priors.assessor, crops, (sample.low, sample.high))

    def shake(part: np.ndarray) -> float:
        found = assessed(survey.units.to_working(part))
        return found.blur["shake"] if found else 0.0

    if len(sample.crops) > 1:  # they may all have missed a small, sharp subject
        verdict = assessed(*sample.crops[::3], survey.units.to_working(counts[:, *window]))
    else:
        verdict = survey.verdict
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
