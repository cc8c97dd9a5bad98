"""Speckle over Gaussian noise, as in radar, ultrasound and OCT, and its infimal convolution."""

import dataclasses
from typing import ClassVar, Self

import torch
from torch import Tensor

from icrestore.engine.noise.base import Fidelity, Noise
from icrestore.engine.noise.poisson import DARKEST, EPSILON
from icrestore.errors import SettingError


@dataclasses.dataclass(frozen=True)
class GammaConvolution(Fidelity):
    """psi = min over v of lambda_s (v / z - log(v / z) - 1) + lambda_g (y - v)^2 / 2.

    The first term is the Gamma likelihood, or Itakura-Saito divergence, of the speckled value v.
    Like that likelihood, psi is convex only while z is under about 2 v. Below EPSILON it continues
    as a parabola of curvature lambda_g with the same value and slope.
    """

    lambda_s: float

    def slack(self, z: Tensor, y: Tensor) -> Tensor:
        """The positive root of v^2 - b v - r = 0, in whichever form does not cancel."""
        r = self.lambda_s / self.lambda_g
        b = y - r / z.clamp_min(EPSILON)
        larger = (b.abs() + (b * b + 4 * r).sqrt()) / 2
        return torch.where(b > 0, larger, r / larger)

    def _slope(self, z: Tensor, y: Tensor) -> Tensor:
        floor = z.clamp_min(EPSILON)
        return self.lambda_s * (1 - self.slack(z, y) / floor) / floor

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        v, below = self.slack(z, y), (z - EPSILON).clamp_max(0)
        ratio = v / z.clamp_min(EPSILON)
        beyond = below * (self._slope(z, y) + self.lambda_g / 2 * below)
        return self.lambda_s * (ratio - ratio.log() - 1) + self.lambda_g / 2 * (y - v) ** 2 + beyond

    def gradient(self, z: Tensor, y: Tensor) -> Tensor:
        return self._slope(z, y) + self.lambda_g * (z - EPSILON).clamp_max(0)

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        """The expected second derivative, which never exceeds lambda_g."""
        return 1 / (z.clamp_min(0) ** 2 / self.lambda_s + 1 / self.lambda_g)

    def lipschitz(self, z: Tensor, y: Tensor) -> float:
        floor = z.clamp_min(EPSILON).cpu().double()
        v = self.slack(floor, y.cpu().double())
        dv = self.lambda_s / floor**2 / (self.lambda_g + self.lambda_s / v**2)
        second = self.lambda_s * (2 * v / floor - 1 - dv) / floor**2
        return max(float(second.abs().max()), self.lambda_g)


@dataclasses.dataclass(frozen=True)
class SpeckleGaussian(Noise):
    """y = z Gamma(mean 1, variance 1 / looks) + Normal(sigma_g^2), sigma_g in 255ths."""

    name: ClassVar[str] = "speckle"
    uniform: ClassVar[bool] = False
    multiplicative: ClassVar[bool] = True
    looks: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.looks < 0.1:
            raise SettingError("looks is how many speckled frames were averaged: give 0.1 or more")

    def sample(self, z: Tensor, generator: torch.Generator) -> Tensor:
        gamma = torch._standard_gamma(torch.full_like(z, self.looks), generator)
        return self._add_gaussian(z * gamma / self.looks, generator)

    def variance(self, z: Tensor) -> Tensor:
        return z.clamp_min(0) ** 2 / self.looks + self.gaussian_variance

    def fidelity(self, weight: float, brightness: float) -> GammaConvolution:
        """As for photons, at least DARKEST of the usual variance is counted as Gaussian."""
        usual = float(self.variance(torch.tensor(brightness)))
        speckle = min(max(usual - self.gaussian_variance, 1e-3 * usual), (1 - DARKEST) * usual)
        mean = max(brightness, EPSILON)
        return GammaConvolution(weight / (usual - speckle), weight * mean**2 / speckle)

    def scaled(self, factor: float) -> Self:
        return dataclasses.replace(self, sigma_g=self.sigma_g * factor)

    @property
    def total(self) -> float:
        """sigma_g plus the speckle at half of full scale."""
        return super().total + 0.5 * self.looks**-0.5

    @property
    def undershoot(self) -> float:
        return 0.8 * self.sigma_g / 255  # speckle is never negative
