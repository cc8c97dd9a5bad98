"""Impulses over Gaussian noise: their sampler and their fidelity."""

import dataclasses
import math
from typing import ClassVar, Self

import torch
from torch import Tensor

from icrestore.engine.noise.base import Noise
from icrestore.engine.noise.laplace import Huber
from icrestore.errors import SettingError

CORNER = 3  # Gaussian deviations, past which the fidelity takes a residual for an impulse


@dataclasses.dataclass(frozen=True)
class ImpulseGaussian(Noise):
    """y = z + Normal(sigma_g^2), but a share `impulse_rate` of the values is replaced.

    Of those, a share `impulse_random` is uniform on 0 to 1, and the rest is 0 or 1. Only the
    sampler needs that share: a restoration reads the impulses' values off the picture.

    The fidelity is the infimal convolution of an L1 term for the impulses and a quadratic one
    (Calatroni, De Los Reyes and Schönlieb, 2017). The impulses that can be found are first left
    out, so `variance` is that of the other values, and the L1 term meets what was missed.
    """

    name: ClassVar[str] = "impulse"
    impulse_rate: float
    impulse_random: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.impulse_rate > 0.9 or self.impulse_random > 1:
            raise SettingError(
                "impulse_rate and impulse_random are shares: give up to 0.9 and 1, such as 0.05"
            )

    @property
    def outlier_rate(self) -> float:
        return self.impulse_rate

    def sample(self, z: Tensor, generator: torch.Generator) -> Tensor:
        hit, random, value = z.new_empty(3, *z.shape).uniform_(generator=generator)
        value = value.where(random < self.impulse_random, value.round())
        return value.where(hit < self.impulse_rate, self._add_gaussian(z, generator))

    def variance(self, z: Tensor) -> Tensor:
        return torch.full_like(z, self.gaussian_variance)

    def fidelity(self, weight: float, brightness: float) -> Huber:
        variance = self.gaussian_variance
        return Huber(weight / variance, weight * CORNER / math.sqrt(variance))

    def scaled(self, factor: float) -> Self:
        return dataclasses.replace(self, sigma_g=self.sigma_g * factor)
