"""Blur that changes across the frame."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from icrestore.engine.operators.base import Operator
from icrestore.engine.operators.convolution import Convolution, support_radius
from icrestore.engine.operators.fourier import dft, fast_size, inverse_dft, is_constant, otf

CONTEXT = 8  # pixels round a patch, beyond its kernel's radius, for the preconditioner's filter


@dataclasses.dataclass(frozen=True)
class _Patch:
    """Where one kernel counts, with a margin that keeps its FFT quick and from wrapping."""

    window: tuple[Any, ...]  # into the grid with its rim
    weight: Tensor  # 0 in the margin
    h_dft: Tensor

    def filtered(self, part: Tensor, multiplier: Tensor) -> Tensor:
        return inverse_dft(dft(part, self.weight.shape) * multiplier, self.weight.shape)


def _span(places: Tensor, node: int, radius: int, rim: int) -> tuple[slice, Tensor]:
    """A node's patch along one axis, and its weights."""
    weight = (1 - (places - node).abs()).clamp_min(0)
    reached, margin = weight.nonzero(), radius + CONTEXT
    first, last = int(reached[0]), int(reached[-1]) + 1
    size, start = fast_size(last - first + 2 * margin), rim + first - margin
    return slice(start, start + size), F.pad(
        weight[first:last], (margin, size - margin + first - last)
    )


class VaryingBlur(Operator):
    """(H x)[i] = sum over n of w_n[i] (kernel_n * x)[i], on a periodic grid.

    `kernels` is (node row, node column, row, column), and each sums to 1. `places` gives each of
    the grid's rows, and each of its columns, as a position among the nodes; w interpolates
    linearly between those. Each kernel is applied by an FFT of only the patch where it counts
    (Hirsch, Sra, Schölkopf and Harmeling, 2010).
    """

    shift_invariant = False

    def __init__(self, kernels: Tensor, places: Sequence[Tensor]) -> None:
        self.shape, self.kernels = tuple(map(len, places)), kernels
        self.patches, self.shares = [], kernels.new_zeros(kernels.shape[:2])
        rim = max(kernels.shape[2:]) // 2 + CONTEXT
        for i, j in itertools.product(
            *(range(int(p.min()), int(p.max().ceil()) + 1) for p in places)
        ):
            kernel = kernels[i, j]
            down, across = (
                int((kernel.abs().sum(1 - axis).nonzero() - n // 2).abs().max())
                for axis, n in enumerate(kernel.shape)
            )
            if any(((p - node).abs() >= 1).all() for p, node in zip(places, (i, j), strict=True)):
                continue
            (rows, tall), (columns, wide) = (
                _span(places[0], i, down, rim),
                _span(places[1], j, across, rim),
            )
            weight = torch.outer(tall, wide).to(kernels)
            self.patches.append(_Patch((..., rows, columns), weight, otf(kernel, weight.shape)))
            self.shares[i, j] = weight.sum() / (self.shape[0] * self.shape[1])
        ends = (max(patch.window[axis].stop for patch in self.patches) for axis in (1, 2))
        self.wrapped = [  # the index in the grid of each row, and each column, of it with its rim
            (torch.arange(end, device=kernels.device) - rim) % n
            for end, n in zip(ends, self.shape, strict=True)
        ]

    @functools.cached_property
    def support_radius(self) -> int:
        return max(max(support_radius(kernel)) for kernel in self.kernels[self.shares > 0])

    @functools.cached_property
    def noise_gain(self) -> float:
        return float((self.shares * self.kernels.square().sum((2, 3))).sum())

    @functools.cached_property
    def _power(self) -> Tensor:
        each = zip(self.shares.flatten(), self.kernels.flatten(0, 1), strict=True)
        return torch.as_tensor(sum(s * Convolution(k, self.shape).power for s, k in each if s))

    def _by_patch(self, x: Tensor, each: Callable[[int, _Patch, Tensor], Tensor]) -> Tensor:
        """The sum of what `each` makes of each patch of x, put back in its place."""
        rows, columns = self.wrapped
        wide = x.index_select(-1, columns).index_select(-2, rows)
        total = torch.zeros_like(wide)
        for index, patch in enumerate(self.patches):
            total[patch.window] += each(index, patch, wide[patch.window])
        total = x.new_zeros(*x.shape[:-1], len(columns)).index_add_(-2, rows, total)
        return torch.zeros_like(x).index_add_(-1, columns, total)

    def forward(self, x: Tensor) -> Tensor:
        return self._by_patch(x, lambda _, p, part: p.weight * p.filtered(part, p.h_dft))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._by_patch(y, lambda _, p, part: p.filtered(p.weight * part, p.h_dft.conj()))

    def push(self, multiplier: Tensor) -> Tensor:
        """With the kernels' mean power, so this is neither exact nor a bound."""
        return multiplier * self._power

    @functools.cached_property
    def squared_norm(self) -> float:
        """By Schur's test, for kernels with no negative weight."""
        return float(self.adjoint(self.kernels.new_ones(1, 1, *self.shape)).max())

    def preconditioner(self, weight: Tensor, prior: Tensor) -> Callable[[Tensor], Tensor]:
        """Each patch is inverted under its own kernel."""
        roots = [patch.weight.sqrt() for patch in self.patches]
        inverses = [
            1 / (self._on(p, weight) * p.h_dft.abs().square() + 1 / self._on(p, prior))
            for p in self.patches
        ]
        return lambda r: self._by_patch(
            r, lambda i, p, part: roots[i] * p.filtered(roots[i] * part, inverses[i])
        )

    def _on(self, patch: _Patch, multiplier: Tensor) -> Tensor:
        """A smooth Fourier multiplier of the whole grid, at the patch's frequencies."""
        if is_constant(multiplier, 2):
            return multiplier
        down = (torch.fft.fftfreq(len(patch.weight)) * self.shape[0]).round().long()
        across = (torch.fft.rfftfreq(patch.weight.shape[1]) * self.shape[1]).long()
        return multiplier[..., down[:, None], across]
