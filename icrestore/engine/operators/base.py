"""What a solver may ask of a linear operator A, and the composition of two."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from icrestore.engine.operators.fourier import dft, fourier_filter, inverse_dft

if TYPE_CHECKING:
    from icrestore.engine.operators.response import ToneCurve


class Operator(ABC):
    """A map from a scene x, on a grid of `shape`, to its noise-free measurement. It is linear,
    unless it has a `derivative` of its own."""

    shape: tuple[int, ...]
    scale = 1  # the scene's pixels for each measured one, along an axis
    flux_gain = 1.0  # its effect on a picture's power; 1 if it keeps brightness
    shift_invariant = True  # whether `push` is exact, so that least squares has a closed form
    is_blur = True  # whether its measurement looks like the scene, as `fast` needs

    @functools.cached_property
    def support_radius(self) -> int:
        """How many pixels it moves light, at most."""
        return 0

    @functools.cached_property
    def noise_gain(self) -> float:
        """The share of white noise's power that it passes; 0 if unknown."""
        return 0.0

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor: ...

    @abstractmethod
    def push(self, multiplier: Tensor) -> Tensor:
        """A M A^T for a real, even Fourier multiplier M, as a multiplier; or a bound on it."""

    def pull(self, multiplier: Tensor) -> Tensor:
        """A^T M A likewise, averaged over any aliases."""
        return self.push(multiplier)

    def adjoint_dft(self, y_dft: Tensor) -> Tensor:
        """The adjoint, from and to the Fourier domain."""
        y = inverse_dft(y_dft, [n // self.scale for n in self.shape])
        return dft(self.adjoint(y), self.shape)

    def derivative(self, x: Tensor) -> "Operator":
        """The linear map that it is near x."""
        return self

    def moved(self, x: Tensor, step: Tensor) -> Tensor:
        """x after a step that was worked out as if there were no tone curve."""
        return x + step

    def in_light(self) -> tuple["Operator", "ToneCurve | None"]:
        """The linear map that acts on light, and any tone curve between light and values."""
        return self, None

    def preconditioner(self, weight: Tensor, prior: Tensor) -> Callable[[Tensor], Tensor]:
        """Roughly the inverse of weight A^T A + 1 / prior, for two Fourier multipliers."""
        inverse = 1 / (weight * self.gram + 1 / prior)
        return lambda residual: fourier_filter(residual, inverse)

    def start(self, y: Tensor) -> Tensor:
        """A first guess at x."""
        return y

    @functools.cached_property
    def gram(self) -> Tensor:
        """A^T A as a Fourier multiplier."""
        return self.pull(torch.tensor(1.0))

    @functools.cached_property
    def squared_norm(self) -> float:
        """An upper bound on the largest eigenvalue of A^T A."""
        return float(self.push(torch.tensor(1.0)).max())

    def __matmul__(self, inner: "Operator") -> "Operator":
        return Composition(self, inner)


class Composition(Operator):
    """A x = outer(inner(x))."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        self.outer, self.inner, self.shape = outer, inner, inner.shape
        self.scale = outer.scale * inner.scale
        self.flux_gain = outer.flux_gain * inner.flux_gain
        self.shift_invariant = outer.shift_invariant and inner.shift_invariant
        self.is_blur = outer.is_blur and inner.is_blur

    @functools.cached_property
    def support_radius(self) -> int:
        return self.outer.support_radius * self.inner.scale + self.inner.support_radius

    @functools.cached_property
    def noise_gain(self) -> float:
        return self.outer.noise_gain * self.inner.noise_gain

    def forward(self, x: Tensor) -> Tensor:
        return self.outer.forward(self.inner.forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def push(self, multiplier: Tensor) -> Tensor:
        return self.outer.push(self.inner.push(multiplier))

    def pull(self, multiplier: Tensor) -> Tensor:
        return self.inner.pull(self.outer.pull(multiplier))

    def adjoint_dft(self, y_dft: Tensor) -> Tensor:
        return self.inner.adjoint_dft(self.outer.adjoint_dft(y_dft))

    def start(self, y: Tensor) -> Tensor:
        return self.inner.start(self.outer.start(y))
