"""Poisson-Gaussian noise and its infimal convolution with the Kullback-Leibler divergence."""

import dataclasses
from typing import ClassVar, Self

import torch
from torch import Tensor

from icrestore.engine.noise.base import Fidelity, Noise
from icrestore.errors import SettingError

EPSILON = 1e-3  # of full scale: a quarter of an 8-bit step
DARKEST = 0.5  # the least share of the variance that a fidelity counts as Gaussian


def log_omega(t: Tensor) -> Tensor:
    """The u with exp(u) + u = t: the logarithm of Wright's omega function, by Newton's method."""
    u = torch.where(t > 1, t.clamp_min(1).log(), t - t.clamp_max(1).exp() / 3)
    for _ in range(5 if t.dtype == torch.float64 else 4):
        grown = u.exp()
        u = u - (grown + u - t) / (grown + 1)
    return u


@dataclasses.dataclass(frozen=True)
class PoissonConvolution(Fidelity):
    """psi = min over v of lambda_p KL(v, z) + lambda_g (y - v)^2 / 2: equations 7, 9 and 10.

    Below EPSILON it continues as a parabola of curvature lambda_g with the same value and slope,
    so that it is finite, convex and has a Lipschitz gradient for every z and y.
    """

    lambda_p: float

    def slack(self, z: Tensor, y: Tensor) -> Tensor:
        r = self.lambda_g / self.lambda_p
        return log_omega((r * z.clamp_min(EPSILON)).log() + r * y).exp() / r

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        v, floor, below = self.slack(z, y), z.clamp_min(EPSILON), (z - EPSILON).clamp_max(0)
        divergence = v * (v / floor).clamp_min(1e-30).log() - v + floor
        beyond = below * (self.lambda_p * (1 - v / floor) + self.lambda_g / 2 * below)
        return self.lambda_p * divergence + self.lambda_g / 2 * (y - v) ** 2 + beyond

    def gradient(self, z: Tensor, y: Tensor) -> Tensor:
        slope = self.lambda_p * (1 - self.slack(z, y) / z.clamp_min(EPSILON))
        return slope + self.lambda_g * (z - EPSILON).clamp_max(0)

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        """The expected second derivative, which unlike the actual one never exceeds lambda_g."""
        return 1 / (z.clamp_min(0) / self.lambda_p + 1 / self.lambda_g)

    def lipschitz(self, z: Tensor, y: Tensor) -> float:
        """Above EPSILON the second derivative falls as z grows."""
        v = self.slack(z, y)
        ratio = v / z.clamp_min(EPSILON)
        second = self.lambda_p * ratio**2 / (v + self.lambda_p / self.lambda_g)
        return max(float(second.max()), self.lambda_g)


@dataclasses.dataclass(frozen=True)
class PoissonGaussian(Noise):
    """y = Poisson(sigma_p z) / sigma_p + Normal(sigma_g^2), sigma_g in 255ths of full scale."""

    name: ClassVar[str] = "pg"
    uniform: ClassVar[bool] = False
    sigma_p: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sigma_p < 1e-36:
            raise SettingError("sigma_p is the photon count at full scale: give a number above 0")

    def sample(self, z: Tensor, generator: torch.Generator) -> Tensor:
        photons = torch.poisson(z.clamp_min(0) * self.sigma_p, generator)
        return self._add_gaussian(photons / self.sigma_p, generator)

    def variance(self, z: Tensor) -> Tensor:
        """Never less than a fifth of a photon's, so that no dark pixel is trusted absolutely."""
        return z.clamp_min(0.2 / self.sigma_p) / self.sigma_p + self.gaussian_variance

    def fidelity(self, weight: float, brightness: float) -> PoissonConvolution:
        """Dark pixels have the most curvature, and set the largest stable step. So at least
        DARKEST of the variance at the mean brightness is counted as Gaussian."""
        usual = float(self.variance(torch.tensor(brightness)))
        photons = min(max(usual - self.gaussian_variance, 1e-3 * usual), (1 - DARKEST) * usual)
        mean = max(brightness, EPSILON)
        return PoissonConvolution(weight / (usual - photons), weight * mean / photons)

    def scaled(self, factor: float) -> Self:
        return type(self)(self.sigma_g * factor, self.sigma_p / factor)

    def above(self, pedestal: float) -> Self:
        extra = 255**2 * max(pedestal, 0) / self.sigma_p
        return type(self)((self.sigma_g**2 + extra) ** 0.5, self.sigma_p)

    @property
    def total(self) -> float:
        """The paper leaves this undefined. Here: sigma_g plus the photon noise at full scale."""
        return super().total + self.sigma_p**-0.5

    @property
    def undershoot(self) -> float:
        return 0.8 * self.sigma_g / 255  # photon counts are never negative
