"""The paper's convergence theorem, as a check on a run of PnP-DYS."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from icrestore.engine.priors.base import Prior
from icrestore.engine.solvers.methods import Setup

FIRST_PROBE, LATER_PROBES, PROBE_EVERY = 15, 3, 5  # power iterations, and iterations between
MARGIN = 1.3  # on L and beta, which may grow along the run


def descent_constant(
    lipschitz: float, beta: float, gamma: float, eta: float | None
) -> float | None:
    """Lambda(gamma, eta). Undefined where L >= 1, or where eta is a filter."""
    if lipschitz >= 1 or eta is None:
        return None
    smooth, weak = lipschitz / (1 - lipschitz), lipschitz / (1 + lipschitz)
    gain = (1 - smooth**2) / eta - (1 + weak) / 2
    return gain / gamma - beta * (1 + (1 - eta + smooth) ** 2 / (2 * eta**2))


@dataclasses.dataclass(frozen=True)
class Certificate:
    """`lipschitz` is an estimate, from below, of the constant of Id - D1 along the run."""

    lipschitz: float
    beta: float
    gamma: float
    eta: float | None
    alpha: float

    @property
    def descent_constant(self) -> float | None:
        return descent_constant(self.lipschitz, self.beta, self.gamma, self.eta)

    @property
    def certified(self) -> bool:
        return (self.descent_constant or 0) > 0

    def __str__(self) -> str:
        value = self.descent_constant
        shown = "undefined" if value is None else f"{value:.4g}"
        figures = f"L = {self.lipschitz:.3g} (an estimate), beta = {self.beta:.4g}, Lambda {shown}"
        if self.certified:
            steps = f"alpha = {self.alpha:.3g}, gamma = {self.gamma:.3g}, eta = {self.eta:.3g}"
            return f"{figures}: positive, so the energy must fall ({steps})"
        reasons = []
        if self.lipschitz >= 0.5:
            reasons.append("L >= 1/2, so no gamma and eta make Lambda positive")
        if (best := descent_constant(0, self.beta, self.gamma, self.eta)) is None:
            reasons.append("the step is a Fourier filter, not a scalar eta")
        elif best <= 0:
            reasons.append(f"Lambda is negative for this gamma and eta even at L = 0 ({best:.4g})")
        why = "; ".join(reasons) or "Lambda is negative"
        return f"{figures}: the theorem does not apply: {why}. --certified meets its conditions"


@dataclasses.dataclass
class _Watched(Prior):
    """A prior that remembers its last call, and can measure its own Lipschitz constant there."""

    before: Tensor = dataclasses.field(init=False)
    after: Tensor = dataclasses.field(init=False)
    direction: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        self.before, self.after = x, super().__call__(x)
        return self.after

    def regulariser(self) -> Tensor:
        """phi at the last output, where D is the proximal map of phi."""
        return self.potential(self.before) - (self.before - self.after).square().sum() / 2

    def lipschitz(self) -> float:
        """Power iteration on finite differences, going on from the last direction found."""
        x, steps, size = self.before, LATER_PROBES, 0.0
        if self.direction is None:
            noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
            self.direction, steps = noise.to(x), FIRST_PROBE
        for _ in range(steps):
            nudge = self.direction * (0.05 * self.sigma / self.direction.abs().max())
            change = nudge - (Prior.__call__(self, x + nudge) - self.after)
            if (size := float(change.norm() / nudge.norm())) == 0:
                break
            self.direction = change
        return size


class Inspector:
    """Follows a run: call `observe` after each iteration of `self.setup`."""

    def __init__(self, setup: Setup) -> None:
        self.first, self.second = (_Watched(p.denoiser, p.sigma, p.alpha) for p in setup.priors)
        self.setup = dataclasses.replace(setup, priors=[self.first, self.second])
        self.lipschitz = self.beta = 0.0
        self.count = 0

    def observe(self, x: Tensor) -> None:
        if self.count % PROBE_EVERY == 0:
            self.lipschitz = max(self.lipschitz, self.first.lipschitz())
        self.beta = max(self.beta, self.setup.data.lipschitz(x))
        self.count += 1

    def energy(self) -> float:
        """Theta(x, u, w) after the last iteration."""
        gamma, eta = self.setup.gamma, self.setup.eta
        assert eta is not None
        x, u = self.first.after, self.second.after
        step = 2 * x - self.first.before - self.second.before  # gamma grad psi(x)
        w = self.first.before + eta * (u - x)
        # |a + d|^2 - |a|^2 with a = x - w - step and d = x - u, arranged so that nothing cancels
        coupling = ((x - u) * (x - w - step + (0.5 - eta) * (x - u))).sum()
        parts = float(self.first.regulariser()) + float(self.second.regulariser()) + float(coupling)
        return float(self.setup.data.value(x)) + parts / gamma

    def certificate(self) -> Certificate:
        setup = self.setup
        return Certificate(self.lipschitz, self.beta, setup.gamma, setup.eta, self.first.alpha)


def measure(setup: Setup, x: Tensor) -> tuple[float, float]:
    """L of the unrelaxed first denoiser, and beta, at x."""
    first = _Watched(setup.priors[0].denoiser, setup.priors[0].sigma)
    first(x)
    return first.lipschitz(), setup.data.lipschitz(x)


def certify(setup: Setup, lipschitz: float, beta: float) -> Setup:
    """The least relaxation that makes Lambda positive. gamma shrinks with the denoisers, which
    keeps the balance between fidelity and prior."""

    lipschitz, beta = MARGIN * lipschitz, MARGIN * beta

    def height(alpha: float, eta: float) -> float:
        value = descent_constant(alpha * lipschitz, beta, alpha * setup.gamma, eta)
        return -math.inf if value is None else value

    alpha, etas = 1.0, np.linspace(0.05, 1, 20).tolist()
    while max(height(alpha, eta) for eta in etas) <= 0 and alpha > 1e-12:
        alpha *= 0.95
    priors = [dataclasses.replace(prior, alpha=alpha) for prior in setup.priors]
    eta = max(etas, key=lambda eta: height(alpha, eta))
    return dataclasses.replace(setup, priors=priors, gamma=alpha * setup.gamma, eta=eta)
