"""Anderson acceleration (type II), with a safeguard."""

from collections.abc import Callable

import torch
from torch import Tensor

from icrestore.engine.data_step import conjugate_gradients

MEMORY = 5
RIDGE = 1e-3  # on the least squares, relative to the residual: it bounds the extrapolation
WORSE = 2.0  # a move is taken back if it multiplies the residual's norm by more than this


class Anderson:
    """Takes the place of the relaxation eta in w += eta(f(w)), and keeps its fixed points.

    With r = eta(f), and dW and dR the last few changes in w and r, the move is r - (dW + dR) c,
    where c minimises |r - dR c|. A move that makes matters WORSE is replaced by the plain one.
    The safeguard is arithmetic and not a branch, so a GPU is never waited for. Use one instance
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
            self._advance(r)
        self.count += 1
        return self.move.view(f.shape)

    def _advance(self, r: Tensor) -> None:
        slot, size = self.count % MEMORY, r @ r
        self.d_r[slot], self.d_w[slot] = r - self.r, self.move
        gram = self.d_r @ self.d_r.T
        mix = conjugate_gradients(
            lambda c: c @ gram + RIDGE * size * c, (self.d_r @ r)[None], 2 * MEMORY
        )[0]
        rejected = ~(size <= WORSE**2 * (self.r @ self.r)) & ~self.was_plain
        extrapolated = r - mix @ self.d_w - mix @ self.d_r
        self.move = torch.where(rejected, self.r - self.move, extrapolated)
        self.r = torch.where(rejected, self.r, r)
        self.was_plain = rejected
        for history in (self.d_r, self.d_w):
            history.masked_fill_(rejected, 0)
