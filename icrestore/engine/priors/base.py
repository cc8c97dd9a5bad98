"""Denoisers as the solvers see them."""

import dataclasses
from collections.abc import Callable

from torch import Tensor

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

    def potential(self, x: Tensor) -> Tensor:
        """alpha g(x), summed over the batch."""
        potential = getattr(self.denoiser, "potential", None)
        if potential is None:
            raise SettingError(
                "gs-pnp and --certified need a gradient-step denoiser: "
                "use gs, tv, gs-drunet or prox-drunet"
            )
        return self.alpha * potential(x, self.sigma).sum()
