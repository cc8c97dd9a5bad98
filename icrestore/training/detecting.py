"""What the impulse detector is trained on, and how it is scored."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from icrestore.estimate.impulses import planes_of
from icrestore.training import sensors
from icrestore.training.pictures import Patches
from icrestore.training.synthetic import log_uniform

SIDE, GREY, COLOUR = 56, 5, 4  # the size of a picture, and how many of each kind a step has
VALIDATION_BATCHES = 30


def _struck(patches: Patches, grey: bool) -> tuple[np.ndarray, np.ndarray]:
    """A slightly noisy picture with impulses, and where they are."""
    rng = patches.rng
    x, soft = patches.scene(SIDE)
    x = x.mean(2, keepdims=True) if grey else x
    if rng.random() < 0.15:
        x = sensors.smoothed(x, log_uniform(rng, 0.5, 3))
    if soft and rng.random() < 0.5:  # stars and spots that outshine the impulses
        x = x + log_uniform(rng, 3, 300) * x**3
    black, white = 0.0, 1.0
    if rng.random() < 0.3:
        black, white = np.quantile(x, [0.01, 0.99]) * [1, rng.choice([1, log_uniform(rng, 1, 30)])]
    y = x + log_uniform(rng, 0.5, 25) / 255 * (rng.random() < 0.9) * sensors.normal(rng, x)
    shape = x.shape if rng.random() < 0.75 else (SIDE, SIDE, 1)
    rate = rng.choice([0, log_uniform(rng, 0.003, 0.1), rng.uniform(0.03, 0.6)], p=[0.1, 0.4, 0.5])
    hit, values = rng.random(shape) < rate, rng.random(shape)
    fixed = rng.random(shape) < rng.choice([0, 1, rng.random()], p=[0.57, 0.38, 0.05])
    values = np.where(fixed, values < rng.choice([0.5, 0.5, 0.5, rng.random(), 0, 1]), values)
    y = np.where(hit, black + (white - black) * values, y)
    if x.max() <= 1 and white <= 1 and rng.random() < 0.7:
        y = (255 * y).clip(0, 255).round()
    return y.astype(np.float32), np.broadcast_to(hit, y.shape).astype(np.float32)


def _losses(net: nn.Module, patches: Patches) -> Tensor:
    """Each picture's cross-entropy. A value counts by how far it lies from its median, since that
    is about what a mistake there costs."""
    device, losses = next(net.parameters()).device, []
    for grey, count in ((True, GREY), (False, COLOUR)):
        pairs = zip(*(_struck(patches, grey) for _ in range(count)), strict=True)
        y, hit = (torch.from_numpy(np.stack(a)).permute(0, 3, 1, 2).to(device) for a in pairs)
        planes, miss = planes_of(y.contiguous())
        logits, weight = net(planes, y.shape[1]), 0.1 + miss.abs().clamp_max(1)
        each = F.binary_cross_entropy_with_logits(logits, hit, weight, reduction="none")
        losses.append(each.mean((1, 2, 3)))
    return torch.cat(losses)


def detecting_loss(net: nn.Module, patches: Patches, progress: float) -> Tensor:
    """The logarithm makes a picture with few impulses count, as it does in decibels."""
    return (_losses(net, patches) + 5e-3).log().mean()


def detecting_scores(net: nn.Module, held_out: Tensor) -> dict[str, float]:
    patches = Patches.of_batch(held_out)
    losses = torch.cat([_losses(net, patches) for _ in range(VALIDATION_BATCHES)])
    return {"weighted cross-entropy, in thousandths": 1000 * float(losses.mean())}
