"""icrestore's fidelities and priors as deepinv classes, for use inside its optimisers.

The other way round needs no adapter: pass a `Physics` as `operator`, or a `Denoiser` as
`denoiser`, to `icrestore.restore`.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import deepinv
import torch
from torch import Tensor

from icrestore.engine.data_step import conjugate_gradients
from icrestore.engine.data_term import DataTerm
from icrestore.engine.noise import Fidelity, Gaussian, Noise
from icrestore.engine.operators.physics import PhysicsOperator
from icrestore.engine.priors.tv import TotalVariation
from icrestore.engine.problem import Problem
from icrestore.networks import fused, registry
from icrestore.options import choose

__all__ = ["DataFidelity", "Denoiser"]
Step = Tensor | float


def _implicit(
    root: Tensor, condition: Callable[[Tensor], Tensor], solve: Callable[[Tensor], Tensor]
) -> Tensor:
    """A root of `condition`, with the gradients that the implicit function theorem gives it.

    `solve` applies the inverse of the condition's Jacobian, which is symmetric.
    """
    if not torch.is_grad_enabled() or not (residual := condition(root)).requires_grad:
        return root
    residual.register_hook(lambda slope: slope if slope is None else solve(slope))
    return root - (residual - residual.detach())


class _Distance(deepinv.optim.Distance):
    def __init__(self, fidelity: Fidelity) -> None:
        super().__init__()
        self.fidelity = fidelity

    def fn(self, x: Tensor, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return self.fidelity.value(x, y).flatten(1).sum(1)

    def grad(self, x: Tensor, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return self.fidelity.gradient(x, y)

    def curvature(self, x: Tensor, y: Tensor) -> Tensor:
        """The second derivative at each pixel."""
        with torch.enable_grad():
            z = x.detach().requires_grad_()
            return torch.autograd.grad(self.fidelity.gradient(z, y.detach()).sum(), z)[0]

    def prox(self, x: Tensor, y: Tensor, *args: Any, gamma: Step = 1.0, **kwargs: Any) -> Tensor:
        """By bisection: the answer lies between x and one explicit gradient step from it."""

        def condition(u: Tensor) -> Tensor:
            return u - x + gamma * self.fidelity.gradient(u, y)

        with torch.no_grad():
            far = x - condition(x)
            low, high = x.minimum(far), x.maximum(far)
            for _ in range(60 if x.dtype == torch.float64 else 40):
                middle = (low + high) / 2
                past = condition(middle) > 0
                low, high = low.where(past, middle), middle.where(past, high)
        return _implicit(low, condition, lambda b: b / (1 + gamma * self.curvature(low, y)))


class DataFidelity(deepinv.optim.DataFidelity):
    """The infimal-convolution fidelity for a noise model.

    By default it is scaled like deepinv's `L2()`: its curvature is about 1 at `brightness`, the
    measurement's mean. `lambda_g`, `lambda_l` and `lambda_p` set the paper's weights instead.
    """

    def __init__(self, noise: Noise, brightness: float = 0.5, **lambdas: float) -> None:
        super().__init__()
        fidelity = noise.fidelity(float(noise.variance(torch.tensor(brightness))), brightness)
        self.d = _Distance(dataclasses.replace(fidelity, **lambdas))

    def prox(self, x: Tensor, y: Tensor, physics: Any, gamma: Step = 1.0, **kwargs: Any) -> Tensor:
        """For a linear `physics`. deepinv's own, fixed-step descent diverges for a large gamma."""
        step = torch.as_tensor(gamma, dtype=x.dtype).to(x.device).view(-1, *[1] * (x.ndim - 1))
        with torch.no_grad():
            a = PhysicsOperator(physics, y)
            data = DataTerm(Problem(y, a, Gaussian(0), 0.0), self.d.fidelity)
            u = data.prox(x, step.clamp_min(1e-12), rounds=8, steps=5)

        def solve(b: Tensor) -> Tensor:
            weight = self.d.curvature(a.forward(u), y).clamp_min(0)
            return conjugate_gradients(lambda p: p + step * a.adjoint(weight * a.forward(p)), b, 40)

        return _implicit(u, lambda u: u - x + step * data.gradient(u), solve)


@functools.cache
def _network(name: str, device: torch.device, dtype: torch.dtype) -> Any:
    with torch.inference_mode(False):
        net: Any = copy.deepcopy(registry.DENOISERS[name](device))
        fused.unfuse(net.unet)  # the caller may want any of autograd's modes
        return net.to(dtype)


class Denoiser(deepinv.models.Denoiser):
    """One of icrestore's priors: `gs`, the bundled gradient-step network; `gs-v1`; or `tv`.

    sigma is one number, or one for each picture. Gradients reach it and x.
    """

    def __init__(self, name: str = "gs") -> None:
        super().__init__()
        choose("denoiser", name, ("gs", "gs-v1", "tv"))
        self.name = name

    def _prior(self, x: Tensor) -> Any:
        return TotalVariation(40) if self.name == "tv" else _network(self.name, x.device, x.dtype)

    def forward(self, x: Tensor, sigma: Tensor | float, **kwargs: Any) -> Tensor:
        return self._prior(x)(x, sigma)

    def potential(self, x: Tensor, sigma: Tensor | float, **kwargs: Any) -> Tensor:
        """g, where the denoiser is Id - grad g."""
        return self._prior(x).potential(x, sigma)
