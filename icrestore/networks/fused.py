"""Runs a trained U-Net's layers through the compiled convolution, each in one pass over memory.

A layer falls back on torch wherever that would not be the same: on another device, in another
precision, or when a gradient is wanted.
"""

import torch
from torch import Tensor, nn

from icrestore.engine.priors.unet import Block, UNet
from icrestore.networks import compiled, winograd


def applies(x: Tensor, weight: Tensor) -> bool:
    plain = type(x) is Tensor and x.is_cpu and x.dtype == weight.dtype == torch.float32
    return plain and not (torch.is_grad_enabled() or torch.is_autocast_enabled("cpu"))


class FusedConvolution(nn.Conv2d):
    _filters: tuple[tuple[int, int], Tensor] | None = None  # and the weights that they are for

    @property
    def filters(self) -> Tensor:
        state = self.weight.data_ptr(), self.weight._version
        if self._filters is None or self._filters[0] != state:
            self._filters = state, winograd.transformed(self.weight)
        return self._filters[1]

    def forward(self, x: Tensor) -> Tensor:
        return winograd.convolve(x, self.filters) if applies(x, self.weight) else super().forward(x)


class FusedBlock(Block):
    first: FusedConvolution
    second: FusedConvolution

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        if not applies(x, self.first.weight):
            return super().forward(x, embedding)
        hidden = winograd.convolve(x, self.first.filters, thresholds=self.film(embedding))
        return winograd.convolve(hidden, self.second.filters, added=x)


def fuse(unet: UNet) -> None:
    """For a U-Net of rectifiers. Its weights and their names stay as they are."""
    if (library := compiled.library()) is None:
        return
    if not library.is_threaded() and torch.get_num_threads() > 2:  # torch's threads are quicker
        return
    unet.is_fused = True
    for layer in unet.modules():
        if winograd.suits(layer):
            layer.__class__ = FusedConvolution
        elif isinstance(layer, Block):
            layer.__class__ = FusedBlock
