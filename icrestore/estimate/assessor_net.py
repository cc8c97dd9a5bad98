"""The small network that says what a picture suffers from. It sees nothing of absolute scale."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from icrestore.engine.colour import to_opponent

CELL = 8  # pixels a side: the noise is read once for each cell
NOISE_KINDS = ("none", "additive", "impulse", "speckle")
BLUR_KINDS = ("none", "defocus", "shake")
WIDTHS, HEADS, HEAD_WIDTH = (32, 48, 80), 4, 24
FINEST = 2e-3  # detail under this share of the local contrast is as good as none


class Cells(NamedTuple):
    """Each is shaped (batch, channel, row, column), with a place for each cell."""

    features: Tensor
    log_sigma: Tensor  # of the noise's standard deviation, in the picture's units
    log_error: Tensor  # of the expected absolute error in `log_sigma`


class Answers(NamedTuple):
    """Logits, each shaped (batch, choice), but for the correlation."""

    noise: Tensor
    blur: Tensor
    compressed: Tensor
    enlarged: Tensor
    correlation: Tensor  # as in NoiseCorrelation, with the logarithm of its last number


def _box(x: Tensor) -> Tensor:
    """The mean of each 3x3 neighbourhood."""
    x = F.pad(x, (1,) * 4, "replicate")
    x = x[..., :-2] + x[..., 1:-1] + x[..., 2:]
    return (x[..., :-2, :] + x[..., 1:-1, :] + x[..., 2:, :]) / 9


def _enlarged(x: Tensor, factor: int) -> Tensor:
    return F.interpolate(x, scale_factor=factor, mode="bilinear")


def companded(x: Tensor) -> Tensor:
    return (x.abs() + 1).log().copysign(x)  # log1p is several times slower


def local_planes(x: Tensor) -> tuple[Tensor, Tensor]:
    """Eight planes, each in local units, and the logarithm of each cell's unit of fine detail.

    The unit is a geometric mean, so that neither an edge nor a lamp in the next cell moves it far.
    `x` is grey or RGB, with sides that are multiples of CELL.
    """
    colours = F.pad(x, (0, 0, 0, 0, 0, 2)) if x.shape[1] == 1 else to_opponent(x) / 3**0.5
    smooth, coarse = _box(colours), _box(F.avg_pool2d(colours, 4))
    fine, band = colours - smooth, smooth - _enlarged(coarse, 4)
    least = 1e-6 * F.avg_pool2d(colours[:, :1].abs(), CELL) + 1e-12  # what float32 can resolve
    contrast = _box(F.avg_pool2d((fine + band).square().sum(1, keepdim=True), CELL)).sqrt() + least
    detail = F.avg_pool2d(fine.abs().mean(1, keepdim=True), 4)
    detail = (detail + FINEST * contrast.repeat_interleave(2, 2).repeat_interleave(2, 3)).log()
    log_unit, log_contrast = _box(F.avg_pool2d(detail, 2)), contrast.log()
    unit, wide = _enlarged(log_unit, CELL), _enlarged(log_contrast, CELL)
    planes = [
        companded(torch.cat([fine, band[:, 1:] / 2], 1) * (-unit).exp() / 2),
        (fine + band)[:, :1] * (-wide).exp() / 2,
        (unit - wide) / 2 + 1,
        companded(_enlarged(coarse[:, :1], 4) * (-wide).exp() / 3) / 2,
    ]
    return torch.cat(planes, 1), log_unit


class _Residual(nn.Module):
    def __init__(self, width: int, dilation: int = 1) -> None:
        super().__init__()
        self.spatial = nn.Conv2d(width, width, 3, padding=dilation, dilation=dilation)
        self.mix = nn.Conv2d(width, width, 1)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.mix(self.spatial(x).relu())


class AssessorNet(nn.Module):
    """Convolutions describe each cell, and attention pools any number of cells into answers.

    Attention lets one sharp edge outweigh a soft background, and one flat patch a busy scene.
    """

    def __init__(self) -> None:
        super().__init__()
        a, b, c = WIDTHS
        self.body = nn.Sequential(
            nn.Conv2d(32, a, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(a, b, 4, 2, 1),
            nn.ReLU(),
            _Residual(b),
            nn.Conv2d(b, c, 2, 2),
            nn.ReLU(),
            _Residual(c),
            _Residual(c, 2),
        )
        self.level = nn.Sequential(nn.Conv2d(c, 32, 1), nn.ReLU(), nn.Conv2d(32, 2, 1))
        self.attend = nn.Sequential(
            nn.Linear(c, c), nn.ReLU(), nn.Linear(c, (HEADS + 1) * HEAD_WIDTH + HEADS)
        )
        self.conclude = nn.Sequential(
            nn.Linear((HEADS + 1) * HEAD_WIDTH, 128), nn.SiLU(), nn.Linear(128, 14)
        )

    def forward(self, x: Tensor, bfloat16: bool = False) -> Cells:
        planes, log_unit = local_planes(x)
        folded = F.pixel_unshuffle(planes, 2).contiguous(memory_format=torch.channels_last)
        with torch.autocast("cpu", torch.bfloat16, enabled=bfloat16):
            features = self.body(folded)
        features = features.to(x.dtype)
        ratio, log_error = self.level(features).chunk(2, 1)
        return Cells(features, log_unit + ratio + 0.5, log_error.clamp(-4, 4) - 1)

    def answer(self, features: Tensor) -> Answers:
        """`features` is (batch, cell, channel): all the cells of each picture."""
        scores, values = self.attend(features).tensor_split([HEADS], 2)
        weights = F.pad(scores, (0, 1)).softmax(1)  # the last head takes the plain mean
        pooled = (weights[..., None] * values.unflatten(2, (HEADS + 1, HEAD_WIDTH))).sum(1)
        return Answers(*self.conclude(pooled.flatten(1)).split([4, 3, 1, 1, 5], 1))
