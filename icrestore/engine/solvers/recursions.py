"""Each solver is its recursion, in the paper's symbols. `loop.run` decides when to stop."""

from collections.abc import Callable, Iterator, Sequence

from torch import Tensor

from icrestore.engine.data_term import DataTerm
from icrestore.engine.priors.base import Denoiser, Prior

Map = Callable[[Tensor], Tensor]


def davis_yin(
    w: Tensor, grad: Map, first: Map, second: Map, gamma: float, eta: Map
) -> Iterator[Tensor]:
    """PnP-DYS, equation 15: three-operator splitting with denoisers for both proximal maps.

    `eta` multiplies by a scalar or applies any invertible filter: the fixed points are the same.
    """
    while True:
        x = first(w)
        u = second(2 * x - w - gamma * grad(x))
        w = w + eta(u - x)
        yield x


def proximal_gradient(
    x: Tensor, grad: Map, denoise: Map, gamma: float, eta: Map
) -> Iterator[Tensor]:
    """PnP-PGD. The paper's has eta = 1."""
    while True:
        u = denoise(x - gamma * grad(x))
        x = x + eta(u - x)
        yield u


def douglas_rachford(
    x: Tensor, data: DataTerm, denoise: Map, gamma: float, eta: Map
) -> Iterator[Tensor]:
    """PnP-DRS. The paper's has eta = 1."""
    while True:
        y = denoise(x)
        x = x + eta(data.prox(2 * y - x, gamma) - y)
        yield y


def gradient_step(x: Tensor, data: DataTerm, prior: Prior, gamma: float) -> Iterator[Tensor]:
    """GS-PnP (Hurault, Leclaire and Papadakis, 2022): tau shrinks until the objective falls."""

    def objective(x: Tensor) -> Tensor:
        return data.value(x) + prior.potential(x) / gamma

    tau, height = gamma, objective(x)
    while True:
        clean = prior(x)
        while tau > 1e-6 * gamma:
            trial = data.prox(x.lerp(clean, tau / gamma), tau)
            lower = objective(trial)
            if height - lower >= 0.1 / tau * (trial - x).square().sum():
                x, height = trial, lower
                break
            tau *= 0.8
        yield x


def half_quadratic(
    x: Tensor, data: DataTerm, denoise: Denoiser, schedule: Sequence[tuple[float, float]]
) -> Iterator[Tensor]:
    """DPIR (Zhang et al., 2021), over a schedule of (step, noise level)."""
    for tau, sigma in schedule:
        x = denoise(data.prox(x, tau, rounds=3, steps=12), sigma)
        yield x
