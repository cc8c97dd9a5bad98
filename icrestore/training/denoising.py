"""Trains `denoiser` on the simulator's pictures."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from icrestore.fast.denoiser import PATCH, Inputs, described, filled
from icrestore.fast.hints import Hints
from icrestore.training.pictures import Patches, as_photos
from icrestore.training.simulator import handling, mixture
from icrestore.training.simulator.shots import Shots
from icrestore.training.simulator.stock import Stock

# An error under this share of the local contrast hardly counts. Without such a floor, clean and
# flat patches would outweigh those that decide a picture's score.
ERROR_FLOOR = 0.3
# The error's mean over a window counts again, so that the light is kept and no colour is cast.
BIAS_WINDOW, BIAS_WEIGHT = 24, 0.7
SIDE_WEIGHT = 0.015  # of the losses for the expected error and for the odds of damage
VALIDATED = 12  # patches of each family


class Pace(NamedTuple):
    batch: int  # patches in a step
    simulated: int  # at a time: a card is busy only with many
    passes: int  # over those, in another order each time
    drawn: int  # scenes on each shelf at the start
    quartered: float  # the share of the time that they are cut up, for more variety in a step


ON_A_CARD, ON_A_CPU = Pace(48, 2400, 2, 300, 0), Pace(3, 96, 1, 8, 0.6)
QUARTER = 80  # pixels a side; the quarters of a patch overlap, so that they keep JPEG's grid


class Batch(NamedTuple):
    """`Inputs`, and then the truth."""

    planes: Tensor
    facts: Tensor
    detail: Tensor
    contrast: Tensor
    noise: Tensor  # in units of `contrast`
    weight: Tensor  # of each pixel's squared error, in those units
    damaged: Tensor


def prepared(shots: Shots) -> Batch:
    """Errors count nearly as PSNR counts them, but for less beside a bright light. The weights
    depend on the noisy picture alone, so they do not bias the result's brightness."""
    known, scored = handling.masks(shots)
    y = filled(shots.y, known)
    inputs = described(y, Hints(known, shots.limits, shots.sigma, shots.facts))
    contrast, area = inputs.contrast, scored.mean((2, 3), keepdim=True).clamp_min(1e-6)
    usual = (contrast * scored).mean((2, 3), keepdim=True) / area + 1e-6
    peaks = 1 + 0.1 * inputs.detail.abs().mean(1, keepdim=True)
    weight = scored / area * contrast.square() / (usual * (contrast + 0.1 * usual) * peaks)
    return Batch(*inputs, (y - shots.x) / contrast, weight, shots.damaged)


def _quarters(batch: Batch) -> Batch:
    def cut(planes: Tensor) -> Tensor:
        if planes.shape[-1] == 1 or planes.ndim < 4:
            return torch.cat([planes] * 4)
        side = QUARTER * planes.shape[-1] // PATCH
        ends = slice(None, side), slice(-side, None)
        return torch.cat([planes[..., rows, columns] for rows in ends for columns in ends])

    quarters = Batch(*map(cut, batch))
    return Batch(*(tensor[quarters.weight.flatten(1).any(1)] for tensor in quarters))


@functools.lru_cache(1)
def _batches(patches: Patches, device: torch.device) -> Iterator[Batch]:
    torch.manual_seed(int(patches.rng.integers(2**62)))  # so that a resumed run draws afresh
    pace = ON_A_CARD if device.type == "cuda" else ON_A_CPU
    stock = Stock(patches.pictures, device, pace.drawn)
    while True:
        pool = prepared(mixture.simulate(stock, pace.simulated))
        size = pace.batch
        if torch.rand(()) < pace.quartered:
            pool, size = _quarters(pool), round(size * (PATCH / QUARTER) ** 2)
        for _ in range(pace.passes):
            order = torch.randperm(len(pool.facts), device=device)
            for chosen in order.unfold(0, size, size):
                yield Batch(*(tensor[chosen] for tensor in pool))


def denoising_batch(patches: Patches, device: torch.device) -> Batch:
    return next(_batches(patches, device))


def denoising_error(net: nn.Module, batch: Batch) -> Tensor:
    """The logarithm of each patch's squared error, which stands for PSNR."""
    with torch.autocast("cuda", torch.bfloat16, enabled=batch.planes.is_cuda):
        out = net(Inputs(*batch[:4]))
    squared = (out.noise - batch.noise).square().mean(1, keepdim=True)
    weighted = (out.noise - batch.noise) * batch.weight.sqrt()
    parts = weighted, BIAS_WEIGHT * F.avg_pool2d(weighted, BIAS_WINDOW)
    fine, coarse = (part.square().mean((1, 2, 3)) for part in parts)
    error = (fine + coarse + ERROR_FLOOR**2).log()
    # The Gaussian likelihood of the error, with a soft cap on what one outlier can add.
    log_error = out.log_error.clamp(-12, 12)
    surprise = 30 * ((squared.detach() + 1e-3) * (-log_error).exp() / 30).log1p() + log_error
    truth = batch.damaged.expand_as(out.damaged)
    doubt = F.binary_cross_entropy_with_logits(out.damaged, truth, reduction="none")
    return error.mean() + SIDE_WEIGHT * ((surprise + 2 * doubt) * (batch.weight > 0)).mean()


@functools.lru_cache(1)
def _held_out(pictures: Tensor) -> dict[str, Batch]:
    with torch.random.fork_rng([pictures.device] if pictures.is_cuda else []):
        torch.manual_seed(0)
        stock = Stock(as_photos(pictures), pictures.device, ON_A_CPU.drawn)
        count = VALIDATED * (8 if pictures.is_cuda else 1)
        families = mixture.FAMILIES.items()
        return {name: prepared(mixture.of_family(stock, kind, count)) for name, kind in families}


def denoising_scores(net: nn.Module, pictures: Tensor) -> dict[str, float]:
    """The PSNR on each family, the same patches every time. None counts for over 60 dB."""
    scores = {}
    for name, batch in _held_out(pictures).items():
        error = (net(Inputs(*batch[:4])).noise - batch.noise) * batch.contrast
        scored = (batch.weight > 0).expand_as(error)
        squared = (error.square() * scored).sum((1, 2, 3)) / scored.sum((1, 2, 3))
        scores[name] = float(-10 * (squared + 1e-6).log10().mean())
    return scores
