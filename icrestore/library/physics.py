"""Any linear deepinv `Physics` as the forward operator. It needs only `A` and `A_adjoint`."""

from typing import Any

import torch
from torch import Tensor

from icrestore.engine.data_step import conjugate_gradients
from icrestore.engine.noise import Noise
from icrestore.engine.problem import Problem
from icrestore.errors import SettingError
from icrestore.library.runner import Runner
from icrestore.options import FAST

METHOD = "dys-gs-tv"  # the default here, since `fast` is trained for blurs


class PhysicsOperator:
    def __init__(self, physics: Any, y: Tensor) -> None:
        self.physics = physics
        x = self.adjoint(y)
        x = torch.rand(x.shape, generator=torch.Generator().manual_seed(0)).to(x)
        for _ in range(20):
            x = self.adjoint(self.forward(x / x.norm()))
        self.gram = 1.02 * x.norm().view(1, 1)  # power iteration arrives from below
        self.squared_norm = float(self.gram)

    def forward(self, x: Tensor) -> Tensor:
        return self.physics.A(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.physics.A_adjoint(y)

    def start(self, y: Tensor) -> Tensor:
        """Lightly regularised least squares."""

        def normal(x: Tensor) -> Tensor:
            return self.adjoint(self.forward(x)) + 0.01 * self.gram * x

        return conjugate_gradients(normal, self.adjoint(y), 6)


def restore(runner: Runner, physics: Any, image: Any, noise: Noise, reference: Any) -> Any:
    """The measurement is used as it is, and the picture behind it should run from 0 to 1."""
    if runner.options.method == FAST:
        raise SettingError(f"fast is trained for blurs: with an operator, use method={METHOD!r}")
    measured = torch.as_tensor(image)
    y = measured.detach().float()
    if y.device != runner.priors.device:
        y, physics = y.to(runner.priors.device), physics.to(runner.priors.device)
    operator, known = PhysicsOperator(physics, y.nan_to_num(0, 0, 0)), y.isfinite()
    seen = None if known.all() else known.float()
    problem = Problem(y.where(known, 0), operator, noise, float(y[known].mean()), seen)

    def error(x: Tensor) -> Tensor:
        return (x.clamp(0, 1) - torch.as_tensor(reference).to(x)).square().mean()

    x = runner.solve(problem, 1, None if reference is None else error).to(measured.device)
    return x if torch.is_tensor(image) else x.numpy()
