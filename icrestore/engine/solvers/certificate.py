"""The paper's convergence theorem, as a check on a run of PnP-DYS."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from icrestore.engine.priors import spectrum
from icrestore.engine.priors.base import Prior
from icrestore.engine.priors.tv import TotalVariation
from icrestore.engine.solvers.methods import Setup

PROBE_STEPS = 12  # of Lanczos' method; each probe goes on from the last one's eigenvectors
PROBED = frozenset(4**power for power in range(12))  # these iterations, and the last
MARGIN = 1.1  # on L and beta, which may grow along the run
FIRST_LIPSCHITZ = 0.1  # leaves four fifths of the step that the theorem allows at L = 0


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
    """`lipschitz` is an estimate, from below, of the constant of Id - D1 along the run, and `alpha`
    relaxes D1. The theorem asks only that D2 be a proximal map, as it is if `second_lipschitz` is
    under 1. That is None for total variation, which is one by construction."""

    lipschitz: float
    beta: float
    gamma: float
    eta: float | None
    alpha: float
    second_lipschitz: float | None = None

    @property
    def descent_constant(self) -> float | None:
        return descent_constant(self.lipschitz, self.beta, self.gamma, self.eta)

    @property
    def certified(self) -> bool:
        return (self.descent_constant or 0) > 0 and (self.second_lipschitz or 0) < 1

    def __str__(self) -> str:
        value, second = self.descent_constant, self.second_lipschitz
        shown = "undefined" if value is None else f"{value:.4g}"
        estimates = "an estimate" + ("" if second is None else f"; {second:.3g} for D2")
        figures = f"L = {self.lipschitz:.3g} ({estimates}), beta = {self.beta:.4g}, Lambda {shown}"
        if self.certified:
            steps = f"alpha = {self.alpha:.3g}, gamma = {self.gamma:.3g}, eta = {self.eta:.3g}"
            return f"{figures}: positive, so the energy must fall ({steps})"
        reasons = []
        if self.lipschitz >= 0.5:
            reasons.append("L >= 1/2, so no gamma and eta make Lambda positive")
        if (second or 0) >= 1:
            reasons.append("D2 may not be a proximal map")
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
    lipschitz: float = 0.0  # the greatest that was found

    def __call__(self, x: Tensor) -> Tensor:
        self.before, self.after = x, super().__call__(x)
        return self.after

    def regulariser(self) -> Tensor:
        """phi at the last output, where D is the proximal map of phi."""
        return self.potential(self.before) - (self.before - self.after).square().sum() / 2

    def probe(self) -> None:
        if _is_tv(self):  # Id less the proximal map of a convex function has L = 1
            self.lipschitz = self.alpha
            return
        x = self.before
        if self.direction is None:
            self.direction = torch.randn(x.shape, generator=torch.Generator().manual_seed(0)).to(x)
        values, vectors = spectrum.extremes(
            super().__call__, x, self.sigma, self.direction, PROBE_STEPS
        )
        self.direction = vectors[0] + 2 * vectors[1]  # the two may be one vector, of either sign
        self.lipschitz = max(self.lipschitz, float(values.abs().max()))


def _is_tv(prior: Prior) -> bool:
    return isinstance(prior.denoiser, TotalVariation)


class Inspector:
    """Follows a run: call `observe` after each iteration of `self.setup`."""

    def __init__(self, setup: Setup) -> None:
        self.first, self.second = (_Watched(p.denoiser, p.sigma, p.alpha) for p in setup.priors)
        self.setup = dataclasses.replace(setup, priors=[self.first, self.second])
        self.beta = 0.0

    def observe(self, count: int, x: Tensor) -> None:
        if count in PROBED:
            self._probe()
        self.beta = max(self.beta, self.setup.data.lipschitz(x))

    def _probe(self) -> None:
        self.first.probe()
        self.second.probe()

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
        self._probe()
        first, setup = self.first, self.setup
        second = None if _is_tv(self.second) else self.second.lipschitz
        return Certificate(first.lipschitz, self.beta, setup.gamma, setup.eta, first.alpha, second)


@dataclasses.dataclass(frozen=True)
class Bounds:
    """What a certified run must allow for: beta, and each denoiser's L before it is relaxed."""

    beta: float
    first: float = 1.0
    second: float = 0.0

    def after(self, found: Certificate, setup: Setup) -> "Bounds":
        first, second = setup.priors
        return Bounds(
            max(self.beta, found.beta),
            max(self.first, found.lipschitz / first.alpha),
            max(self.second, (found.second_lipschitz or 0) / second.alpha),
        )


def certify(setup: Setup, bounds: Bounds) -> Setup:
    """The same balance of fidelity and priors, arranged so that the theorem holds.

    It needs L < 1/2 of the first denoiser, which no strong one has, but only L < 1 of the second.
    The objective is the same in either order, so the weaker goes first, relaxed. gamma is then the
    largest that keeps Lambda positive, and the denoisers' strengths shrink with it.
    """

    def longest(eta: float) -> float:
        """Lambda is a / gamma - b."""
        lipschitz, beta = MARGIN * FIRST_LIPSCHITZ, MARGIN * bounds.beta
        a = descent_constant(lipschitz, 0, 1, eta) or 0
        return a / (a - (descent_constant(lipschitz, beta, 1, eta) or -math.inf))

    eta = max(np.linspace(0.05, 1, 20).tolist(), key=lambda eta: eta * longest(eta))
    share = min(longest(eta) / setup.gamma, 1)
    weak, strong = sorted(setup.priors, key=lambda prior: (not _is_tv(prior), prior.sigma))
    first = weak.shortened(share).relaxed(FIRST_LIPSCHITZ / bounds.first)
    second = strong.shortened(share).relaxed(1 / max(1.02 * bounds.second, 1))
    return dataclasses.replace(
        setup, priors=[first, second], gamma=share * setup.gamma, eta=eta, reversed=True
    )
