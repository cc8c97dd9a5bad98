"""The network that denoises a picture with no blur, in one pass, whatever its noise.

It sees the picture as differences from local medians, in units of the local contrast. So its
result follows any change of offset or gain, and a bright part does not disturb a dim one.
"""

import itertools
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from icrestore.engine.priors.unet import EMBEDDING, Block
from icrestore.fast.hints import FACT_COUNT, Hints, fact, local_mean

WIDTHS = (64, 96, 128, 192)  # of the features at 1/2, 1/4, 1/8 and 1/16 of the picture's size
DEPTHS = (2, 2, 3, 1)  # residual blocks at each of those, on the way down and again on the way up
MULTIPLE = 16  # of a picture's sides
PATCH = 144  # the side of a training patch; a smaller picture is padded to it
CELL, REACH = 8, 3.0  # the contrast is measured in cells, and averaged under a Gaussian of so many
LINEAR = 8.0  # differences are compressed beyond so many times the local contrast
OUTLIER = 30.0  # times that contrast: more than a lone photon's pulse
INPUTS, OUTPUTS = 32, 32  # planes at half the picture's size


class Inputs(NamedTuple):
    planes: Tensor  # what the first layer sees
    facts: Tensor
    detail: Tensor  # the picture less its local median, in units of `contrast`
    contrast: Tensor  # (batch, 1, row, column)


class Outputs(NamedTuple):
    noise: Tensor  # what to subtract from the picture, in units of `Inputs.contrast`
    log_error: Tensor  # the logarithm of the result's expected squared error, in those units
    damaged: Tensor  # the log odds that there is anything to remove


def filled(y: Tensor, known: Tensor) -> Tensor:
    """With each unknown pixel at the mean of the nearest known ones."""
    y = torch.where(known > 0, y, 0)
    if y.shape[2:] == (1, 1):
        return y
    total, share = (F.avg_pool2d(F.pad(t, (0, 1, 0, 1)), 2) for t in (y, known))
    coarse = filled(total / share.clamp_min(0.25), (share > 0).to(y.dtype))
    return torch.where(known > 0, y, _enlarged(coarse, 2)[..., : y.shape[2], : y.shape[3]])


def _enlarged(x: Tensor, factor: int) -> Tensor:
    return F.interpolate(x, scale_factor=factor, mode="bilinear")


def _medians(x: Tensor) -> Tensor:
    """Of each 2x2 block."""
    upper, lower = x[..., ::2, :], x[..., 1::2, :]
    low, high = upper.minimum(lower), upper.maximum(lower)
    return (low[..., ::2].maximum(low[..., 1::2]) + high[..., ::2].minimum(high[..., 1::2])) / 2


def _spread(sums: Tensor, share: Tensor) -> Tensor:
    """A mean over neighbouring cells, of which each counts by the `share` of it that is known."""
    taps = (-(torch.arange(-8, 9, device=sums.device) / REACH).square() / 2).exp()
    planes = torch.cat([sums, share], 1)
    planes = planes + 1e-6 * planes.mean((2, 3), keepdim=True)  # for cells far from any known one
    for shape in ((-1, 1), (1, -1)):
        filters = taps.view(shape).repeat(planes.shape[1], 1, 1, 1)
        planes = F.conv2d(planes, filters, padding="same", groups=len(filters))
    return planes[:, :-1] / planes[:, -1:].clamp_min(1e-20)


def _contrast(detail: Tensor, known: Tensor) -> Tensor:
    """For each cell. A mean of square roots follows neither a few bright stars nor flat paper."""
    share = F.avg_pool2d(known, CELL)
    power = F.avg_pool2d(detail.square().mean(1, keepdim=True) * known, CELL)
    return _spread((power / share.clamp_min(1e-6)) ** 0.25 * share, share).square()


def _keeping_light(removed: Tensor, contrast: Tensor, known: Tensor) -> Tensor:
    """Less its local mean. What a stuck pixel or a firefly held is not put back."""
    bounded = removed.clamp(-OUTLIER * contrast, OUTLIER * contrast) * known
    return removed - _enlarged(_spread(*(F.avg_pool2d(t, CELL) for t in (bounded, known))), CELL)


def described(y: Tensor, hints: Hints) -> Inputs:
    """`y` has three channels, sides that MULTIPLE divides, and its unknown pixels `filled`."""
    fine = _medians(_medians(y))
    coarse = _medians(_medians(fine))
    detail, eight_bit = y - _enlarged(fine, 4), fact(hints.facts, "eight_bit")
    cells = _contrast(detail, hints.known) + eight_bit * 0.5 / 255 + 1e-9
    contrast, half = _enlarged(cells, CELL), _enlarged(cells, CELL // 2)
    detail, level, around = detail / contrast, _enlarged(fine, 2), _enlarged(coarse, 8)
    far = F.avg_pool2d(coarse, 3, 1, 1, count_include_pad=False)
    bands = torch.cat([level - around, _enlarged(coarse - far, 8)], 1) / half
    clipped = (y >= hints.limits[:, 1:]).to(y.dtype) - (y <= hints.limits[:, :1]).to(y.dtype)
    stated = F.avg_pool2d(hints.sigma, 2).expand_as(level) / half
    planes = [
        F.pixel_unshuffle(LINEAR * (detail / LINEAR).asinh(), 2),
        2 * (bands / 2).asinh(),
        F.pixel_unshuffle(1 - hints.known, 2),
        F.avg_pool2d(clipped, 2),
        fact(hints.facts, "given") * 2 * stated.clamp(0.01, 30).log(),
        eight_bit * 3 * (level.clamp(0, 1) - 0.4),
        eight_bit * (30 * half).log(),
    ]
    stacked = torch.cat(planes, 1).contiguous(memory_format=torch.channels_last)
    return Inputs(stacked, hints.facts, detail, contrast)


class DenoiserNet(nn.Module):
    """A residual U-Net. The facts set its blocks' thresholds."""

    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Sequential(
            nn.Linear(FACT_COUNT, 64), nn.SiLU(), nn.Linear(64, EMBEDDING), nn.SiLU()
        )
        self.head = nn.Conv2d(INPUTS, WIDTHS[0], 3, padding=1, bias=False)
        self.encoder, self.decoder = (
            nn.ModuleList(
                nn.ModuleList(Block(width, torch.relu_) for _ in range(depth))
                for width, depth in zip(WIDTHS, DEPTHS, strict=True)
            )
            for _ in range(2)
        )
        steps = list(itertools.pairwise(WIDTHS))
        self.down = nn.ModuleList(nn.Conv2d(a, b, 2, 2, bias=False) for a, b in steps)
        self.up = nn.ModuleList(nn.ConvTranspose2d(b, a, 2, 2, bias=False) for a, b in steps)
        self.tail = nn.Conv2d(WIDTHS[0], OUTPUTS, 3, padding=1, bias=False)
        with torch.no_grad():
            self.tail.weight.mul_(0.1)

    def _level(self, index: int, x: Tensor, embedding: Tensor) -> Tensor:
        for block in self.encoder[index].children():
            x = block(x, embedding)
        if index < len(self.down):
            x = self.up[index](self._level(index + 1, self.down[index](x), embedding)).add_(x)
        for block in self.decoder[index].children():
            x = block(x, embedding)
        return x

    def forward(self, inputs: Inputs) -> Outputs:
        """The noise is a share of each pixel's own detail, which can take an outlier of any height
        away exactly, plus a correction."""
        features = self._level(0, self.head(inputs.planes), self.embed(inputs.facts))
        out = F.pixel_shuffle(self.tail(features).contiguous(), 2).float()
        correction, share, log_error, damaged = out.split((3, 3, 1, 1), 1)
        noise = correction.addcmul((2 * share - 1).sigmoid(), inputs.detail)
        grey = fact(inputs.facts, "grey")
        return Outputs(
            noise.lerp(noise.mean(1, keepdim=True), grey), 2 * log_error - 2, 2 * damaged
        )


class Denoised(NamedTuple):
    """In the picture's own units."""

    removed: Tensor  # the picture less the result; nothing where a pixel was unknown
    result: Tensor
    error_variance: Tensor  # the result's expected squared error, as a mean over the channels
    damaged: Tensor  # the probability that there was anything to remove near each pixel
    known: Tensor

    def noise_variance(self) -> Tensor:
        """Around each pixel. Noise is what was removed, plus the result's error, and under a
        posterior mean those two are uncorrelated."""
        squares = self.removed.square().mean(1, keepdim=True) + self.error_variance
        total, share = (local_mean(local_mean(t * self.known)) for t in (squares, 1))
        return total / share.clamp_min(1e-6)


def denoise(net: DenoiserNet, y: Tensor, hints: Hints, keep_light: bool = False) -> Denoised:
    """Grey or RGB pictures of any size. `keep_light` is for noise whose mean is zero."""
    _, channels, rows, columns = y.shape
    margins = (0, max(-columns % MULTIPLE, PATCH - columns), 0, max(-rows % MULTIPLE, PATCH - rows))
    known, sigma = F.pad(hints.known, margins), F.pad(hints.sigma, margins, "replicate")
    whole = filled(F.pad(y, margins), known) if any(margins) or not known.all() else y
    inputs = described(whole.expand(-1, 3, -1, -1), hints._replace(known=known, sigma=sigma))
    out = net(inputs)
    removed = out.noise[:, :channels] * inputs.contrast
    removed = _keeping_light(removed, inputs.contrast, known) if keep_light else removed
    variance = out.log_error.exp() * inputs.contrast.square()
    planes = removed * known, whole - removed, variance, out.damaged.sigmoid(), known
    return Denoised(*(plane[..., :rows, :columns] for plane in planes))
