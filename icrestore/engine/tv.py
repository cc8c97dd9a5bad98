"""Total variation as a denoiser."""

import torch
import torch.nn.functional as F
from torch import Tensor


def differences(x: Tensor) -> Tensor:
    """Forward differences down and across, zero at the far edges."""
    return torch.stack([F.pad(x.diff(dim=-2), (0, 0, 0, 1)), F.pad(x.diff(dim=-1), (0, 1))])


def divergence(p: Tensor) -> Tensor:
    """Minus the adjoint of `differences`, for fields that are zero at the far edges."""
    total = p[0] + p[1]
    total[..., 1:, :] -= p[0, ..., :-1, :]
    total[..., 1:] -= p[1, ..., :-1]
    return total


class TotalVariation:
    """The proximal map of sigma times isotropic TV, channel by channel.

    Each call takes a few steps of accelerated dual projection (Beck and Teboulle, 2009) from where
    the last call ended, so the map becomes exact as the outer iteration settles. Use one instance
    for one run.
    """

    def __init__(self, steps: int = 6) -> None:
        self.steps = steps
        self.dual: Tensor | None = None

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        steps = self.steps
        if self.dual is None or self.dual.shape[1:] != x.shape:
            self.dual, steps = x.new_zeros(2, *x.shape), 3 * steps
        p = ahead = self.dual
        for step in range(steps):
            q = ahead.add(differences(x.add(divergence(ahead), alpha=sigma)), alpha=1 / (8 * sigma))
            q = q * (q[0] ** 2 + q[1] ** 2).clamp_min(1).rsqrt()
            p, ahead = q, q.lerp(p, -step / (step + 3))
        self.dual = p.detach()
        return x.add(divergence(p), alpha=sigma)

    def potential(self, x: Tensor, sigma: float) -> Tensor:
        """The Moreau envelope g, for which this denoiser is Id - grad g."""
        u = self(x, sigma)
        return (sigma * torch.hypot(*differences(u)) + (u - x) ** 2 / 2).sum((1, 2, 3))
