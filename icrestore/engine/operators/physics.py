"""Any linear deepinv `Physics` as the forward operator. It needs only `A` and `A_adjoint`."""

from typing import Any

import torch
from torch import Tensor

from icrestore.engine.data_step import conjugate_gradients
from icrestore.engine.operators.base import Operator


class PhysicsOperator(Operator):
    """A x = physics.A(x), whose measurements are shaped like `y`."""

    shift_invariant = is_blur = False

    def __init__(self, physics: Any, y: Tensor) -> None:
        self.physics = physics
        buffers = physics.buffers() if isinstance(physics, torch.nn.Module) else ()
        is_double = any(buffer.dtype in (torch.float64, torch.complex128) for buffer in buffers)
        self.dtype = torch.float64 if is_double else y.dtype  # of what it works on
        x = self.adjoint(y)
        x = torch.rand(x.shape, generator=torch.Generator().manual_seed(0)).to(x)
        for _ in range(20):
            x = self.adjoint(self.forward(x / x.norm()))
        self.shape = tuple(x.shape[2:])
        self.flux_gain = float(1.02 * x.norm())  # power iteration arrives from below

    def forward(self, x: Tensor) -> Tensor:
        return self.physics.A(x.to(self.dtype)).to(x.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.physics.A_adjoint(y.to(self.dtype)).to(y.dtype)

    def push(self, multiplier: Tensor) -> Tensor:
        return multiplier.max() * self.flux_gain

    def start(self, y: Tensor) -> Tensor:
        """Lightly regularised least squares."""

        def normal(x: Tensor) -> Tensor:
            return self.adjoint(self.forward(x)) + 0.01 * self.flux_gain * x

        return conjugate_gradients(normal, self.adjoint(y), 6)
