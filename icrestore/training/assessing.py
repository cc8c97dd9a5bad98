"""What the assessor is trained to say about a simulated capture, and how that is scored."""

import functools
from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from icrestore.engine.colour import to_opponent
from icrestore.engine.precision import has_bfloat16
from icrestore.estimate.assessor_net import BLUR_KINDS, CELL, NOISE_KINDS, Answers, Cells
from icrestore.training.captures import Capture, Stock, random_capture
from icrestore.training.pictures import Patches

BATCH, GREY = 32, 13  # captures in a step, and how many of them are grey
VALIDATION_BATCHES = 12
_stock = functools.lru_cache(1)(Stock)  # one for a whole run


def correlation_of(error: Tensor) -> Tensor:
    """The five numbers of NoiseCorrelation for each picture, the last as its logarithm."""
    e = to_opponent(error)
    e = e / (F.avg_pool2d(e.square().mean(1, keepdim=True), CELL).sqrt() + 1e-5).repeat_interleave(
        CELL, 2
    ).repeat_interleave(CELL, 3).clamp_min(0.3 * error.std((1, 2, 3), keepdim=True))
    products = (e[..., 1:] * e[..., :-1], e[..., 1:, :] * e[..., :-1, :], e * e)
    moments = torch.stack([product.mean((2, 3)) for product in products], 2) + 1e-9
    luma, chroma = moments[:, 0], moments[:, -2:].mean(1)
    ratio = (chroma[:, 2:] / luma[:, 2:]).sqrt().clamp(0.1, 3).log()
    return torch.cat([luma[:, :2] / luma[:, 2:], chroma[:, :2] / chroma[:, 2:], ratio], 1)


def _stacked(pictures: list[np.ndarray], device: torch.device) -> Tensor:
    return torch.from_numpy(np.stack(pictures)).permute(0, 3, 1, 2).contiguous().to(device)


def _terms(net: nn.Module, captures: list[Capture]) -> dict[str, Tensor]:
    """Each loss, and each validation figure, with one value for each capture that it applies to."""
    device = next(net.parameters()).device
    error = _stacked([capture.error for capture in captures], device)
    half = device.type == "cpu" and has_bfloat16()
    cells: Cells = net(_stacked([capture.pixels for capture in captures], device), half)
    said: Answers = net.answer(cells.features.flatten(2).transpose(1, 2))  # type: ignore[operator]
    truths = [
        (NOISE_KINDS.index(c.noise), BLUR_KINDS.index(c.blur), c.compressed, c.enlarged)
        for c in captures
    ]
    noise, blur, compressed, enlarged = torch.tensor(truths, device=device).T
    power = F.avg_pool2d(F.pad(error.square().mean(1, keepdim=True), (4,) * 4, "reflect"), 16, CELL)
    counted = (power > 1e-8) & (noise > 0).view(-1, 1, 1, 1)
    miss = (cells.log_sigma - power.clamp_min(1e-8).log() / 2).abs()
    surprise = miss * (-cells.log_error).exp() + cells.log_error  # under a Laplace distribution
    lags = (said.correlation - correlation_of(error)).abs() @ error.new_tensor([2, 2, 1, 1, 0.7])
    flags = torch.cat([said.compressed, said.enlarged], 1)
    present = torch.stack([compressed, enlarged], 1).float()
    each = (
        1.5 * F.cross_entropy(said.noise, noise, reduction="none")
        + 1.5 * F.cross_entropy(said.blur, blur, reduction="none")
        + 0.3 * F.binary_cross_entropy_with_logits(flags, present, reduction="none").sum(1)
        + 0.6 * (surprise * counted).mean((1, 2, 3))
        + lags * (noise > 0)
    )
    return {
        "loss": each,
        "noise kind right, %": 100.0 * (said.noise.argmax(1) == noise),
        "blur kind right, %": 100.0 * (said.blur.argmax(1) == blur),
        "a cell's error in level, %": 100 * miss[counted],
    }


def _batch(net: nn.Module, draw: Callable[[bool], Capture]) -> list[dict[str, Tensor]]:
    counts = ((True, GREY), (False, BATCH - GREY))
    return [_terms(net, [draw(grey) for _ in range(n)]) for grey, n in counts]


def assessing_loss(net: nn.Module, patches: Patches, progress: float) -> Tensor:
    return torch.cat([terms["loss"] for terms in _batch(net, _stock(patches).pick)]).mean()


def assessing_scores(net: nn.Module, held_out: Tensor) -> dict[str, float]:
    draw = functools.partial(random_capture, Patches.of_batch(held_out))
    found = [terms for _ in range(VALIDATION_BATCHES) for terms in _batch(net, draw)]
    return {key: float(torch.cat([terms[key] for terms in found]).mean()) for key in found[0]}
