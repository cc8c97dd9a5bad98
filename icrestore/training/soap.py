"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of the gradients' Kronecker factors."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from icrestore import cores

MOMENTUM, MEMORY, REFRESH, DECAY = 0.92, 0.99, 20, 0.3
SETTLED = 10_001  # a count of steps at which the averages have no bias, and the factors are updated


def _rotate(t: Tensor, bases: list[Tensor]) -> Tensor:
    """Multiplies each axis by its basis."""
    shape = t.shape
    for basis in bases:
        t = t.reshape(len(basis), -1).T @ basis
    return t.reshape(shape)


def _eigenvectors(factor: Tensor) -> Tensor:
    return torch.linalg.eigh(factor.double())[1].float()


class Soap(torch.optim.Optimizer):
    """A convolution's weight has three factors (outputs, taps, inputs); a vector gets Adam."""

    def __init__(self, parameters: Iterable[Tensor], lr: float, decay: float = DECAY) -> None:
        super().__init__(parameters, {"lr": lr})
        self.decay = decay

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        moved = [p for p in group["params"] if p.grad is not None]
        for p in moved:
            self.move(p, group["lr"])
        counts = ((p, self.state[p]["count"]) for p in moved)
        self.refresh([p for p, count in counts if count % REFRESH == 0 or count in (1, 3, 9)])

    def move(self, p: Tensor, rate: Tensor | float, count: int | None = None) -> None:
        """One weight's step. With a fixed `count` it can be replayed: all its state is in place."""
        assert p.grad is not None
        if p.ndim == 4:
            taps = p.grad.permute(0, 2, 3, 1)
            move = self._direction(self.state[p], taps.flatten(1, 2), count)
            p.sub_(rate * move.view(taps.shape).permute(0, 3, 1, 2).add_(p, alpha=self.decay))
        else:
            p.sub_(rate * self._direction(self.state[p], p.grad, count))

    @staticmethod
    def _direction(state: dict[str, Any], g: Tensor, count: int | None) -> Tensor:
        if not state:
            sides = g.shape if g.ndim > 1 else ()
            state.update(count=0, mean=torch.zeros_like(g), square=torch.zeros_like(g))
            state["factors"] = [g.new_zeros(n, n) for n in sides]
            state["bases"] = [torch.eye(n, device=g.device) for n in sides]
        count = state["count"] = count or state["count"] + 1
        rotated = _rotate(g, state["bases"])
        state["mean"].lerp_(rotated, 1 - MOMENTUM)
        state["square"].mul_(MEMORY).addcmul_(rotated, rotated, value=1 - MEMORY)
        size = (state["square"] / (1 - MEMORY**count)).sqrt_().add_(1e-10)
        move = _rotate(state["mean"] / size, [q.T for q in state["bases"]])
        if count % 2:
            for axis, factor in enumerate(state["factors"]):
                rows = g.movedim(axis, 0).reshape(len(factor), -1)
                factor.addmm_(rows, rows.T, beta=MEMORY**2)
        return move / (1 - MOMENTUM**count)

    def refresh(self, weights: list[Tensor]) -> None:
        """Finds these weights' bases anew, on the CPU, and turns their averages to match."""
        states = [self.state[p] for p in weights if self.state[p]["factors"]]
        factors = [factor.cpu() for state in states for factor in state["factors"]]
        spare = cores.available() // torch.get_num_threads() if states and weights[0].is_cuda else 1
        with ThreadPoolExecutor(max(spare, 1)) as pool:
            found = iter(list(pool.map(_eigenvectors, factors)))
        for state in states:
            change = []
            for basis in state["bases"]:
                fresh = next(found).to(basis)
                change.append(basis.T @ fresh)
                basis.copy_(fresh)
            state["mean"].copy_(_rotate(state["mean"], change))
            state["square"].copy_(_rotate(state["square"], [c.square() for c in change]))
