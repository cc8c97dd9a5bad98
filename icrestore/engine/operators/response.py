"""A blur that acts on light, in a picture whose values have been through a tone curve."""

import dataclasses
import functools

import torch
from torch import Tensor

from icrestore.engine.operators.base import Operator

TOE = 0.02  # a power law is a straight line under this value, so that its slope is never 0


@dataclasses.dataclass(frozen=True)
class ToneCurve:
    """value = light^(1 / gamma), or for "srgb" the curve of IEC 61966-2-1. White is 1 in both.

    Pictures are in working units: value x `factor` - `pedestal`.
    """

    gamma: float | str = 1.0
    factor: float = 1.0
    pedestal: float = 0.0

    @property
    def _law(self) -> tuple[float, float, float, float]:
        """The exponent, the offset, where the straight toe ends, and its slope."""
        if isinstance(self.gamma, str):
            return 2.4, 0.055, 0.04045, 1 / 12.92
        return self.gamma, 0.0, TOE, TOE ** (self.gamma - 1)

    def decode(self, x: Tensor) -> Tensor:
        (power, offset, toe, slope), value = self._law, (x + self.pedestal) / self.factor
        curved = ((value.clamp_min(toe) + offset) / (1 + offset)) ** power
        return torch.where(value > toe, curved, value * slope)

    def encode(self, light: Tensor) -> Tensor:
        power, offset, toe, slope = self._law
        curved = (1 + offset) * light.clamp_min(toe * slope) ** (1 / power) - offset
        return torch.where(light > toe * slope, curved, light / slope) * self.factor - self.pedestal

    def slope(self, x: Tensor) -> Tensor:
        """The derivative of `decode`."""
        (power, offset, toe, slope), value = self._law, (x + self.pedestal) / self.factor
        curved = power * (value.clamp_min(toe) + offset) ** (power - 1) / (1 + offset) ** power
        return torch.where(value > toe, curved, slope) / self.factor


class _LikeBlur(Operator):
    """Where the scene is nearly flat it is `blur`, so it answers for its spectrum as that does."""

    shift_invariant = False

    def __init__(self, blur: Operator) -> None:
        self.blur, self.shape, self.scale = blur, blur.shape, blur.scale

    @functools.cached_property
    def support_radius(self) -> int:
        return self.blur.support_radius

    @functools.cached_property
    def noise_gain(self) -> float:
        return self.blur.noise_gain

    def push(self, multiplier: Tensor) -> Tensor:
        return self.blur.push(multiplier)

    def pull(self, multiplier: Tensor) -> Tensor:
        return self.blur.pull(multiplier)

    def start(self, y: Tensor) -> Tensor:
        return self.blur.start(y)


class Tangent(_LikeBlur):
    """J d = after * blur(before * d)."""

    def __init__(self, blur: Operator, before: Tensor, after: Tensor) -> None:
        super().__init__(blur)
        self.before, self.after = before, after

    def forward(self, x: Tensor) -> Tensor:
        return self.after * self.blur.forward(self.before * x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.before * self.blur.adjoint(self.after * y)

    @functools.cached_property
    def squared_norm(self) -> float:
        """By Schur's test, for a kernel with no negative weight."""
        rows = self.forward(torch.ones_like(self.before))
        return float(self.adjoint(rows).max())


class Toned(_LikeBlur):
    """A(x) = encode(blur(decode(x))). It is not linear, so only its derivative has an adjoint."""

    def __init__(self, blur: Operator, curve: ToneCurve) -> None:
        super().__init__(blur)
        self.curve = curve

    def forward(self, x: Tensor) -> Tensor:
        return self.curve.encode(self.blur.forward(self.curve.decode(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        raise TypeError("a blur under a tone curve is not linear: use derivative(x).adjoint")

    def derivative(self, x: Tensor) -> Tangent:
        return Tangent(self.blur, self.curve.slope(x), 1 / self.curve.slope(self.forward(x)))

    def moved(self, x: Tensor, step: Tensor) -> Tensor:
        """A pixel that is brighter than its surroundings shows more in the measurement, so it moves
        less. A step up is taken in light, since along the curve it would add more than was meant.
        """
        tangent = self.derivative(x)
        shown = tangent.adjoint(torch.ones_like(tangent.after)) * self.scale**2
        step = step / shown.clamp_min(1)
        brighter = self.curve.encode(self.curve.decode(x) + tangent.before * step)
        return torch.where(step > 0, brighter, x + step)

    def in_light(self) -> tuple[Operator, ToneCurve | None]:
        return self.blur, self.curve
