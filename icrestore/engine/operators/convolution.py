"""Blur that is the same across the frame."""

import functools

import torch
from torch import Tensor

from icrestore.engine.operators.base import Operator
from icrestore.engine.operators.fourier import fourier_filter, is_constant, otf

FAINT = 5e-4  # a share of a kernel's weight, under what 8 bits can show


def support_radius(kernel: Tensor) -> tuple[int, ...]:
    """How far a kernel goes from its centre along each axis, leaving out its FAINT rim."""
    radii = []
    for axis, length in enumerate(kernel.shape):
        mass = kernel.abs().cpu().movedim(axis, 0).reshape(length, -1).sum(1)
        beyond = torch.bincount((torch.arange(length) - length // 2).abs(), mass).flip(0).cumsum(0)
        radii.append(int((beyond > FAINT).sum()) - 1)
    return tuple(radii)


class Convolution(Operator):
    """(H x)[i] = sum over j of kernel[j] x[i - j + size // 2], on a periodic grid of `shape`.

    `kernel` sums to 1, and has an axis for each of the grid's, after any for batch and channel.
    """

    def __init__(self, kernel: Tensor, shape: tuple[int, ...]) -> None:
        self.kernel, self.shape = kernel, shape
        self.h_dft = kernel if is_constant(kernel, len(shape)) else otf(kernel, shape)
        self.power = self.h_dft.abs().square()

    @functools.cached_property
    def support_radius(self) -> int:
        one = self.kernel.reshape(-1, *self.kernel.shape[-len(self.shape) :]).mean(0)
        return max(support_radius(one))

    @functools.cached_property
    def noise_gain(self) -> float:
        return float(self.kernel.square().flatten(-len(self.shape)).sum(-1).mean())

    def forward(self, x: Tensor) -> Tensor:
        return fourier_filter(x, self.h_dft)

    def adjoint(self, y: Tensor) -> Tensor:
        return fourier_filter(y, self.h_dft.conj())

    def push(self, multiplier: Tensor) -> Tensor:
        return multiplier * self.power

    def adjoint_dft(self, y_dft: Tensor) -> Tensor:
        return y_dft * self.h_dft.conj()
