"""icrestore's fidelities and priors as deepinv classes, for use inside its optimisers.

The other way round needs no adapter: pass a `Physics` as `operator`, or a `Denoiser` as
`denoiser`, to `icrestore.restore`.
"""

import dataclasses
from typing import Any

import deepinv
import torch
from torch import Tensor

from icrestore.engine.data_term import DataTerm
from icrestore.engine.noise import Fidelity, Gaussian, Noise
from icrestore.engine.operators.physics import PhysicsOperator
from icrestore.engine.priors.tv import TotalVariation
from icrestore.engine.problem import Problem
from icrestore.networks import registry
from icrestore.options import choose

__all__ = ["DataFidelity", "Denoiser"]


class _Distance(deepinv.optim.Distance):
    def __init__(self, fidelity: Fidelity) -> None:
        super().__init__()
        self.fidelity = fidelity

    def fn(self, x: Tensor, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return self.fidelity.value(x, y).flatten(1).sum(1)

    def grad(self, x: Tensor, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return self.fidelity.gradient(x, y)

    def prox(self, x: Tensor, y: Tensor, *args: Any, gamma: float = 1.0, **kwargs: Any) -> Tensor:
        """By bisection: the answer lies between x and one explicit gradient step from it."""
        far = x - gamma * self.fidelity.gradient(x, y)
        low, high = x.minimum(far), x.maximum(far)
        for _ in range(40):
            middle = (low + high) / 2
            past = middle - x + gamma * self.fidelity.gradient(middle, y) > 0
            low, high = low.where(past, middle), middle.where(past, high)
        return (low + high) / 2


class DataFidelity(deepinv.optim.DataFidelity):
    """The infimal-convolution fidelity for a noise model.

    By default it is scaled like deepinv's `L2()`: its curvature is about 1 at `brightness`, the
    measurement's mean. `lambda_g`, `lambda_l` and `lambda_p` set the paper's weights instead.
    """

    def __init__(self, noise: Noise, brightness: float = 0.5, **lambdas: float) -> None:
        super().__init__()
        fidelity = noise.fidelity(float(noise.variance(torch.tensor(brightness))), brightness)
        self.d = _Distance(dataclasses.replace(fidelity, **lambdas))

    def prox(self, x: Tensor, y: Tensor, physics: Any, gamma: float = 1.0, **kwargs: Any) -> Tensor:
        """For a linear `physics`. deepinv's own, fixed-step descent diverges for a large gamma."""
        problem = Problem(y, PhysicsOperator(physics, y), Gaussian(0), 0.0)
        return DataTerm(problem, self.d.fidelity).prox(x, float(gamma), rounds=8, steps=5)


class Denoiser(deepinv.models.Denoiser):
    """One of icrestore's priors: `gs`, the bundled gradient-step network, or `tv`."""

    def __init__(self, name: str = "gs") -> None:
        super().__init__()
        choose("denoiser", name, ("gs", "tv"))
        self.name = name

    def _each(self, x: Tensor, sigma: Tensor | float) -> list[tuple[Any, Tensor, float]]:
        levels = torch.as_tensor(sigma).flatten().expand(len(x)).tolist()
        make = registry.DENOISERS["gs"] if self.name == "gs" else lambda _: TotalVariation(steps=40)
        return [(make(x.device), one, level) for one, level in zip(x.split(1), levels, strict=True)]

    def forward(self, x: Tensor, sigma: Tensor | float, **kwargs: Any) -> Tensor:
        return torch.cat([denoise(one, level) for denoise, one, level in self._each(x, sigma)])

    def potential(self, x: Tensor, sigma: Tensor | float, **kwargs: Any) -> Tensor:
        """g, where the denoiser is Id - grad g."""
        return torch.cat([prior.potential(one, s) for prior, one, s in self._each(x, sigma)])
