"""Denoisers as the solvers see them."""

import dataclasses
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from icrestore.engine.priors.gradient_step import Adapted
from icrestore.engine.priors.tv import TotalVariation
from icrestore.errors import SettingError

Denoiser = Callable[[Tensor, float], Tensor]  # a picture and a noise level on a full scale of 1
PIXELS_AT_ONCE = 2**18  # of a volume's planes, so that a network's features stay small


@dataclasses.dataclass
class Prior:
    """A denoiser at a fixed strength, relaxed by `alpha`: D = Id - alpha grad g."""

    denoiser: Denoiser
    sigma: float
    alpha: float = 1.0

    def __call__(self, x: Tensor) -> Tensor:
        clean = self.denoise(x, self.sigma)
        return clean if self.alpha == 1 else x.lerp(clean, self.alpha)

    def denoise(self, x: Tensor, sigma: float) -> Tensor:
        """The denoiser itself, at any strength. One for pictures takes a volume plane by plane:
        its potential is then a sum over the planes, and its L is the same."""
        if not self._needs_planes(x):
            return self.denoiser(x, sigma)
        clean = torch.cat([self.denoiser(planes, sigma) for planes in _planes(x)])
        return clean.unflatten(0, (len(x), -1)).transpose(1, 2)

    def _needs_planes(self, x: Tensor) -> bool:
        return x.ndim == 5 and not getattr(self.denoiser, "takes_volumes", False)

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
        parts = _planes(x) if self._needs_planes(x) else [x]
        return self.alpha * torch.stack([potential(p, self.sigma).sum() for p in parts]).sum()


def _planes(volume: Tensor) -> Sequence[Tensor]:
    planes = volume.transpose(1, 2).flatten(0, 1)
    return planes.split(max(PIXELS_AT_ONCE // planes[0, 0].numel(), 1))
