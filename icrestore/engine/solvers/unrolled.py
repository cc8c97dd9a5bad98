"""The `fast` method: a few stages of data step and prior, trained end to end."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from icrestore.engine.data_step import Shortcut, data_step, iterative_data_step
from icrestore.engine.operators import laplacian
from icrestore.engine.operators.fourier import is_constant
from icrestore.engine.priors.unet import EMBEDDING, Memory, UNet
from icrestore.engine.problem import Problem

STAGES, GREY_STAGES = 6, 4
WIDTHS = (48, 80, 112)
# Conjugate gradients end at TOLERANCE, which costs under 0.04 dB on held-out pictures, or else at:
MOST_STEPS, TRAINING_STEPS, VARYING_STEPS = 22, 8, 6  # the last, where the blur changes across
TOLERANCE, QUIET = 2e-5, 0.05  # under QUIET noise, the same misfit hides more error: it tightens
# A dark pixel's weight, in times the usual. More would gain nothing there, and take more steps.
MOST_WEIGHT, MOST_WEIGHT_UNDER_BLUR = 8, 2.5


class UnrolledNet(nn.Module):
    """One U-Net serves every stage. A small network reads the blur, the noise and the stage's
    place in the run, and sets the data step and the U-Net's thresholds from them.

    Each stage sees the picture a quarter turn on from the last. Every filter then does the work of
    four, and the stages' errors differ and partly cancel, at no cost in arithmetic.
    """

    shortcut: Shortcut | None = None  # for the data step, where it has been compiled

    def __init__(self) -> None:
        super().__init__()
        self.describe = nn.Sequential(nn.Linear(14, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU())
        self.embed = nn.Linear(64, EMBEDDING)
        self.knobs = nn.Linear(64, 7)  # a stage's parameters; stored weights fix this name
        self.unet = UNet(32, WIDTHS, 16, torch.relu_)
        self.recall = nn.ModuleList(nn.Conv2d(n, n, 1, bias=False) for n in WIDTHS)
        for parameter in (*self.knobs.parameters(), *self.recall.parameters()):
            nn.init.zeros_(parameter)
        self.turn = 1  # quarters a stage; saved with the weights, which must be trained for it

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.turn)

    def set_extra_state(self, state: Tensor) -> None:
        self.turn = int(state)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        state.setdefault(prefix + "_extra_state", torch.tensor(0))  # version 1 does not turn
        super()._load_from_state_dict(state, prefix, *rest)

    def forward(
        self, problem: Problem, stages: int = STAGES, bfloat16: bool = False
    ) -> Iterator[Tensor]:
        """Yields each stage's estimate. `bfloat16` applies to the U-Net alone."""
        blur, y = problem.operator, problem.y
        z = previous = blur.start(y)
        level = problem.noise_level * (problem.noise_scale + y.new_zeros(len(y), 1, 1, 1))
        level = level.mean(1, keepdim=True)
        rough, descriptors = laplacian(z), _descriptors(problem, level)
        high, low = (1.5 * level).clamp_min(40 / 255), level.clamp_min(2 / 255 * blur.scale)
        high = torch.minimum(high, 12 * low)
        features: list[Tensor] = []
        measured = _measured(problem)
        for stage in range(stages):
            # Training rarely runs one stage alone, which does best when set as the middle of three.
            place, length = (stage / (stages - 1), min(stages, 8)) if stages > 1 else (0.5, 3)
            when = [place, stage == 0, stage == stages - 1, math.log(length / STAGES)]
            hidden = self.describe(
                torch.cat([descriptors, *(descriptors[:, :1] * 0 + v for v in when)], 1)
            )
            spectrum, momentum, error, boost = self.knobs(hidden)[..., None, None].tensor_split(
                (4, 5, 6), 1
            )
            sigma = high ** (1 - place) * low**place
            prior = _error_spectrum(spectrum, sigma, rough, stage == 0, y.shape[1])
            start = z.lerp(previous, -momentum)
            x, weight = self._fit(problem, start, prior, error.exp(), stage == 0)
            noise_map = _noise_map(problem, weight.detach(), level, measured)
            sigma = sigma * boost.exp()
            previous, quarters = z, self.turn * (stage + 1 - stages)  # the last stage is upright
            change, last = x - z, Memory(features, self.recall, self.turn)
            seen = _seen(x, change, noise_map, sigma)
            out, features = self.unet.stage(seen, self.embed(hidden), last, quarters, bfloat16)
            z = _denoised(x, change, sigma, out)
            yield z

    def _fit(
        self, problem: Problem, z: Tensor, prior: Tensor, prediction_error: Tensor, first: bool
    ) -> tuple[Tensor, Tensor]:
        """Moves z towards the data. Also returns each measurement's weight."""
        a, noise = problem.operator, problem.noise
        predicted = a.forward(z)
        if first:  # no estimate yet to tell outliers, or the photon count, by
            smooth = problem.y if noise.uniform else _local_mean(problem.y)
            residual, variance = problem.y - predicted, noise.variance(smooth)
        else:
            y = predicted + (problem.unclipped(predicted) - predicted) / problem.noise_scale
            residual, variance = noise.linearise(predicted, y, prediction_error)
            residual = residual * problem.noise_scale
        is_sharp = is_constant(a.gram, 2)
        most = MOST_WEIGHT if is_sharp else MOST_WEIGHT_UNDER_BLUR
        variance = variance.clamp_min(problem.noise_level**2 / most)
        weight = problem.weighted(1 / (variance * problem.noise_scale**2))
        if first and is_sharp and a.scale == 1:  # z is still the measurement itself
            return z, weight
        channels = torch.is_tensor(problem.noise_scale) and problem.noise_scale.shape[1] > 1
        uneven = channels or not noise.uniform or problem.trust is not None
        blur, spectrum = a.in_light()[0], problem.noise_spectrum
        parts = blur, problem.masked(residual), weight, prior
        if not blur.shift_invariant:
            change = iterative_data_step(*parts, VARYING_STEPS, spectrum)
        elif uneven or problem.mask is not None:
            steps = TRAINING_STEPS if self.training else MOST_STEPS
            tolerance = TOLERANCE * min(problem.noise_level / QUIET, 1) ** 2
            change = data_step(*parts, steps, spectrum, tolerance, self.shortcut)
        else:
            change = data_step(*parts, 0, spectrum)
        return a.moved(z, change), weight


def _seen(x: Tensor, change: Tensor, noise_map: Tensor, sigma: Tensor) -> Tensor:
    """The U-Net's input: the picture, what the data step changed in it, and the noise."""
    picture = (x - 0.45) / (2 * (sigma**2 + 0.05**2).sqrt())
    planes = picture.expand(-1, 3, -1, -1), (change / sigma).expand(-1, 3, -1, -1), noise_map
    return torch.cat(planes, 1)


def _denoised(x: Tensor, change: Tensor, sigma: Tensor, out: Tensor) -> Tensor:
    """The U-Net's output is x's noise, and how much of the data step to take back."""
    out = out[..., : x.shape[2], : x.shape[3]]
    noise = out[:, :3] if x.shape[1] == 3 else out[:, :3].mean(1, keepdim=True)
    return x.addcmul(noise, -sigma).addcmul_(out[:, 3:].contiguous().tanh(), change, value=-1)


def _local_mean(y: Tensor) -> Tensor:
    """Over 5x5 pixels."""
    padded, (h, w) = F.pad(y, (2,) * 4, "replicate"), y.shape[2:]
    rows = functools.reduce(torch.add, (padded[..., i : i + h, :] for i in range(5)))
    return functools.reduce(torch.add, (rows[..., j : j + w] for j in range(5))) / 25


def _descriptors(problem: Problem, level: Tensor) -> Tensor:
    """Ten numbers that describe each picture's blur and noise, whatever its size."""
    blur, one = problem.operator, torch.ones_like(level[:, 0, 0, 0])
    rough = laplacian(problem.y)
    fine = laplacian(problem.y.new_empty(blur.shape))
    bands = [torch.ones_like(fine), (-4 * fine).exp(), (-25 * fine).exp()]
    power = blur.gram * blur.scale**2
    passed = [((power * b).sum((-2, -1)) / b.sum() + 1e-4).log().flatten() / 3 for b in bands]
    coarse = [0 * one, 0 * one]
    if problem.noise_spectrum is not None:
        band = (-4 * rough).exp()
        power = ((problem.noise_spectrum * band).sum((-2, -1)) / band.sum()).log()
        coarse = [power[:, 0], power[:, -1]]
    pixel = level[:1]
    efficiency = problem.noise.linearise(pixel, pixel, pixel**0)[1] / problem.noise.variance(pixel)
    descriptors: list[Tensor | float] = [
        (20 * level).log().flatten(),
        *(p + 0.5 for p in passed),
        *coarse,
        efficiency.log().flatten(),
        float(not problem.noise.uniform),
        math.log(blur.scale),
        float(problem.y.shape[1] == 1),
    ]
    return torch.stack([one * value for value in descriptors], 1)


def _error_spectrum(
    learned: Tensor, sigma: Tensor, rough: Tensor, first: bool, channels: int
) -> Tensor:
    """How wrong the estimate may be at each frequency: a power law, far lower for chroma."""
    planes, log_frequency = [], (4 * rough + 0.05).log()
    for axis, usual in enumerate((8.0, 1.0) if channels == 3 else (4.0,)):
        slope = learned[:, 2 + axis, None] + (1.0 if first else 0.3)
        size = learned[:, axis, None] + (usual * (0.2 if first else 1) * sigma**2).log()
        planes.append((size - slope * log_frequency).exp())
    return torch.cat(planes + planes[1:], 1)


def _measured(problem: Problem) -> Tensor:
    """For each pixel, the share of its channels that were measured. A clipped one counts half."""
    measured = (problem.weighted(torch.ones_like(problem.y)) > 0).to(problem.y.dtype)
    if problem.clipped is not None:
        measured = measured - 0.5 * problem.clipped.abs()
    return measured.mean(1, keepdim=True)


def _noise_map(problem: Problem, weight: Tensor, level: Tensor, measured: Tensor) -> Tensor:
    """Two planes on the fine grid: each pixel's relative noise, and whether it was measured."""
    noisiness = (weight.mean(1, keepdim=True) * level.detach() ** 2 + 0.05).log() / 2
    planes = torch.cat([noisiness, measured], 1)
    return F.interpolate(planes, problem.operator.shape) if problem.operator.scale > 1 else planes
