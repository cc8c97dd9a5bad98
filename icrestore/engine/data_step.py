"""The weighted least-squares step under a blur."""

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor

from icrestore.engine.colour import from_opponent, to_opponent
from icrestore.engine.operators import Operator, fourier_filter
from icrestore.engine.operators.fourier import dft, grid, inverse_dft


def dot(a: Tensor, b: Tensor) -> Tensor:
    """One inner product for each picture in the batch."""
    return (a * b).flatten(1).sum(1).view(-1, *[1] * (a.ndim - 1))


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor],
    b: Tensor,
    steps: int,
    precondition: Callable[[Tensor], Tensor] = lambda r: r,
    enough: float = 0.0,
) -> Tensor:
    """Solves apply(x) = b from x = 0. After two steps, it rests once the squared residual is
    under `enough`. A CPU then stops; a GPU takes empty steps, so that it is never waited for."""
    x, r, p = torch.zeros_like(b), b, precondition(b)
    size = dot(r, p)
    tiny, going = 1e-12 * size.detach() + 1e-30, torch.ones_like(size)
    for step in range(steps):
        q = apply(p)
        length = going * size / (dot(p, q) + tiny)
        x = torch.addcmul(x, length, p)
        if step < steps - 1:
            r = torch.addcmul(r, -length, q)
            h = precondition(r)
            size, last = dot(r, h), size
            if enough and step:
                going = going * (size >= enough)
                if b.is_cpu and not going.any():
                    break
            p = torch.addcmul(h, size / (last + tiny), p)
    return x


def _usual(weight: Tensor) -> Tensor:
    """Each picture's mean weight, over the pixels that were measured."""
    each = tuple(range(1, weight.ndim))
    measured = (weight > 0).sum(each, keepdim=True).clamp_min(1)
    return (weight.detach().sum(each, keepdim=True) / measured).clamp_min(1e-12)


@dataclasses.dataclass(frozen=True)
class Uneven:
    """(I + root excess root) t = root b: the data step, scaled to be the identity where the weights
    are even. `root` is a Fourier multiplier along opponent colour axes, and the rest are pictures.
    """

    b: Tensor
    excess: Tensor  # each weight, less the usual one
    root: Tensor
    steps: int
    tolerance: float

    @property
    def enough(self) -> float:
        """The tolerance, for a sum over the whole spectrum."""
        return self.tolerance * self.b.shape[1] * math.prod(grid(self.b)) ** 2

    def spectrum(self) -> Tensor:
        """That of t. It is solved for in a scale at which the plain inner product counts each bin
        that the half spectrum leaves out."""
        shape = grid(self.b)
        b = dft(to_opponent(self.b), shape)
        index = torch.arange(b.shape[-1], device=b.device)
        counted = (2.0 - ((index == 0) | (2 * index == shape[-1])).to(self.b.dtype)).sqrt()
        into, out_of = (  # for real and imaginary parts: broadcasting over two values is slow
            torch.stack([factor, factor], -1)
            for factor in (self.root * counted, self.root / counted)
        )

        def apply(t: Tensor) -> Tensor:
            change = from_opponent(inverse_dft(torch.view_as_complex(out_of * t), shape))
            weighted = dft(to_opponent(self.excess * change), shape)
            return torch.addcmul(t, into, torch.view_as_real(weighted))

        t = conjugate_gradients(apply, into * torch.view_as_real(b), self.steps, enough=self.enough)
        return torch.view_as_complex(t) * (1 / counted)


# A quicker way to the picture whose spectrum is t's times a multiplier. It may decline, with None.
Shortcut = Callable[[Uneven, Tensor], Tensor | None]


def data_step(
    a: Operator,
    residual: Tensor,
    weight: Tensor,
    prior: Tensor,
    steps: int,
    spectrum: Tensor | None = None,
    tolerance: float = 0.0,
    shortcut: Shortcut | None = None,
) -> Tensor:
    """The d that minimises |A d - residual|^2 / noise + |d|^2 / prior.

    `weight` is the noise's precision at each pixel, `spectrum` its power at each frequency, and
    `prior` the variance of d at each frequency; the last two are along opponent colour axes.
    Uniform weights have a closed form, and need no `steps`. Other weights are a perturbation of
    that form, which conjugate gradients solve with one FFT pair a step, on the coarse grid.
    They end once the residual's mean square, in units of the noise, is under `tolerance`.
    """
    shape = grid(residual)
    mean = _usual(weight) if steps else weight[:, *[slice(1)] * (residual.ndim - 1)]
    signal, whiten = a.push(prior), prior.new_ones(())
    if spectrum is not None:
        signal, whiten = signal / spectrum, spectrum.rsqrt()
    if steps:
        if spectrum is not None:
            residual = from_opponent(fourier_filter(to_opponent(residual), whiten))
        signal = signal + 1e-3 / mean
        root = (signal / (mean * signal + 1)).sqrt()
        system = Uneven(weight * residual, weight - mean, root, steps, tolerance)
        gain = root / signal * whiten
        if shortcut and a.scale == 1:
            change = shortcut(system, a.adjoint_dft(gain * prior))
            if change is not None:
                return change
        dual = system.spectrum() * gain
    else:
        dual = dft(to_opponent(residual), shape) * (mean / (mean * signal + 1) * whiten**2)
    return from_opponent(inverse_dft(a.adjoint_dft(dual) * prior, a.shape))


def iterative_data_step(
    a: Operator,
    residual: Tensor,
    weight: Tensor,
    prior: Tensor,
    steps: int,
    spectrum: Tensor | None = None,
) -> Tensor:
    """The same d under any linear A, by preconditioned conjugate gradients on the scene's grid."""
    usual, root, precision = _usual(weight), weight.sqrt(), 1 / prior
    if spectrum is not None:  # on the scene's grid, for the preconditioner
        usual = usual * (
            1 / spectrum if a.scale == 1 else 1 / spectrum.mean((-2, -1), keepdim=True)
        )

    def pulled(misfit: Tensor) -> Tensor:
        if spectrum is None:
            return to_opponent(a.adjoint(weight * misfit))
        whitened = from_opponent(fourier_filter(to_opponent(root * misfit), 1 / spectrum))
        return to_opponent(a.adjoint(root * whitened))

    def apply(d: Tensor) -> Tensor:
        return pulled(a.forward(from_opponent(d))) + fourier_filter(d, precision)

    inverse = a.preconditioner(usual, prior)
    return from_opponent(conjugate_gradients(apply, pulled(residual), steps, precondition=inverse))
