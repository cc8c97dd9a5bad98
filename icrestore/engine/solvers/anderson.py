"""Anderson acceleration (type II), with safeguards."""

from collections.abc import Callable

import torch
from torch import Tensor

from icrestore.engine.data_step import conjugate_gradients

MEMORY = 5
RIDGE = 1e-3  # on the least squares, relative to the residual: it bounds the extrapolation
MOMENTUM = 0.7  # of the move that replaces one uphill
WORSE = 2.0  # a move is taken back if it multiplies the residual's norm by more than this


class Anderson:
    """Takes the place of the relaxation eta in w += eta(f(w)), and keeps its fixed points.

    With r = eta(f), and dW and dR the last few changes in w and r, the move is r - (dW + dR) c,
    where c minimises |r - dR c|. That seeks any zero of f, and a learned prior has saddles. So a
    move against f, which is minus the objective's gradient, gives way to a step with momentum; and
    one that makes matters WORSE is replaced by the plain step.

    The safeguards are arithmetic and not branches, so a GPU is never waited for. Use one instance
    for one run.
    """

    def __init__(self, relax: Callable[[Tensor], Tensor]) -> None:
        self.relax = relax
        self.count = 0

    def __call__(self, f: Tensor) -> Tensor:
        r = self.relax(f).flatten()
        if self.count == 0:
            self.d_r, self.d_w = r.new_zeros(2, MEMORY, len(r))
            self.r, self.move, self.was_plain = r, r, torch.ones_like(r[0], dtype=torch.bool)
        else:
            self._advance(f.flatten(), r)
        self.count += 1
        return self.move.view(f.shape)

    def _advance(self, f: Tensor, r: Tensor) -> None:
        slot, size = self.count % MEMORY, r @ r
        self.d_r[slot], self.d_w[slot] = r - self.r, self.move
        tiny = size + torch.finfo(r.dtype).tiny
        gram, target = self.d_r @ self.d_r.T / tiny, (self.d_r @ r)[None] / tiny
        (mix,) = conjugate_gradients(lambda c: c @ gram + RIDGE * c, target, 2 * MEMORY)
        move = r - mix @ self.d_w - mix @ self.d_r

        uphill = ~(move @ f > 0)
        move = torch.where(uphill, r + MOMENTUM * (self.move @ f > 0) * self.move, move)
        worse = ~(size <= WORSE**2 * (self.r @ self.r)) & ~self.was_plain
        self.move = torch.where(worse, self.r - self.move, move)
        self.r, self.was_plain = torch.where(worse, self.r, r), worse
        for history in (self.d_r, self.d_w):
            history.masked_fill_(uphill | worse, 0)
