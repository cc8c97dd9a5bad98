"""The paper's downsampling, which keeps the first pixel of each block."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor

from icrestore.engine.operators.base import Operator
from icrestore.engine.operators.fourier import dft, inverse_dft, is_constant

INTERPOLATION = {1: "linear", 2: "bicubic", 3: "trilinear"}  # the best that torch has


class Downsampling(Operator):
    """(S x)[i] = x[scale i] along every axis of `shape`, whose sides are multiples of `scale`."""

    def __init__(self, scale: int, shape: tuple[int, ...]) -> None:
        self.scale, self.shape, self.noise_gain = scale, shape, scale ** -len(shape)
        self.kept: tuple[Any, ...] = (..., *[slice(None, None, scale)] * len(shape))

    def forward(self, x: Tensor) -> Tensor:
        return x[self.kept]

    def adjoint(self, y: Tensor) -> Tensor:
        x = y.new_zeros(*y.shape[: -len(self.shape)], *self.shape)
        x[self.kept] = y
        return x

    def push(self, multiplier: Tensor) -> Tensor:
        if is_constant(multiplier, len(self.shape)):
            return multiplier
        taps = self.forward(inverse_dft(multiplier, self.shape))
        return dft(taps, taps.shape[-len(self.shape) :]).real.clamp_min(0)

    def pull(self, multiplier: Tensor) -> Tensor:
        constant = is_constant(multiplier, len(self.shape))
        return (multiplier if constant else self.adjoint_dft(multiplier).real) * self.noise_gain

    def start(self, y: Tensor) -> Tensor:
        ndim = len(self.shape)
        x = F.interpolate(y, scale_factor=self.scale, mode=INTERPOLATION[ndim])
        return x.roll([-((self.scale - 1) // 2)] * ndim, list(range(-ndim, 0)))
