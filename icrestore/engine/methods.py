"""The iterative methods: how each starts its solver. A new one is a function and a line here."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
from torch import Tensor

from icrestore.engine import solvers
from icrestore.engine.data_term import DataTerm
from icrestore.engine.denoisers import Prior
from icrestore.engine.loop import Stop
from icrestore.engine.operators import fourier_filter


@dataclasses.dataclass(frozen=True)
class Setup:
    """Everything that one run needs, settled."""

    data: DataTerm
    priors: list[Prior]
    gamma: float
    eta: float | None  # None: a Fourier filter sized to the fidelity's curvature
    stop: Stop
    printed: bool  # the paper's settings, from a cold start

    def relaxation(self, x: Tensor) -> solvers.Map:
        """The filter lets fine detail, which the data hardly constrain, take a full step."""
        if (eta := self.eta) is not None:
            return lambda step: eta * step
        multiplier = 1 / (1.1 + 0.9 * self.gamma * self.data.curvature(x))
        return lambda step: fourier_filter(step, multiplier)

    def governing(self, x: Tensor) -> Tensor:
        """The w that the first denoiser would turn into x, if x were a fixed point."""
        return x if self.printed else x - self.gamma * self.data.gradient(x)


def _dys(run: Setup, x: Tensor) -> Iterator[Tensor]:
    first, second = run.priors
    grad = run.data.gradient
    return solvers.davis_yin(run.governing(x), grad, first, second, run.gamma, run.relaxation(x))


def _pgd(run: Setup, x: Tensor) -> Iterator[Tensor]:
    grad = run.data.gradient
    return solvers.proximal_gradient(x, grad, run.priors[0], run.gamma, run.relaxation(x))


def _drs(run: Setup, x: Tensor) -> Iterator[Tensor]:
    return solvers.douglas_rachford(run.governing(x), run.data, run.priors[0], run.gamma)


def _gs_pnp(run: Setup, x: Tensor) -> Iterator[Tensor]:
    return solvers.gradient_step(x, run.data, run.priors[0], run.gamma)


def _dpir(run: Setup, x: Tensor) -> Iterator[Tensor]:
    """The paper prints the inverse of the original's step; `printed` follows the paper."""
    last, power = run.priors[0].sigma, -2 if run.printed else 2
    first = 49 / 255 if run.printed else max(49 / 255, 1.5 * last)
    levels = np.geomspace(last, first, run.stop.limit)[::-1].tolist()
    schedule = [(run.gamma * (sigma / last) ** power, sigma) for sigma in levels]
    return solvers.half_quadratic(x, run.data, run.priors[0].denoiser, schedule)


@dataclasses.dataclass(frozen=True)
class Method:
    begin: Callable[[Setup, Tensor], Iterator[Tensor]]
    family: str  # whose printed settings it takes
    denoisers: tuple[str, ...]
    mixed: bool  # whether the paper gives it the mixed-noise fidelity
    # Tuned: gamma psi = weight x variance x the negative log-likelihood, and sigma_1 = rho x the
    # noise's standard deviation, both under a strong blur.
    weight: float
    rho: float
    gamma: float = 1.0
    stop: Stop = Stop(100, 1e-6)  # noqa: RUF009
    warm: bool = True  # starts from the result of `fast`


METHODS = {
    "dys-gs-gs": Method(_dys, "dys", ("gs", "gs"), True, 1.0, 0.5, gamma=2.0),
    "dys-gs-tv": Method(_dys, "dys", ("gs", "tv"), True, 1.0, 0.5, gamma=2.0),
    "pgd": Method(_pgd, "pgd", ("gs",), True, 1.0, 0.5),
    "gs-pnp": Method(_gs_pnp, "gs-pnp", ("gs",), False, 0.7, 0.45),
    "drs": Method(_drs, "drs", ("gs",), False, 1.0, 0.5),
    "dpir": Method(_dpir, "dpir", ("gs",), False, 3.0, 0.82, stop=Stop(8), warm=False),
}
