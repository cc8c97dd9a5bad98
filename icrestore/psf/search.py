"""Looks for a kernel from coarse to fine. No one setting finds every shake, so several searches
run on reduced copies of the picture, and the one that explains it with the fewest edges goes on.

The settings were chosen on simulated shakes of training photographs and of drawn text.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from icrestore.psf import sparse
from icrestore.psf.grey import resized

LONGEST = 101  # the side of the largest kernel; nor may it pass a quarter of the picture's
STEP, ROUNDS, EASING = 2**0.5, 5, 1.08  # between levels; on each; of the penalty in each round
JUDGED_SIDE, JUDGED_PENALTY = 54, 1e-3  # the searches are compared where the kernel is this small
FINALISTS = 4  # that are given more rounds before one is chosen
COMPACT = 2.5  # a kernel with a smaller standard deviation may be only where the hand rested
BOLDNESS = 0.035  # against the cost's leaning to no blur, for each e-fold of a kernel's area
USUAL_SLOPE = 0.2  # the steepest 3% of a photograph's slopes, at an eighth of its size


@dataclasses.dataclass(frozen=True)
class Search:
    share: float = 1.0  # of the largest side; a small kernel may swell in a large window
    coarsest: int = 5  # the side that it starts with
    penalties: tuple[float, float] = (3e-2, 1.5e-3)  # on each edge pixel, at first and at least
    ridge: float = 0.1
    floor: float = 0.08
    balanced: bool = False
    ink: tuple[float, float] | None = None  # the weight and the penalty of `sparse.Paper`


SEARCHES = (
    Search(),
    Search(balanced=True, ridge=0.2),
    Search(penalties=(5e-2, 3e-3), floor=0.04),
    Search(0.6),
    Search(0.37),
    Search(ink=(0.3, 0.001)),
    Search(0.7, floor=0.05, ink=(0.3, 0.001)),
    Search(penalties=(2e-2, 1e-3), ridge=0.3, floor=0.03, ink=(1, 0.1)),
    Search(0.7, penalties=(2e-2, 1e-3), floor=0.04, balanced=True, ink=(0.3, 0.02)),
    Search(0.7, penalties=(1e-2, 5e-4), ink=(0.3, 0.1)),
    Search(0.8, 9, (1e-2, 1e-3), floor=0.12, ink=(1, 0.1)),
)


def _grown(kernel: Tensor, side: int, ratio: float) -> Tensor:
    axis = (np.arange(side) - side // 2) / ratio + len(kernel) // 2
    grid = np.meshgrid(axis, axis, indexing="ij")
    k = ndimage.map_coordinates(kernel.numpy(), grid, order=1, mode="grid-constant")
    return torch.from_numpy(k / k.sum())


def softness(y: Tensor, ratio: float = 1.0) -> float:
    """A factor on the penalties, so that a picture of faint edges keeps some. It has been reduced
    by `ratio`."""
    slopes = sparse.gradients(y)[:, :-1, :-1].norm(dim=0)
    usual = USUAL_SLOPE / (8 * ratio) ** 0.5
    return min(max(float(slopes.quantile(0.97)) / usual, 0.05) ** 1.4, 1.5)


@dataclasses.dataclass(frozen=True)
class _Level:
    y: Tensor
    usable: Tensor
    ratio: float

    @functools.cached_property
    def softness(self) -> float:
        return softness(self.y, self.ratio)

    @functools.cached_property
    def paper(self) -> tuple[float, float]:
        """Its level, and the side of the ink: that of the values' longer tail."""
        side = 1.0 if float((self.y - self.y.mean()).pow(3).mean()) > 0 else -1.0
        return float(self.y.quantile(0.5 - 0.43 * side)), side


@dataclasses.dataclass
class _Progress:
    search: Search
    side: float  # of its window, at full size
    level: int  # that the kernel is for
    kernel: Tensor
    penalty: float
    is_path: bool = True  # and not a lens's patch

    def descend(self) -> int:
        """Goes one level finer, and returns that."""
        self.level -= 1
        side = max(math.ceil(self.side * STEP**-self.level) | 1, 3)
        self.kernel = _grown(self.kernel, side, STEP if len(self.kernel) > 1 else 1)
        return self.level

    def refine(self, level: _Level, paper: tuple[float, float], rounds: int) -> None:
        search, kernel = self.search, self.kernel
        ink = search.ink and sparse.Paper(*paper, *search.ink)
        for _ in range(rounds):
            scene = sparse.cartoon(level.y, kernel, self.penalty * level.softness, ink)
            edges = sparse.gradients(scene)
            weights = level.usable * (sparse.balance(edges) if search.balanced else 1)
            kernel = sparse.fit_kernel(edges, level.y, weights, kernel, search.ridge)
            kernel = sparse.tidy(kernel, search.floor, self.is_path)
            self.penalty = max(self.penalty / EASING, search.penalties[1])
        self.kernel = kernel


def kernels(y: Tensor, usable: Tensor) -> Iterator[tuple[Tensor, sparse.Paper | None]]:
    """The best, and then the best that is not COMPACT, each with any prior for print that found it.

    The picture should have little noise. `usable` is 0 where its pixels are not to be trusted.
    """
    largest = min(min(y.shape) // 4, LONGEST)
    judged = max(math.ceil(math.log(largest / JUDGED_SIDE, STEP)), 0)

    @functools.cache
    def level(index: int) -> _Level:
        ratio = STEP**-index
        return _Level(resized(y, ratio), resized(usable, ratio).clamp(0, 1) ** 2, ratio)

    def searched(search: Search) -> _Progress:
        side = largest * search.share
        first = max(math.ceil(math.log(side / search.coarsest, STEP)), judged)
        found = _Progress(search, side, first + 1, torch.ones(1, 1), search.penalties[0])
        while found.level > judged:
            found.refine(level(found.descend()), paper, ROUNDS)
        return found

    def cost(found: _Progress) -> float:
        small = level(judged)
        extra = math.ceil(largest * small.ratio) // 2 - len(found.kernel) // 2
        kernel = F.pad(found.kernel, (extra,) * 4)  # so that each is judged on the same pixels
        edges = sparse.cost(small.y, small.usable, kernel, JUDGED_PENALTY * small.softness)
        return edges * float(kernel.square().sum()) ** BOLDNESS

    def finished(entrants: list[_Progress]) -> tuple[Tensor, sparse.Paper | None]:
        further = [dataclasses.replace(e, search=Search(ink=e.search.ink)) for e in entrants]
        for found in further:
            found.refine(level(judged), paper, 3 * ROUNDS)
        best = dataclasses.replace(min(entrants + further, key=cost))
        best.is_path = int(best.kernel.count_nonzero()) < 2 * sparse.reach(best.kernel) ** 2
        best.side = min(best.side, 2.6 * (sparse.reach(best.kernel) + 2) * STEP**judged)
        while best.level:
            best.refine(level(best.descend()), paper, ROUNDS - 1)
        return best.kernel, best.search.ink and sparse.Paper(*paper, *best.search.ink)

    paper = level(judged + 1).paper
    ranked = sorted(map(searched, SEARCHES), key=cost)
    yield finished(ranked[:FINALISTS])
    if wide := [found for found in ranked if sparse.width(found.kernel) * STEP**judged > COMPACT]:
        yield finished(wide[:FINALISTS])
