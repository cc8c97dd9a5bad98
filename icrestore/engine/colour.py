"""An orthonormal luma-chroma basis. Pictures and camera noise both differ between its axes."""

import numpy as np
import torch
from torch import Tensor

# Its rows are luma, red - blue and magenta - green.
BASIS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def _mixed(x: Tensor, matrix: np.ndarray) -> Tensor:
    if x.shape[1] != 3:
        return x
    matrices = torch.tensor(matrix, dtype=x.dtype).to(x.device, non_blocking=True)
    return torch.bmm(matrices.expand(len(x), 3, 3), x.flatten(2)).view(x.shape)


def to_opponent(x: Tensor) -> Tensor:
    """From RGB. Grey pictures pass through."""
    return _mixed(x, BASIS)


def from_opponent(x: Tensor) -> Tensor:
    return _mixed(x, BASIS.T)
