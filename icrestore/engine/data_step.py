"""The weighted least-squares step under a blur."""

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
    inner: Callable[[Tensor, Tensor], Tensor] = dot,
    precondition: Callable[[Tensor], Tensor] = lambda r: r,
) -> Tensor:
    """Solves apply(x) = b from x = 0. The count is fixed, so a GPU is never waited for."""
    x, r, p = torch.zeros_like(b), b, precondition(b)
    size = inner(r, p)
    tiny = 1e-12 * size.detach() + 1e-30
    for step in range(steps):
        q = apply(p)
        length = size / (inner(p, q) + tiny)
        x = torch.addcmul(x, length, p)
        if step < steps - 1:
            r = torch.addcmul(r, -length, q)
            h = precondition(r)
            size, last = inner(r, h), size
            p = torch.addcmul(h, size / (last + tiny), p)
    return x


def _usual(weight: Tensor) -> Tensor:
    """Each picture's mean weight, over the pixels that were measured."""
    each = tuple(range(1, weight.ndim))
    measured = (weight > 0).sum(each, keepdim=True).clamp_min(1)
    return (weight.detach().sum(each, keepdim=True) / measured).clamp_min(1e-12)


def data_step(
    a: Operator,
    residual: Tensor,
    weight: Tensor,
    prior: Tensor,
    steps: int,
    spectrum: Tensor | None = None,
) -> Tensor:
    """The d that minimises |A d - residual|^2 / noise + |d|^2 / prior.

    `weight` is the noise's precision at each pixel, `spectrum` its power at each frequency, and
    `prior` the variance of d at each frequency; the last two are along opponent colour axes.
    Uniform weights have a closed form, and need no `steps`. Other weights are a perturbation of
    that form, which conjugate gradients solve with one FFT pair a step, on the coarse grid.
    """
    shape, each = grid(residual), tuple(range(1, residual.ndim))
    mean = _usual(weight) if steps else weight[:, *[slice(1)] * len(each)]
    signal, whiten = a.push(prior), None
    if spectrum is not None:
        signal, whiten = signal / spectrum, spectrum.rsqrt()
        residual = from_opponent(fourier_filter(to_opponent(residual), whiten))
    dual = dft(to_opponent(weight * residual), shape)
    if steps:
        signal = signal + 1e-3 / mean
        root, excess = (signal / (mean * signal + 1)).sqrt()[..., None], weight - mean
        index = torch.arange(dual.shape[-1], device=dual.device)[:, None]
        mirrored = 2.0 - ((index == 0) | (2 * index == shape[-1])).to(root.dtype)

        def apply(t: Tensor) -> Tensor:
            change = from_opponent(inverse_dft(torch.view_as_complex(root * t), shape))
            weighted = dft(to_opponent(excess * change), shape)
            return torch.addcmul(t, root, torch.view_as_real(weighted))

        def inner(u: Tensor, v: Tensor) -> Tensor:
            return ((u * v).sum(each[:-1], keepdim=True) * mirrored).sum((-2, -1), keepdim=True)

        solved = conjugate_gradients(apply, root * torch.view_as_real(dual), steps, inner)
        dual = torch.view_as_complex(solved * (root / signal[..., None]))
    else:
        dual = dual * (mean * signal + 1).reciprocal()
    if whiten is not None:
        dual = dual * whiten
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
