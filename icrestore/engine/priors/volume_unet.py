"""A U-Net for volumes, whose convolutions are factored into a lateral and an axial one.

Features are (depth, channel, row, column) with channels last in memory, so that both factors are
the 2-D convolutions that every device does best.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from icrestore.engine.priors.unet import EMBEDDING

WIDTHS = (32, 48, 64)
MULTIPLE = (4, 8, 8)  # of a volume's sides


def _along_z(layer: nn.Module, x: Tensor) -> Tensor:
    """Applies a 2-D layer whose rows are the planes, and whose columns are each plane's pixels."""
    depth, _, rows, columns = x.shape
    pixels = x.permute(0, 2, 3, 1).reshape(1, depth, rows * columns, -1).permute(0, 3, 1, 2)
    out = layer(pixels).permute(0, 2, 3, 1)
    return out.reshape(out.shape[1], rows, columns, -1).permute(0, 3, 1, 2)


class Block(nn.Module):
    """A residual block of 3x3x3 voxels, whose thresholds follow the conditioning vector."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.lateral = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.axial = nn.Conv2d(width, width, (3, 1), padding=(1, 0), bias=False)
        self.shift = nn.Linear(EMBEDDING, width)
        with torch.no_grad():
            self.axial.weight.mul_(0.3)

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        return _along_z(self.axial, self.hidden(x, self.shift(embedding))).add_(x)

    def hidden(self, x: Tensor, shift: Tensor) -> Tensor:
        return self.lateral(x).add_(shift[..., None, None]).relu_()


class Level(nn.Module):
    """Halves every axis, runs `inner` between two blocks, and returns at the size it was given."""

    def __init__(self, outer: int, width: int, inner: "Level | None") -> None:
        super().__init__()
        self.lateral_down = nn.Conv2d(outer, outer, 2, 2, bias=False)
        self.axial_down = nn.Conv2d(outer, width, (2, 1), (2, 1), bias=False)
        self.first, self.inner, self.second = Block(width), inner, Block(width)
        self.axial_up = nn.ConvTranspose2d(width, outer, (2, 1), (2, 1), bias=False)
        self.lateral_up = nn.ConvTranspose2d(outer, outer, 2, 2, bias=False)
        self.kept = nn.Parameter(torch.full((width, 1, 1), 0.3))

    def forward(self, x: Tensor, embedding: Tensor, memory: dict[int, Tensor]) -> Tensor:
        h = _along_z(self.axial_down, self.lateral_down(x))
        if (earlier := memory.pop(len(self.kept), None)) is not None:
            h = torch.addcmul(h, self.kept.to(h.dtype), earlier)
        h = self.first(h, embedding)
        h = self.inner(h, embedding, memory) if self.inner else h
        h = memory[len(self.kept)] = self.second(h, embedding)
        return self.lateral_up(_along_z(self.axial_up, h)).add_(x)


class VolumeUNet(nn.Module):
    """Three levels. The finest is at half the lateral size and the whole depth, since voxels are
    usually longer than they are wide."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        fine, middle, coarse = WIDTHS
        self.head = nn.Conv2d(inputs, fine, 2, 2, bias=False)
        self.first, self.second = Block(fine), Block(fine)
        self.inner = Level(fine, middle, Level(middle, coarse, None))
        self.tail = nn.Conv2d(fine, 4 * outputs, 1)
        self.kept = nn.Parameter(torch.full((fine, 1, 1), 0.3))
        with torch.no_grad():
            for parameter in self.tail.parameters():
                parameter.mul_(0.03)

    def forward(self, x: Tensor, embedding: Tensor, memory: dict[int, Tensor]) -> Tensor:
        """x is (depth, input, row, column). `memory` carries each level's features, by their
        width, from one call to the next."""
        depth, _, rows, columns = x.shape
        lack = [-n % step for n, step in zip((depth, rows, columns), MULTIPLE, strict=True)]
        if any(lack):
            x = F.pad(x, (0, lack[2], 0, lack[1], 0, 0, 0, lack[0]))
        h = self.head(x).contiguous(memory_format=torch.channels_last)
        del x
        if (earlier := memory.pop(len(self.kept), None)) is not None:
            h = torch.addcmul(h, self.kept.to(h.dtype), earlier)
        del earlier
        h = self.inner(self.first(h, embedding), embedding, memory)
        h = memory[len(self.kept)] = self.second(h, embedding)
        return F.pixel_shuffle(self.tail(h).contiguous(), 2)[:depth, :, :rows, :columns]
