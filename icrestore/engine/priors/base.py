"""Denoisers as the solvers see them."""

import dataclasses
from collections.abc import Callable

from torch import Tensor

from icrestore.engine.priors.gradient_step import Adapted
from icrestore.engine.priors.tv import TotalVariation
from icrestore.errors import SettingError

Denoiser = Callable[[Tensor, float], Tensor]  # a picture and a noise level on a full scale of 1


@dataclasses.dataclass
class Prior:
    """A denoiser at a fixed strength, relaxed by `alpha`: D = Id - alpha grad g."""

    denoiser: Denoiser
    sigma: float
    alpha: float = 1.0

    def __call__(self, x: Tensor) -> Tensor:
        clean = self.denoiser(x, self.sigma)
        return clean if self.alpha == 1 else x.lerp(clean, self.alpha)

    def shortened(self, share: float) -> "Prior":
        """The same regulariser in a proximal map whose step is that share of this one's."""
        denoiser = self.denoiser
        if isinstance(denoiser, Adapted):
            task = dataclasses.replace(denoiser.task, step=share * denoiser.task.step)
            denoiser = Adapted(denoiser.net, task)
        power = 1 if isinstance(denoiser, TotalVariation) else 0.5  # a weight, or a deviation
        return Prior(denoiser, self.sigma * share**power, self.alpha)

    def relaxed(self, alpha: float) -> "Prior":
        """With L smaller by `alpha`. Total variation keeps its slope, and has a rounder corner."""
        sigma = self.sigma / alpha if isinstance(self.denoiser, TotalVariation) else self.sigma
        return Prior(self.denoiser, sigma, alpha * self.alpha)

    def potential(self, x: Tensor) -> Tensor:
        """alpha g(x), summed over the batch."""
        potential = getattr(self.denoiser, "potential", None)
        if potential is None:
            raise SettingError(
                "gs-pnp and --certified need a gradient-step denoiser: "
                "use gs, tv, gs-drunet or prox-drunet"
            )
        return self.alpha * potential(x, self.sigma).sum()
