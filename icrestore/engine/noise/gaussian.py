"""Gaussian noise and the quadratic fidelity."""

import dataclasses
from typing import ClassVar, Self

import torch
from torch import Tensor

from icrestore.engine.noise.base import Fidelity, Noise


@dataclasses.dataclass(frozen=True)
class Quadratic(Fidelity):
    """psi = lambda_g (z - y)^2 / 2."""

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return self.lambda_g / 2 * (z - y) ** 2

    def slack(self, z: Tensor, y: Tensor) -> Tensor:
        return torch.zeros_like(z)

    def gradient(self, z: Tensor, y: Tensor) -> Tensor:
        return self.lambda_g * (z - y)


@dataclasses.dataclass(frozen=True)
class Gaussian(Noise):
    """y = z + Normal(sigma_g^2), with `sigma_g` in 255ths of full scale."""

    name: ClassVar[str] = "gaussian"

    def sample(self, z: Tensor, generator: torch.Generator) -> Tensor:
        return self._add_gaussian(z, generator)

    def variance(self, z: Tensor) -> Tensor:
        return torch.full_like(z, self.gaussian_variance)

    def fidelity(self, weight: float, brightness: float) -> Quadratic:
        return Quadratic(weight / self.gaussian_variance)

    def scaled(self, factor: float) -> Self:
        return dataclasses.replace(self, sigma_g=self.sigma_g * factor)
