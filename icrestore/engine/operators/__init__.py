"""Linear forward operators on (batch, channel, *space) tensors. `A @ B` applies B, then A."""

from torch import Tensor

from icrestore.engine.operators.base import Operator
from icrestore.engine.operators.convolution import Convolution
from icrestore.engine.operators.downsampling import Downsampling
from icrestore.engine.operators.fourier import fourier_filter, gaussian, laplacian, otf

__all__ = ["Operator", "blur_operator", "fourier_filter", "gaussian", "laplacian", "otf"]


def blur_operator(kernel: Tensor, shape: tuple[int, ...], scale: int = 1) -> Operator:
    """The paper's A = S H: convolution on a periodic grid of that shape, then downsampling."""
    blur = Convolution(kernel, shape)
    return blur if scale == 1 else Downsampling(scale, shape) @ blur
