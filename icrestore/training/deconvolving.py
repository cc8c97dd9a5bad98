"""Trains `volume`: stacks of drawn specimens under random microscopes."""

import dataclasses
import functools
import math
from collections import deque
from collections.abc import Iterable, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor, nn

from icrestore.engine import padding
from icrestore.engine.levels import levels
from icrestore.engine.noise import Gaussian, LaplaceGaussian, Noise, PoissonGaussian
from icrestore.engine.operators import blur_operator
from icrestore.engine.problem import Problem
from icrestore.engine.solvers.volume import QUIETEST_LEVEL, STAGES, VolumeNet
from icrestore.training import lenses, specimens
from icrestore.training.pictures import Patches
from icrestore.training.scores import device_of
from icrestore.training.synthetic import log_uniform

LAYERS, LENSES, RENEWED = 150, 60, 0.12  # kept at a time, and the chance that a draw replaces one
IDEAL = 0.68  # the share of stacks whose PSF is known exactly
# A stack's shape, and whether its sides are open. Periodic ones stand for a large stack's inside.
STACKS = [
    ((12, 40, 40), False),
    ((20, 32, 32), False),
    ((12, 40, 40), False),
    ((16, 32, 32), False),
]
STACKS += [((12, 32, 32), True), ((28, 32, 32), False), ((4, 56, 56), False), ((16, 24, 32), True)]


class Microscopes:
    """Draws problems from a pool of layers and PSFs that is renewed as it goes."""

    def __init__(self, rng: np.random.Generator, stacks: Sequence[np.ndarray] = ()) -> None:
        self.rng, self.stacks = rng, stacks
        self.layers: deque[np.ndarray] = deque(maxlen=LAYERS)
        self.lenses: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=LENSES)

    def _kernels(self, depth: int, ideal: bool) -> tuple[Tensor, Tensor]:
        """The true PSF, and the one that the solver is given."""
        rng = self.rng
        if len(self.lenses) < LENSES // 2 or rng.random() < RENEWED / 2:
            self.lenses.append(lenses.lens(rng))
        true, wrong = self.lenses[rng.integers(len(self.lenses))]
        radii = (
            rng.integers(min(depth // 2, 7), min(depth + 4, 20) + 1),
            *[rng.integers(10, 33)] * 2,
        )
        window = tuple(
            slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(true.shape, radii, strict=True)
        )
        pair = (true[window],) * 2 if ideal else (true, wrong[window])
        flips = np.flatnonzero(rng.random(3) < 0.5).tolist()
        first, second = (torch.from_numpy(k / k.sum()).flip(flips) for k in pair)
        return first, second

    def _scene(self, shape: tuple[int, ...], is_open: bool) -> Tensor:
        """The frame is its first voxels, moved onto something to see."""
        rng = self.rng
        while len(self.layers) < 6:
            self.layers.append(specimens.layer(rng, self.stacks))
        if rng.random() < (RENEWED if len(self.layers) == LAYERS else 0.7):
            self.layers.append(specimens.layer(rng, self.stacks))
        whole, frame = specimens.specimen(rng, self.layers), tuple(map(slice, shape))
        tried = [np.roll(whole, rng.integers(whole.shape), (0, 1, 2)) for _ in range(2)]
        x = max(tried, key=lambda moved: moved[frame].std())
        if rng.random() < 0.45:  # a specimen on a coverslip, with nothing above or below
            middle, half = shape[0] * rng.uniform(0.35, 0.65), shape[0] * rng.uniform(0.15, 0.55)
            distance = np.abs((np.arange(len(x)) - middle + len(x) / 2) % len(x) - len(x) / 2)
            x = x * ((half - distance) / rng.uniform(1, 3) + 1).clip(0, 1)[:, None, None]
        if rng.random() < 0.3:  # one cell in the dark, with a glow of its own
            offsets = (
                (np.indices(x.shape).T - np.divide(shape, 2)) / rng.uniform(0.12, 0.4, 3) / shape
            )
            inside = (5 * (1 - np.linalg.norm(offsets, axis=-1).T)).clip(0, 1)
            x = inside * (x + rng.uniform(0, 3) * x[frame].std())
        if rng.random() < 0.12:  # a few beads at most, and nothing else
            x, count = np.zeros_like(x), rng.integers(0, 4)
            x[*rng.integers(shape, size=(count, 3)).T] = rng.lognormal(0, 0.5, count)
            x = 100 * ndimage.gaussian_filter(x, rng.uniform(0.3, 0.9), mode="wrap")
        x = x if is_open else x[:, *frame[1:]]
        return torch.from_numpy(np.ascontiguousarray(x, np.float32))[None, None]

    def _noise(self, photons: float) -> Noise:
        """For a stack whose brightest voxel is 1, and holds so many photons."""
        kind, read = self.rng.random(), self.rng.choice([0.1, *self.rng.uniform(0.7, 5, 4)])
        sigma = 255 * (read + 0.5 * photons**0.5) / photons
        if kind < 0.1:
            return Gaussian(sigma) if kind < 0.07 else LaplaceGaussian(0.6 * sigma, 0.6 * sigma)
        return PoissonGaussian(255 * read / photons, photons)

    def draw(self, device: torch.device) -> tuple[Problem, padding.Window, Tensor]:
        """A problem, its frame, and the true scene there."""
        rng = self.rng
        shape, is_open = STACKS[rng.integers(len(STACKS))]
        ideal = rng.random() < IDEAL
        (true, given), x = self._kernels(shape[0], ideal), self._scene(shape, is_open)
        frame: padding.Window = (..., *map(slice, shape))
        z = blur_operator(true, x.shape[2:]).forward(x)[frame].clamp_min(0)
        if not ideal:  # the lamp flickers
            z = (
                z
                * torch.from_numpy(
                    rng.lognormal(0, rng.uniform(0, 0.008), (shape[0], 1, 1))
                ).float()
            )
        top = float(z.max()) + 1e-3
        background = (
            1.0
            if not x.any()
            else top * rng.choice([0, log_uniform(rng, 1e-3, 0.1), log_uniform(rng, 0.01, 2)])
        )
        x, z = ((t + background) / (top + background) for t in (x[frame], z))
        noise = self._noise(log_uniform(rng, 8 if ideal else 60, 20000))
        y = noise.sample(z, torch.Generator().manual_seed(int(rng.integers(2**62))))
        white = rng.uniform(0.5, 0.9) if rng.random() < 0.06 else math.inf
        y, clipped = y.clamp_max(white), (y >= white).float().to(device) if white < 1 else None
        if rng.random() < 0.3:  # the noise was estimated
            noise = noise.scaled(rng.lognormal(0, 0.1))
        if noise.uniform and rng.random() < 0.5:  # a camera's offset was left in
            offset = log_uniform(rng, 0.02, 10)
            x, y = x + offset, y + offset
        factor = max(
            QUIETEST_LEVEL / float(noise.scaled(1e3).variance(1e3 * y.mean()).sqrt() / 1e3), 1
        )
        x, y, noise = factor * x, factor * y, noise.scaled(factor)
        floor, mean, top = levels(y[0, 0].numpy())
        margins = padding.shared_margins(given)
        margins = margins if is_open else [margins[0], 0, 0]
        problem, frame = padding.pad(
            y.to(device), given, noise, mean, clipped=clipped, margins=margins
        )
        return dataclasses.replace(problem, levels=(floor, top)), frame, x.to(device)


@functools.cache
def _microscopes(patches: Patches, rng: np.random.Generator) -> Microscopes:
    return Microscopes(rng, patches.stacks)


def error(restored: Tensor, x: Tensor, problem: Problem) -> Tensor:
    """The log error that stands for PSNR, a share of one in which dim voxels count too, and two
    things that squares hardly notice: the background's drift, and the share of the flux lost."""
    level, floor = problem.noise_level, problem.levels[0]
    squares = ((restored - x) / level).square()
    relative = squares / (1 + (x - floor).relu() / (3 * level))
    lost = (restored - x).mean() / ((x - floor).abs().mean() + 0.1 * level)
    logs = 0.75 * (squares.mean() + 0.02).log() + 0.25 * (relative.mean() + 0.02).log()
    dim = (restored - x) / level / (1 + ((x - floor).relu() / level) ** 2)
    drift = F.avg_pool3d(dim, [min(n, 12) for n in dim.shape[2:]], ceil_mode=True).square().mean()
    return logs + 0.06 * (drift + 0.001).log() + 0.8 * (lost**2 + 0.03**2).sqrt()


def deconvolving_loss(net: nn.Module, patches: Patches, progress: float) -> Tensor:
    """Short runs come first, since they teach the same for less."""
    assert isinstance(net, VolumeNet)
    rng = patches.rng
    problem, frame, x = _microscopes(patches, rng).draw(device_of(net))
    stages = STAGES if rng.random() < 1.6 * progress - 0.2 else int(rng.integers(3, 6))
    stages = int(rng.integers(1, 11)) if rng.random() < 0.06 else stages
    errors = [error(estimate[frame], x, problem) for estimate in net(problem, stages)]
    return errors[-1] + 0.15 * (1 - progress) * torch.stack(errors).mean()


def gain(
    net: nn.Module, drawn: Iterable[tuple[Problem, padding.Window, Tensor]]
) -> dict[str, float]:
    """The mean gain in PSNR over the measurement."""
    gains = []
    for problem, frame, x in drawn:
        (restored,) = deque(net(problem), maxlen=1)
        before, after = ((t[frame] - x).square().mean() for t in (problem.y, restored))
        gains.append(float(10 * (before / after).log10()))
    return {"gain": float(np.mean(gains))}


def deconvolving_scores(net: nn.Module, held_out: Tensor) -> dict[str, float]:
    """On the same drawn stacks every time."""
    microscopes = Microscopes(np.random.default_rng(2**40))
    return gain(net, (microscopes.draw(held_out.device) for _ in held_out))
