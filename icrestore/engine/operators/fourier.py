"""Fourier multipliers on periodic grids, in the half-spectrum layout of `torch.fft.rfftn`."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor


def fast_size(least: int) -> int:
    """The next multiple of 8 with no prime factor over 7. FFTs of other sizes can be 7x slower."""
    size = least + -least % 8
    while (2 * 3 * 5 * 7) ** 20 % size:
        size += 8
    return size


def grid(x: Tensor) -> tuple[int, ...]:
    """The spatial shape: all that follows batch and channel, or the whole of a bare plane."""
    return tuple(x.shape[2:] or x.shape)


def dft(x: Tensor, shape: Sequence[int]) -> Tensor:
    return torch.fft.rfftn(x, shape)


def inverse_dft(x_dft: Tensor, shape: Sequence[int]) -> Tensor:
    return torch.fft.irfftn(x_dft, shape)


def is_constant(multiplier: Tensor, ndim: int) -> bool:
    return multiplier.shape[-ndim:].numel() == 1


def fourier_filter(x: Tensor, multiplier: Tensor) -> Tensor:
    if is_constant(multiplier, len(shape := grid(x))):
        return x * multiplier.real
    return inverse_dft(dft(x, shape) * multiplier, shape)


def otf(kernel: Tensor, shape: Sequence[int]) -> Tensor:
    """The optical transfer function. A kernel larger than the grid wraps round it."""
    for axis, size in enumerate(shape, kernel.ndim - len(shape)):
        kernel, length = kernel.movedim(axis, -1), kernel.shape[axis]
        wrapped = F.pad(kernel, (0, -length % size)).unflatten(-1, (-1, size)).sum(-2)
        kernel = wrapped.roll(-(length // 2), -1).movedim(-1, axis)
    return dft(kernel, shape)


def gaussian(x: Tensor, sigma: float) -> Tensor:
    """The multiplier that blurs x with a standard deviation of `sigma` pixels."""
    return (-2 * sigma**2 * laplacian(x)).exp()


def laplacian(x: Tensor) -> Tensor:
    """A quarter of minus the discrete Laplacian on x's grid: the sum of sin^2(pi f) over axes."""
    *outer, last = grid(x)
    total = (torch.pi * torch.fft.rfftfreq(last, device=x.device, dtype=x.dtype)).sin() ** 2
    for size in reversed(outer):
        frequency = torch.fft.fftfreq(size, device=x.device, dtype=x.dtype)
        total = (torch.pi * frequency).sin().view(-1, *[1] * total.ndim) ** 2 + total
    return total
