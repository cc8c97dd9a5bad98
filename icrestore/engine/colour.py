"""An orthonormal luma-chroma basis. Pictures and camera noise both differ between its axes."""

import torch
from torch import Tensor


def to_opponent(x: Tensor) -> Tensor:
    """RGB to (luma, red - blue, magenta - green). Grey pictures pass through."""
    if x.shape[1] != 3:
        return x
    r, g, b = x.unbind(1)
    outer = r + b
    return torch.stack([(outer + g) * 3**-0.5, (r - b) * 2**-0.5, (outer - 2 * g) * 6**-0.5], 1)


def from_opponent(x: Tensor) -> Tensor:
    if x.shape[1] != 3:
        return x
    luma, u, v = x[:, 0] * 3**-0.5, x[:, 1] * 2**-0.5, x[:, 2] * 6**-0.5
    outer = luma + v
    return torch.stack([outer + u, luma - 2 * v, outer - u], 1)
