"""Finds a camera's roll during its exposure, from how the blur changes across the frame.

Two kinds of motion are tried. In one the camera turns evenly about some point, so each place has
a straight smear. In the other it follows a kernel that has been found, and its angle is a linear
function of its place on that path. Each tile's spectrum is the evidence.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from icrestore.psf import blind, evidence, shapes, sparse, varying
from icrestore.psf.grey import Grey

TILES = 11  # a side, spread over the frame
LEAST_FRAME = 768  # pixels: a frame is not reduced to less for a short kernel's sake
LONGEST, SPACING = 30, 2.5  # of the smears that are tabulated, in the reduced frame's pixels
# What turning must add to the tiles' mean log odds: at least so much, and such a share of them.
LEAST_GAIN, LEAST_SHARE = 4.0, 0.08


@dataclasses.dataclass(frozen=True)
class Motion:
    """At each of some moments, the picture is moved by `shifts` and turned about `origin`.

    Places are complex numbers, row + i column, so that a small turn by t adds i t (place - origin).
    """

    shifts: Tensor
    angles: Tensor  # in radians
    weights: Tensor  # each moment's share of the exposure
    origin: complex

    def kernels(self, places: Tensor) -> Tensor:
        paths = self.shifts + 1j * self.angles * (places[:, None] - self.origin)
        paths = torch.view_as_real(paths - (paths * self.weights).sum(1, keepdim=True))
        radius = math.ceil(float(paths.abs().max())) + 1
        corner, each = (paths + radius).floor(), torch.arange(len(places))[:, None]
        kernels = torch.zeros(len(places), 2 * radius + 1, 2 * radius + 1)
        for step in np.ndindex(2, 2):
            pixel = corner + torch.tensor(step)
            share = (1 - (paths + radius - pixel).abs()).prod(2) * self.weights
            kernels.index_put_((each, *pixel.long().unbind(2)), share, accumulate=True)
        return kernels

    def grid(self, shape: Sequence[int]) -> np.ndarray:
        def kernel_at(place: np.ndarray) -> np.ndarray:
            kernel = self.kernels(torch.tensor([complex(*place)]))[0].double().numpy()
            return kernel / kernel.sum()

        return varying.grid(shape, float(self.angles.max() - self.angles.min()) / 2, kernel_at)


def _even(smear: complex, angle: float, origin: complex) -> Motion:
    time = torch.linspace(-0.5, 0.5, 200)
    return Motion(time * smear, time * angle, torch.full_like(time, 1 / len(time)), origin)


def _along(kernel: Tensor, slope: complex, origin: complex) -> Motion:
    shifts = torch.view_as_complex(((kernel > 0).nonzero() - len(kernel) // 2).float().contiguous())
    return Motion(shifts, (shifts * slope.conjugate()).real, kernel[kernel > 0], origin)


def _climbed(score: Callable[..., float], start: Sequence[float], step: float) -> list[float]:
    """The best of each parameter in turn, by ever smaller steps."""
    best, top = list(start), score(*start)
    for size in (step, step, step / 2, step / 2, step / 4):
        for axis, sign in np.ndindex(len(best), 2):
            near = [v + size * (2 * sign - 1) * (i == axis) for i, v in enumerate(best)]
            if (found := score(*near)) > top:
                best, top = near, found
    return best


def _best_even(odds: evidence.Evidence, places: Tensor, middle: complex) -> Motion:
    """Every smear is tried on every tile once, and each turn then looks its tiles' smears up."""
    count, unit = int(LONGEST / SPACING), SPACING / odds.ratio
    table = torch.full((2 * count + 1, 2 * count + 1, len(places)), -blind.LEAST_ODDS * 1.0)
    for i, j in np.ndindex(count + 1, 2 * count + 1):
        if math.hypot(i, j - count) <= count:
            kernel = shapes.trace(np.outer(np.linspace(-0.5, 0.5, 200), [i, j - count]) * unit)
            table[count + i, j] = table[count - i, 2 * count - j] = odds(
                torch.tensor(kernel).float()
            )
    reach = float((places - middle).abs().max())
    half = torch.arange(-count, count + 0.1, 0.5)
    # The smear in the middle, and what turning adds to it at the furthest tile.
    tried = torch.cartesian_prod(half, half, torch.arange(1, count + 0.1, 0.5))
    smears = torch.complex(*tried.T[:2])[:, None] + 1j * tried[:, 2:] * (places - middle) / reach
    rows, columns = (torch.view_as_real(smears).round().clamp(-count, count).long() + count).unbind(
        2
    )
    start = tried[table[rows, columns, torch.arange(len(places))].sum(1).argmax()].tolist()

    def motion(down: float, across: float, turn: float) -> Motion:
        return _even(complex(down, across) * unit, turn * unit / reach, middle)

    return motion(*_climbed(lambda *p: float(odds(motion(*p).kernels(places)).sum()), start, 0.25))


def _best_along(odds: evidence.Evidence, places: Tensor, kernel: Tensor, origin: complex) -> Motion:
    reach = float((places - origin).abs().max())

    def motion(down: float, across: float) -> Motion:
        return _along(kernel, complex(down, across) / reach, origin)

    def score(*slope: float) -> float:
        return float(odds(motion(*slope).kernels(places)).sum())

    coarse = [(0.4 * (i - 2), 0.4 * (j - 2)) for i, j in np.ndindex(5, 5)]
    return motion(*_climbed(score, max(coarse, key=lambda slope: score(*slope)), 0.2))


def find(whole: Grey, uniform: blind.Finding, window: Sequence[slice]) -> np.ndarray | None:
    """A grid of kernels, if the frame bears a turn out. `uniform` was found in that `window`."""
    shape, kernel = whole.y.shape, uniform.kernel
    ratio = min(1, 0.75 * evidence.LONGEST_REACH / max(sparse.reach(kernel), 1))
    ratio = max(
        ratio if len(uniform.odds) else 0, min(LEAST_FRAME / max(shape), 1) / (1 + (ratio < 0.5))
    )
    quick = evidence.Evidence(whole, ratio, TILES, quick=True)
    if len(quick.centres) < TILES:
        return None
    places = torch.view_as_complex(quick.centres)
    motions = [] if uniform.is_convincing() else [_best_even(quick, places, complex(*shape) / 2)]
    if len(uniform.odds) and not uniform.is_lens:
        origin = complex(*(part.start + part.stop for part in window)) / 2
        motions.append(_best_along(quick, places, kernel, origin))
    if not motions:
        return None
    odds = evidence.Evidence(whole, ratio, TILES)
    rated = [(odds(motion.kernels(places)), motion) for motion in motions]
    turned, best = max(rated, key=lambda pair: float(pair[0].sum()))
    still = [kernel, *(m.kernels(torch.tensor([m.origin]))[0] for m in motions)]
    gain = float(turned.mean()) - max(float(odds(k).mean()) for k in still)
    if gain < max(LEAST_GAIN, LEAST_SHARE * float(turned.mean())) or not blind.is_borne_out(turned):
        return None
    return best.grid(shape)
