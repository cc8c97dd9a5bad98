"""Linear forward operators on (batch, channel, row, column) tensors."""

import functools
from typing import Protocol

import torch
import torch.nn.functional as F
from torch import Tensor


class Operator(Protocol):
    """What the iterative solvers need of A."""

    def forward(self, x: Tensor) -> Tensor: ...

    def adjoint(self, y: Tensor) -> Tensor: ...

    def start(self, y: Tensor) -> Tensor:
        """A first guess at x."""

    @property
    def gram(self) -> Tensor:
        """A^T A as a Fourier multiplier: exact, averaged over aliases, or a constant bound."""

    @property
    def squared_norm(self) -> float:
        """An upper bound on the largest eigenvalue of A^T A."""


def fourier_filter(x: Tensor, multiplier: Tensor) -> Tensor:
    if multiplier.shape[-2:] == (1, 1):
        return x * multiplier.real
    return torch.fft.irfft2(torch.fft.rfft2(x) * multiplier, s=x.shape[-2:])


def transfer(kernel: Tensor, shape: tuple[int, int]) -> Tensor:
    """The kernel's spectrum on a periodic grid. A kernel larger than the grid wraps round it."""
    (h, w), (kh, kw) = shape, kernel.shape[-2:]
    padded = F.pad(kernel, (0, -kw % w, 0, -kh % h))
    wrapped = padded.unflatten(-1, (-1, w)).sum(-2).unflatten(-2, (-1, h)).sum(-3)
    return torch.fft.rfft2(wrapped.roll((-(kh // 2), -(kw // 2)), (-2, -1)))


def roughness(x: Tensor) -> Tensor:
    """The discrete Laplacian's multiplier on x's grid, scaled to run from 0 to 2."""
    rows = torch.fft.fftfreq(x.shape[-2], device=x.device, dtype=x.dtype)
    columns = torch.fft.rfftfreq(x.shape[-1], device=x.device, dtype=x.dtype)
    return (torch.pi * rows[:, None]).sin() ** 2 + (torch.pi * columns).sin() ** 2


class Blur:
    """Circular convolution on a grid of the given shape, then `[::scale, ::scale]`.

    A 1x1 kernel is the identity. Kernels of shape (batch, 1, h, w) give each picture its own.
    """

    def __init__(self, kernel: Tensor, shape: tuple[int, int], scale: int = 1) -> None:
        self.kernel, self.shape, self.scale = kernel, shape, scale
        self.transfer = kernel if kernel.shape[-2:] == (1, 1) else transfer(kernel, shape)

    def forward(self, x: Tensor) -> Tensor:
        return fourier_filter(x, self.transfer)[..., :: self.scale, :: self.scale]

    def adjoint(self, y: Tensor) -> Tensor:
        return fourier_filter(self.spread(y), self.transfer.conj())

    def spread(self, y: Tensor) -> Tensor:
        """The adjoint of downsampling."""
        if self.scale == 1:
            return y
        x = y.new_zeros(*y.shape[:-2], *self.shape)
        x[..., :: self.scale, :: self.scale] = y
        return x

    def start(self, y: Tensor) -> Tensor:
        if self.scale == 1:
            return y
        x = F.interpolate(y, scale_factor=self.scale, mode="bicubic")
        return x.roll((-((self.scale - 1) // 2),) * 2, (-2, -1))

    @functools.cached_property
    def power(self) -> Tensor:
        return self.transfer.abs().square()

    @property
    def gram(self) -> Tensor:
        return self.power / self.scale**2

    @functools.cached_property
    def squared_norm(self) -> float:
        return float(self.aliased(self.power).max())

    def aliased(self, multiplier: Tensor) -> Tensor:
        """A real, even filter on the fine grid, as it acts between samples of the coarse one."""
        if self.scale == 1 or multiplier.shape[-2:] == (1, 1):
            return multiplier
        taps = torch.fft.irfft2(multiplier, s=self.shape)[..., :: self.scale, :: self.scale]
        return torch.fft.rfft2(taps).real.clamp_min(0)
