"""Random numbers and filters for (batch, channel, row, column) tensors: one draw a picture."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor


def uniform(x: Tensor, low: float = 0.0, high: float = 1.0, channels: int = 1) -> Tensor:
    return x.new_empty(len(x), channels, 1, 1).uniform_(low, high)


def log_uniform(x: Tensor, low: float, high: float, channels: int = 1) -> Tensor:
    return uniform(x, math.log(low), math.log(high), channels).exp()


def log_normal(x: Tensor, sigma: float, channels: int = 1) -> Tensor:
    return x.new_empty(len(x), channels, 1, 1).normal_(0, sigma).exp()


def chance(x: Tensor, probability: float) -> Tensor:
    return uniform(x) < probability


def either(x: Tensor, probability: float, yes: Tensor | float, no: Tensor | float) -> Tensor:
    return torch.where(chance(x, probability), yes, no)


def gamma(shape: Tensor) -> Tensor:
    """Gamma variables of that shape and unit scale; zero where the shape is."""
    law = torch.distributions.Gamma(shape.clamp_min(1e-3), shape.new_ones(()), validate_args=False)
    return law.sample() * (shape > 0)


def rms(x: Tensor) -> Tensor:
    return x.square().mean((1, 2, 3), keepdim=True).sqrt() + 1e-9


def luma(x: Tensor) -> Tensor:
    return 0.299 * x[:, :1] + 0.587 * x[:, 1:2] + 0.114 * x[:, 2:]


def mixed(x: Tensor, matrices: Tensor) -> Tensor:
    """Each pixel's colour times its picture's 3x3 matrix. A card's matrix product would round."""
    return sum(
        (matrices[..., i, None, None] * x[:, i, None] for i in (1, 2)),
        start=matrices[..., 0, None, None] * x[:, :1],
    )


def coordinates(x: Tensor) -> tuple[Tensor, Tensor]:
    """The row and the column of each pixel."""
    rows, columns = (torch.arange(n, device=x.device) for n in x.shape[2:])
    return rows[:, None], columns


def filtered(x: Tensor, transfer: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(x) * transfer, x.shape[2:])


def smoothed(x: Tensor, down: Tensor | float, across: Tensor | float | None = None) -> Tensor:
    """A square picture under a periodic Gaussian of those standard deviations, which may be 0."""
    lags = torch.fft.fftfreq(x.shape[3], 1 / x.shape[3], device=x.device).view(1, 1, 1, -1)

    def transfer(sigma: Tensor | float) -> Tensor:
        taps = (-(lags / (sigma + 1e-6)).square() / 2).exp()
        return torch.fft.fft(taps / taps.sum(-1, keepdim=True)).real

    horizontal = transfer(down if across is None else across)[..., : x.shape[3] // 2 + 1]
    return filtered(x, transfer(down).mT * horizontal)


def field(x: Tensor, knots: int) -> Tensor:
    """A smooth random plane of about unit variance, through so many knots a side."""
    coarse = x.new_empty(len(x), 1, knots, knots).normal_()
    return F.interpolate(coarse, x.shape[2:], mode="bicubic", align_corners=True)


def half_plane(x: Tensor) -> Tensor:
    """True on one side of a line, which often follows the rows or the columns."""
    rows, columns = (index / x.shape[3] - 0.5 for index in coordinates(x))
    quarters = uniform(x, 0, 4)
    angle = either(x, 0.7, quarters.floor(), quarters) * math.pi / 2
    return rows * angle.sin() + columns * angle.cos() > uniform(x, -0.1, 0.45)


def rolled(x: Tensor, shifts: Tensor) -> Tensor:
    """Each picture shifted periodically by its own (batch, 2, 1, 1) whole pixels."""
    for axis, index in enumerate(coordinates(x)):
        source = (index - shifts[:, axis, None]) % x.shape[2 + axis]
        x = x.gather(2 + axis, source.expand_as(x))
    return x
