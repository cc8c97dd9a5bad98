"""What every noise model and fidelity provides."""

import dataclasses
import math
from abc import ABC, abstractmethod
from typing import ClassVar, Self

import torch
from torch import Tensor

from icrestore.errors import SettingError

QUIETEST = 0.2 / 255  # the solvers treat any noise as at least this strong


@dataclasses.dataclass(frozen=True)
class Fidelity(ABC):
    """psi(z, y) = min over w of f_1(z; y - w) + f_2(w), pixel by pixel: the paper's equation 6.

    z = A x is the prediction and y the measurement, of one shape, on a full scale of 1.
    """

    lambda_g: float

    @abstractmethod
    def value(self, z: Tensor, y: Tensor) -> Tensor: ...

    @abstractmethod
    def slack(self, z: Tensor, y: Tensor) -> Tensor:
        """The minimiser inside the infimal convolution."""

    @abstractmethod
    def gradient(self, z: Tensor, y: Tensor) -> Tensor: ...

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        """The curvature of a quadratic that can stand in for psi near z."""
        return torch.full_like(z, self.lambda_g)

    def lipschitz(self, z: Tensor, y: Tensor) -> float:
        """A bound on the second derivative, from z upwards."""
        return self.lambda_g


@dataclasses.dataclass(frozen=True)
class Noise(ABC):
    """A noise model. Full scale is 1, and `sigma_g` is a standard deviation in 255ths of it."""

    name: ClassVar[str]
    uniform: ClassVar[bool] = True  # the same at every brightness
    multiplicative: ClassVar[bool] = False  # so that no pedestal may be subtracted
    sigma_g: float

    def __post_init__(self) -> None:
        for key, value in dataclasses.asdict(self).items():
            if not (math.isfinite(value) and 0 <= value <= 1e36):
                raise SettingError(f"{key} is {value}: give a finite number, 0 or more")
            if not isinstance(value, int) and type(value) is not float:
                object.__setattr__(self, key, float(value))  # NumPy's would make float64 tensors

    @abstractmethod
    def sample(self, z: Tensor, generator: torch.Generator) -> Tensor:
        """A noisy measurement of z."""

    @abstractmethod
    def variance(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def fidelity(self, weight: float, brightness: float) -> Fidelity:
        """About `weight` times the negative log-likelihood, for a picture of that mean."""

    @abstractmethod
    def scaled(self, factor: float) -> Self:
        """The same noise after the picture is multiplied by `factor`."""

    def above(self, pedestal: float) -> Self:
        """The same noise after `pedestal` is subtracted from the picture."""
        return self

    @property
    def total(self) -> float:
        """The paper's sigma_total, the sum of the parts' scales, on a full scale of 1."""
        return self.gaussian_variance**0.5

    @property
    def undershoot(self) -> float:
        """How far below zero, on average, a negative sample of a positive scene can lie."""
        return math.inf

    @property
    def outlier_rate(self) -> float:
        """The share of the values that say nothing about the scene."""
        return 0.0

    def linearise(self, z: Tensor, y: Tensor, doubt: Tensor) -> tuple[Tensor, Tensor]:
        """Fisher scoring: the (residual, variance) of a Gaussian measurement that pulls on z as
        this one does. `doubt`, near 1, scales the allowance for error in z itself."""
        return y - z, self.variance(z.detach())

    @property
    def gaussian_variance(self) -> float:
        return max(self.sigma_g / 255, QUIETEST) ** 2

    def _add_gaussian(self, z: Tensor, generator: torch.Generator) -> Tensor:
        return z + self.sigma_g / 255 * torch.empty_like(z).normal_(generator=generator)
