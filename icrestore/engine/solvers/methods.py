"""The iterative methods: how each starts its solver. A new one is a function and a line here."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
from torch import Tensor

from icrestore.engine.data_term import DataTerm
from icrestore.engine.operators import fourier_filter
from icrestore.engine.priors.base import Prior
from icrestore.engine.solvers import recursions
from icrestore.engine.solvers.anderson import Anderson
from icrestore.engine.solvers.loop import Stop


@dataclasses.dataclass(frozen=True)
class Setup:
    """Everything that one run needs."""

    data: DataTerm
    priors: list[Prior]
    gamma: float
    eta: float | None  # None: a Fourier filter sized to the fidelity's curvature
    stop: Stop
    paper_preset: bool  # the paper's settings, from a cold start
    accelerated: bool = False  # by Anderson's method, unless eta is given
    reversed: bool = False  # the main prior is the second

    def relaxation(self, x: Tensor) -> recursions.Map:
        """The filter lets fine detail, which the data hardly constrain, take a full step."""
        if (eta := self.eta) is not None:
            return lambda step: eta * step
        multiplier = 1 / (1.1 + 0.9 * self.gamma * self.data.curvature(x))
        return self.hastened(lambda step: fourier_filter(step, multiplier))

    def hastened(self, relax: recursions.Map) -> recursions.Map:
        return Anderson(relax) if self.accelerated else relax

    def governing(self, x: Tensor) -> Tensor:
        """The w that the first denoiser would turn into x, if x were a fixed point."""
        return x if self.paper_preset or self.reversed else x - self.gamma * self.data.gradient(x)


def _dys(run: Setup, x: Tensor) -> Iterator[Tensor]:
    first, second = run.priors
    grad = run.data.gradient
    return recursions.davis_yin(run.governing(x), grad, first, second, run.gamma, run.relaxation(x))


def _pgd(run: Setup, x: Tensor) -> Iterator[Tensor]:
    grad = run.data.gradient
    return recursions.proximal_gradient(x, grad, run.priors[0], run.gamma, run.relaxation(x))


def _drs(run: Setup, x: Tensor) -> Iterator[Tensor]:
    eta = run.hastened(lambda step: step)
    return recursions.douglas_rachford(run.governing(x), run.data, run.priors[0], run.gamma, eta)


def _gs_pnp(run: Setup, x: Tensor) -> Iterator[Tensor]:
    return recursions.gradient_step(x, run.data, run.priors[0], run.gamma)


def _dpir(run: Setup, x: Tensor) -> Iterator[Tensor]:
    """The paper prints the inverse of the original's step; its preset follows the paper."""
    last, power = run.priors[0].sigma, -2 if run.paper_preset else 2
    first = 49 / 255 if run.paper_preset else max(49 / 255, 1.5 * last)
    levels = np.geomspace(last, first, run.stop.limit)[::-1].tolist()
    schedule = [(run.gamma * (sigma / last) ** power, sigma) for sigma in levels]
    return recursions.half_quadratic(x, run.data, run.priors[0].denoise, schedule)


@dataclasses.dataclass(frozen=True)
class Method:
    begin: Callable[[Setup, Tensor], Iterator[Tensor]]
    family: str  # whose printed settings it takes
    denoisers: tuple[str, ...]
    mixed: bool  # whether the paper gives it the mixed-noise fidelity
    # For a plain denoiser under a strong blur: gamma psi = weight x variance x the negative
    # log-likelihood, and sigma_1 = rho x the noise's standard deviation.
    weight: float
    rho: float
    gamma: float = 1.0
    stop: Stop = Stop(100, 1e-6)  # noqa: RUF009
    warm: bool = True  # starts from the result of `fast`
    proximal: bool = True  # comes to rest where the denoiser is a proximal map, as `gs` is trained
    unblurred: tuple[float, float] = (1.0, 1.0)  # weight and rho; exact for a proximal map
    relaxed: bool = False  # has an eta


METHODS = {
    "dys-gs-gs": Method(_dys, "dys", ("gs", "gs"), True, 1.0, 0.5, gamma=2.0, relaxed=True),
    "dys-gs-tv": Method(_dys, "dys", ("gs", "tv"), True, 1.0, 0.5, gamma=2.0, relaxed=True),
    "pgd": Method(_pgd, "pgd", ("gs",), True, 1.0, 0.5, relaxed=True),
    "gs-pnp": Method(
        _gs_pnp, "gs-pnp", ("gs",), False, 0.7, 0.45, proximal=False, unblurred=(0.25, 0.4)
    ),
    "drs": Method(_drs, "drs", ("gs",), False, 1.0, 0.5),
    "dpir": Method(
        _dpir, "dpir", ("gs",), False, 3.0, 0.82, stop=Stop(8), warm=False, proximal=False
    ),
}
