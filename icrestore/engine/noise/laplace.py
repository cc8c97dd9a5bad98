"""Laplace-Gaussian noise and its infimal convolution, a Huber function."""

import dataclasses
from typing import ClassVar, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from icrestore.engine.noise.base import Fidelity, Noise

PREDICTION_ERROR = 0.6  # the error allowed for in a prediction, as a share of the Laplace scale


@dataclasses.dataclass(frozen=True)
class Huber(Fidelity):
    """psi = min over w of lambda_l |w| + lambda_g (y - z - w)^2 / 2: equations 11 and 12."""

    lambda_l: float

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        w = self.slack(z, y)
        return self.lambda_l * w.abs() + self.lambda_g / 2 * (y - z - w) ** 2

    def slack(self, z: Tensor, y: Tensor) -> Tensor:
        return F.softshrink(y - z, self.lambda_l / self.lambda_g)

    def gradient(self, z: Tensor, y: Tensor) -> Tensor:
        return (self.lambda_g * (z - y)).clamp(-self.lambda_l, self.lambda_l)

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        return (self.lambda_l / (z - y).abs()).clamp_max(self.lambda_g)


@dataclasses.dataclass(frozen=True)
class LaplaceGaussian(Noise):
    """y = z + Laplace(sigma_l) + Normal(sigma_g^2), with both in 255ths of full scale."""

    name: ClassVar[str] = "lg"
    sigma_l: float

    @property
    def _scale(self) -> float:
        return max(self.sigma_l / 255, 1e-7)

    def sample(self, z: Tensor, generator: torch.Generator) -> Tensor:
        up, down = z.new_empty(2, *z.shape).exponential_(generator=generator)
        return self._add_gaussian(z + self.sigma_l / 255 * (up - down), generator)

    def variance(self, z: Tensor) -> Tensor:
        return torch.full_like(z, self.gaussian_variance + 2 * self._scale**2)

    def fidelity(self, weight: float, brightness: float) -> Huber:
        core = self.gaussian_variance + self._scale**2
        return Huber(weight / core, weight / self._scale)

    def scaled(self, factor: float) -> Self:
        return type(self)(self.sigma_g * factor, self.sigma_l * factor)

    @property
    def total(self) -> float:
        return super().total + self._scale

    def linearise(self, z: Tensor, y: Tensor, doubt: Tensor) -> tuple[Tensor, Tensor]:
        """Huber's gradient over its expected curvature."""
        core = self.gaussian_variance + (PREDICTION_ERROR * doubt * self._scale) ** 2
        corner = core / self._scale
        deviation = (self.gaussian_variance + 2 * self._scale**2) ** 0.5
        inside = torch.tanh(0.9 * corner / deviation)  # close to P(|y - z| < corner)
        return (y - z).clamp(-corner, corner) / inside, (core / inside).expand_as(z)
