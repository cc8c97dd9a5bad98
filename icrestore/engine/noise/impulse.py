"""Impulses over Gaussian noise: their sampler, their fidelity, and how to tell where they are."""

import dataclasses
import math
from typing import ClassVar, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from icrestore.engine.noise.base import Noise
from icrestore.engine.noise.laplace import Huber
from icrestore.errors import SettingError

CORNER = 3  # Gaussian deviations, past which the fidelity takes a residual for an impulse
# A true value's error from its prediction is Student's t, whose scale is SCALE times the mean miss.
FREEDOM, SCALE = 5, 1.15
STUDENT_PEAK = math.gamma((FREEDOM + 1) / 2) / math.gamma(FREEDOM / 2) / (FREEDOM * math.pi) ** 0.5
FIXED_SHARE = 0.08  # of all impulses: far more than any one of 256 random values would have


@dataclasses.dataclass(frozen=True)
class ImpulseGaussian(Noise):
    """y = z + Normal(sigma_g^2), but a share `impulse_rate` of the values is replaced.

    Of those, a share `impulse_random` is uniform on 0 to 1, and the rest is 0 or 1. Only the
    sampler needs that share: a restoration reads the impulses' values off the picture.

    The fidelity is the infimal convolution of an L1 term for the impulses and a quadratic one
    (Calatroni, De Los Reyes and Schönlieb, 2017). Solvers first leave out the impulses that they
    can find, so `variance` is that of the other values, and the L1 term meets what was missed.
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


def _sums(x: Tensor, radius: int) -> Tensor:
    """Over each value's neighbours within `radius`, in its own channel and without itself."""
    total = x
    for axis in range(2, x.ndim):
        padded = F.pad(total.movedim(axis, -1), (radius, radius))
        total = padded.unfold(-1, 2 * radius + 1, 1).sum(-1).movedim(-1, axis)
    return total - x


def _neighbours_mean(x: Tensor, weight: Tensor, radius: int) -> Tensor:
    return _sums(x * weight, radius) / _sums(weight, radius).clamp_min(1e-6)


@dataclasses.dataclass(frozen=True)
class Suspicion:
    """Each value's probability of being an impulse, refined by expectation-maximisation."""

    y: Tensor  # (batch, channel, row, column)
    measured: Tensor  # 1, or 0 where y is only a guess
    sigma: float  # of the Gaussian part
    probability: Tensor

    @classmethod
    def of(cls, y: Tensor, measured: Tensor, sigma: float) -> Self:
        """From the picture alone: by a median at first, then by the credible neighbours."""
        windows = F.pad(y, (2,) * 4, "replicate").unfold(2, 5, 1).unfold(3, 5, 1)
        median = windows.flatten(-2).median(-1).values
        miss = (y - median).abs()
        found = cls(y, measured, sigma, (miss > 4 * miss.median() + 2 * sigma).to(y.dtype))
        found = found.given(median).given(median)
        for _ in range(2):
            credible = measured * (1 - found.probability)
            around = (_sums(y * credible, 1) + 0.5 * median) / (_sums(credible, 1) + 0.5)
            found = found.given(around)
        return found

    @property
    def rate(self) -> float:
        return float((self.probability * self.measured).sum() / self.measured.sum().clamp_min(1))

    @property
    def strikes_whole_pixels(self) -> bool:
        """Whether a pixel's colours are replaced together."""
        together = float((self.probability * self.probability.roll(1, 1)).mean())
        return self.y.shape[1] > 1 and together > self.rate * (1 + self.rate) / 2.4

    def given(self, prediction: Tensor) -> Self:
        """By Bayes' rule, from a prediction of each value that has not seen the value itself.

        A true value is Student-distributed about it, as widely as its credible neighbours are
        about theirs. Impulses take one or two fixed values, or any within their range.
        """
        y, miss = self.y, (self.y - prediction).abs()
        credible = self.measured * (1 - self.probability) + 1e-3
        near, far = (_neighbours_mean(miss, credible, radius) for radius in (1, 3))
        scale = (SCALE * (near + far) / 2).clamp_min(0.8 * self.sigma + 1e-4)
        t = miss / scale
        density = STUDENT_PEAK / scale * (1 + t**2 / FREEDOM) ** (-(FREEDOM + 1) / 2)
        suspects = y[(self.probability > 0.5) & (self.measured > 0)]
        if len(suspects) < 2:
            return dataclasses.replace(self, probability=torch.zeros_like(y))
        values, counts = suspects.unique(return_counts=True)
        counts, order = counts.topk(min(2, len(counts)))
        piled = counts > max(FIXED_SHARE * len(suspects), 2)
        rate = min(max(self.rate, 1e-4), 0.9)
        scattered = rate * max(1 - float(counts[piled].sum()) / len(suspects), 1e-3)
        span = max(float(suspects.max() - suspects.min()), 10 * self.sigma)
        odds = scattered / span / ((1 - rate) * density)
        if self.strikes_whole_pixels:
            prior = scattered / (1 - rate)
            odds = (prior * (odds / prior).clamp_max(1e6).prod(1, keepdim=True)).expand_as(y)
        for value, count in zip(values[order][piled], counts[piled], strict=True):
            here, share = (y == value).to(y.dtype), rate * float(count) / len(suspects)
            usual = _neighbours_mean(here, self.measured, 2)  # high on white paper, or in shadow
            natural = usual > share + 3 * (share / 24) ** 0.5
            reach = (density * scale * (1 + t)).where(natural, 0)  # about the tail's area
            odds = odds.where(here == 0, share / (reach + 1e-9))
        return dataclasses.replace(self, probability=1 - 1 / (1 + odds))
