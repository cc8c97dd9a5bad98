"""The compact U-Net inside both bundled networks."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

Activation = Callable[[Tensor], Tensor]
EMBEDDING = 32
MULTIPLE = 8  # of a picture's sides: one pixel-unshuffle and two halvings


class Block(nn.Module):
    """A residual block whose thresholds follow the conditioning vector."""

    def __init__(self, width: int, activation: Activation) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.film = nn.Linear(EMBEDDING, 2 * width)
        self.activation = activation
        with torch.no_grad():
            self.film.weight.zero_()
            self.film.bias.zero_()
            self.second.weight.mul_(0.1)

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        gain, shift = self.film(embedding).to(x.dtype)[:, :, None, None].chunk(2, 1)
        return self.second(self.activation(torch.addcmul(shift, self.first(x), 1 + gain))).add_(x)


class Memory(NamedTuple):
    """What one call of a U-Net leaves to the next."""

    features: list[Tensor]  # of each level; none before the first call
    layers: nn.ModuleList  # that they pass through
    turn: int  # the quarters by which the picture has turned since

    def recalled(self) -> list[Tensor]:
        pairs = zip(self.layers, self.features, strict=False)
        return [turned(layer(features), self.turn) for layer, features in pairs]


class UNet(nn.Module):
    """Three levels, at 1/2, 1/4 and 1/8 of the picture's size. Input and output are at 1/2."""

    def __init__(
        self, inputs: int, widths: Sequence[int], outputs: int, activation: Activation
    ) -> None:
        super().__init__()
        a, b, c = widths
        self.head = nn.Conv2d(inputs, a, 3, padding=1, bias=False)
        self.blocks = nn.ModuleList(Block(width, activation) for width in (a, b, c, c, b, a))
        self.down = nn.ModuleList(nn.Conv2d(i, o, 2, 2, bias=False) for i, o in ((a, b), (b, c)))
        self.up = nn.ModuleList(
            nn.ConvTranspose2d(i, o, 2, 2, bias=False) for i, o in ((c, b), (b, a))
        )
        self.tail = nn.Conv2d(a, outputs, 3, padding=1, bias=False)

    def forward(
        self, x: Tensor, embedding: Tensor, memory: Sequence[Tensor] = ()
    ) -> tuple[Tensor, list[Tensor]]:
        """Returns the output and each level's last features; `memory` is added to its first."""

        def enter(level: int, features: Tensor) -> Tensor:
            features = features.add_(memory[level]) if memory else features
            return self.blocks[level](features, embedding)

        fine = enter(0, self.head(x.contiguous(memory_format=torch.channels_last)))
        middle = enter(1, self.down[0](fine))
        coarse = self.blocks[3](enter(2, self.down[1](middle)), embedding)
        middle = self.blocks[4](self.up[0](coarse).add_(middle), embedding)
        fine = self.blocks[5](self.up[1](middle).add_(fine), embedding)
        return self.tail(fine).to(x.dtype), [fine, middle, coarse]

    def stage(
        self, picture: Tensor, embedding: Tensor, last: Memory, quarters: int, bfloat16: bool
    ) -> tuple[Tensor, list[Tensor]]:
        """One call among several, on a picture that it sees turned by `quarters`. The output is at
        the picture's scale, and padded."""
        with torch.autocast("cpu", torch.bfloat16, enabled=bfloat16):
            out, features = self(fold(picture, "replicate", quarters), embedding, last.recalled())
        return unfold(out, quarters), features


def turned(x: Tensor, quarters: int) -> Tensor:
    return x.rot90(quarters, (2, 3)) if quarters % 4 else x


def padded(x: Tensor, padding: str) -> Tensor:
    rows, columns = (-n % MULTIPLE for n in x.shape[-2:])
    return F.pad(x, (0, columns, 0, rows), padding) if rows or columns else x


def fold(x: Tensor, padding: str, quarters: int = 0) -> Tensor:
    """Pads a picture to a size that the U-Net takes, turns it, and moves 2x2 blocks to channels.

    The result has its channels last in memory, as the convolutions want. Gathering them row by row
    stays in the cache, and is several times as quick as `pixel_unshuffle`.
    """
    blocks = turned(padded(x, padding), quarters).unflatten(3, (-1, 2)).unflatten(2, (-1, 2))
    rows = blocks.permute(0, 2, 1, 3, 5, 4).flatten(2, 4)  # (batch, row, channel, column)
    return rows.transpose(2, 3).contiguous().permute(0, 3, 1, 2)


def unfold(x: Tensor, quarters: int = 0) -> Tensor:
    """Undoes `fold`, but for its padding."""
    blocks = x.unflatten(1, (-1, 2, 2)).permute(0, 1, 4, 2, 5, 3)
    return turned(blocks.flatten(4).flatten(2, 3), -quarters)
