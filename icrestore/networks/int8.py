"""A stage of `fast` in 8-bit integers, on a processor with AVX-512 VNNI.

Filters are rounded once, each to its own range, and features tile by tile as they are read. Sums,
skip connections and the first layer, which sees the picture itself, stay in float32.
"""

import dataclasses
from typing import Self

import torch
from torch import Tensor, nn

from icrestore.engine.priors.unet import Block, Memory, UNet
from icrestore.networks import compiled


def is_available() -> bool:
    return (library := compiled.library()) is not None and bool(library.has_int8())


def _keeping_sums(taps: Tensor) -> Tensor:
    """Rounds them up or down so that each sum over the last axis is rounded too. That sum is the
    response to a flat area, where an error would show as a lattice."""
    floors = taps.floor()
    shortfall = (taps - floors).sum(-1, keepdim=True).round()
    ranks = (floors - taps).argsort(stable=True).argsort()
    return (floors + (ranks < shortfall)).clamp(-127, 127)


@dataclasses.dataclass(frozen=True)
class Filters:
    """Of side 1, 2 (with a stride of 2) or 3 (zero-padded), laid out as int8.c wants them."""

    levels: Tensor
    steps: Tensor
    sums: Tensor
    inputs: int
    side: int

    @classmethod
    def of(cls, weight: Tensor) -> Self:
        outputs, inputs, side, _ = weight.shape
        steps = weight.detach().abs().amax((1, 2, 3)).clamp_min(1e-30) / 127
        levels = _keeping_sums(weight.detach().flatten(2) / steps.view(-1, 1, 1))
        packed = levels.reshape(outputs // 16, 16, inputs // 4, 4, -1).permute(0, 4, 2, 1, 3)
        return cls(packed.contiguous().to(torch.int8), steps, levels.sum((1, 2)), inputs, side)


def convolve(
    x: Tensor,
    filters: Filters,
    thresholds: Tensor | None = None,
    onto: Tensor | None = None,
    quarters: int = 0,
) -> Tensor:
    """filters * x, for one picture in float32. `thresholds` are as in `winograd.convolve`.

    With `onto`, the result is turned by `quarters` and added to that, in place. It may be any view
    whose channels are adjacent in memory.
    """
    x, outputs = x.contiguous(memory_format=torch.channels_last), len(filters.steps)
    grid = [n // 2 if filters.side == 2 else n for n in x.shape[2:]]
    y = x.new_empty(1, *grid, outputs).permute(0, 3, 1, 2) if onto is None else onto
    view = compiled.View.of(y, -quarters)
    fits = (len(y), y.shape[1], y.stride(1), view.rows, view.columns) == (1, outputs, 1, *grid)
    fits &= x.shape[:2] == (1, filters.inputs) and x.dtype == y.dtype == torch.float32
    if not fits or (thresholds is not None and thresholds.shape != (1, 2 * outputs)):
        raise ValueError(f"these filters do not take {x.shape} to {y.shape}")
    added = None if onto is None else view.start
    arrays = x, filters.levels, filters.steps, filters.sums, thresholds, added, view.start
    sizes = *x.shape[2:], filters.inputs, outputs, filters.side
    compiled.call("convolve_int8", arrays, *sizes, view.down, view.across, torch.get_num_threads())
    return y


def _rounded(layer: nn.Module, tap: int = 0) -> Filters:
    """Kept until the weights change. A transposed layer has a 1x1 bank for each of its taps."""
    weight = layer.get_parameter("weight")
    state = weight.data_ptr(), weight._version
    if vars(layer).get("_int8", (None,))[0] != state:
        banks = [weight]
        if isinstance(layer, nn.ConvTranspose2d):
            banks = list(weight.flatten(2).permute(2, 1, 0)[..., None, None])
        vars(layer)["_int8"] = state, [Filters.of(bank) for bank in banks]
    return vars(layer)["_int8"][1][tap]


def forward(unet: UNet, x: Tensor, embedding: Tensor, last: Memory) -> tuple[Tensor, list[Tensor]]:
    """`unet(x, embedding, last.recalled())`, with every addition done in place."""

    def block(index: int, features: Tensor) -> Tensor:
        layers = unet.blocks[index]
        assert isinstance(layers, Block)
        hidden = convolve(features, _rounded(layers.first), layers.film(embedding))
        return convolve(hidden, _rounded(layers.second), onto=features)

    def enter(level: int, features: Tensor) -> Tensor:
        if last.features:
            filters = _rounded(last.layers[level])
            convolve(last.features[level], filters, onto=features, quarters=last.turn)
        return block(level, features)

    def up(index: int, features: Tensor, skipped: Tensor) -> Tensor:
        for tap in range(4):
            places = skipped[..., tap // 2 :: 2, tap % 2 :: 2]
            convolve(features, _rounded(unet.up[index], tap), onto=places)
        return skipped

    fine = enter(0, unet.head(x))
    middle = enter(1, convolve(fine, _rounded(unet.down[0])))
    coarse = block(3, enter(2, convolve(middle, _rounded(unet.down[1]))))
    middle = block(4, up(0, coarse, middle))
    fine = block(5, up(1, middle, fine))
    return convolve(fine, _rounded(unet.tail)), [fine, middle, coarse]
