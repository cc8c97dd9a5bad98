"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of the gradients' Kronecker factors."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM, MEMORY, REFRESH, DECAY = 0.92, 0.99, 20, 0.3


def _rotate(t: Tensor, bases: list[Tensor]) -> Tensor:
    """Multiplies each axis by its basis."""
    shape = t.shape
    for basis in bases:
        t = t.reshape(len(basis), -1).T @ basis
    return t.reshape(shape)


class Soap(torch.optim.Optimizer):
    """A convolution's weight has three factors (outputs, taps, inputs); a vector gets Adam."""

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for p in group["params"]:
                if p.grad is None:
                    continue
                if p.ndim == 4:
                    taps = p.grad.permute(0, 2, 3, 1)
                    move = self._direction(self.state[p], taps.flatten(1, 2))
                    p.mul_(1 - group["lr"] * DECAY)
                    p.sub_(move.view(taps.shape).permute(0, 3, 1, 2), alpha=group["lr"])
                else:
                    p.sub_(self._direction(self.state[p], p.grad), alpha=group["lr"])

    @staticmethod
    def _direction(state: dict[str, Any], g: Tensor) -> Tensor:
        if not state:
            sides = g.shape if g.ndim > 1 else ()
            state.update(count=0, mean=torch.zeros_like(g), square=torch.zeros_like(g))
            state["factors"] = [g.new_zeros(n, n) for n in sides]
            state["bases"] = [torch.eye(n, device=g.device) for n in sides]
        count = state["count"] = state["count"] + 1
        rotated = _rotate(g, state["bases"])
        state["mean"].lerp_(rotated, 1 - MOMENTUM)
        state["square"].mul_(MEMORY).addcmul_(rotated, rotated, value=1 - MEMORY)
        size = (state["square"] / (1 - MEMORY**count)).sqrt_().add_(1e-10)
        move = _rotate(state["mean"] / size, [q.T for q in state["bases"]])
        if count % 2:
            for axis, factor in enumerate(state["factors"]):
                rows = g.movedim(axis, 0).reshape(len(factor), -1)
                factor.addmm_(rows, rows.T, beta=MEMORY**2)
        if state["factors"] and (count % REFRESH == 0 or count in (1, 3, 9)):
            fresh = [torch.linalg.eigh(f.cpu().double())[1].to(g) for f in state["factors"]]
            change = [old.T @ new for old, new in zip(state["bases"], fresh, strict=True)]
            state["mean"] = _rotate(state["mean"], change)
            state["square"] = _rotate(state["square"], [c.square() for c in change])
            state["bases"] = fresh
        return move / (1 - MOMENTUM**count)
