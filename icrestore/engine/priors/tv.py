"""Total variation as a denoiser."""

import torch
from torch import Tensor


def differences(x: Tensor) -> Tensor:
    """Forward differences along each spatial axis, zero at the far edges."""
    return torch.stack([x.diff(dim=i, append=x.narrow(i, -1, 1)) for i in range(2, x.ndim)])


def divergence(p: Tensor) -> Tensor:
    """Minus the adjoint of `differences`, for fields that are zero at the far edges."""
    total = sum(p[1:], p[0].clone() if len(p) == 1 else p[0])
    for axis, part in enumerate(p, 2):
        inner = part.shape[axis] - 1
        total.narrow(axis, 1, inner).sub_(part.narrow(axis, 0, inner))
    return total


def _squared_length(p: Tensor) -> Tensor:
    return sum((part**2 for part in p[1:]), p[0] ** 2)


def _weights(x: Tensor, sigma: Tensor | float) -> Tensor:
    """One sigma for the batch, or one for each picture."""
    return torch.as_tensor(sigma, dtype=x.dtype).to(x.device).view(-1, *[1] * (x.ndim - 1))


class TotalVariation:
    """D(x) = the u that minimises |u - x|^2 / 2 + sigma sum |grad u|, channel by channel.

    Each call takes a few steps of accelerated dual projection (Beck and Teboulle, 2009) from where
    the last call ended, so the map becomes exact as the outer iteration settles. Use one instance
    for one run.
    """

    takes_volumes = True

    def __init__(self, steps: int = 6) -> None:
        self.steps = steps
        self.dual: Tensor | None = None

    def __call__(self, x: Tensor, sigma: Tensor | float) -> Tensor:
        steps, weight = self.steps, _weights(x, sigma)
        rate = 1 / (4 * (x.ndim - 2) * weight.clamp_min(1e-9))
        if self.dual is None or self.dual.shape[1:] != x.shape:
            self.dual, steps = x.new_zeros(x.ndim - 2, *x.shape), 3 * steps
        p = ahead = self.dual
        for step in range(steps):
            slope = differences(x.addcmul(divergence(ahead), weight))
            q = ahead.addcmul(slope, rate)
            q = q * _squared_length(q).clamp_min(1).rsqrt()
            p, ahead = q, q.lerp(p, -step / (step + 3))
        self.dual = p.detach()
        return x.addcmul(divergence(p), weight)

    def potential(self, x: Tensor, sigma: Tensor | float) -> Tensor:
        """The Moreau envelope g, for which this denoiser is Id - grad g."""
        u = self(x, sigma)
        variation = _weights(x, sigma) * differences(u).norm(dim=0)
        return (variation + (u - x) ** 2 / 2).flatten(1).sum(1)
