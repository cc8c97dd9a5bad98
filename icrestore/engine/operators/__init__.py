"""Linear forward operators on (batch, channel, *space) tensors. `A @ B` applies B, then A."""

from collections.abc import Sequence

from torch import Tensor

from icrestore.engine.operators.base import Operator
from icrestore.engine.operators.convolution import Convolution
from icrestore.engine.operators.downsampling import Downsampling
from icrestore.engine.operators.fourier import fourier_filter, gaussian, laplacian, otf
from icrestore.engine.operators.varying import VaryingBlur

__all__ = ["Operator", "blur_operator", "fourier_filter", "gaussian", "laplacian", "otf"]


def blur_operator(kernel: Tensor, shape: tuple[int, ...], scale: int = 1) -> Operator:
    """The paper's A = S H: convolution on a periodic grid of that shape, then downsampling."""
    blur = Convolution(kernel, shape)
    return blur if scale == 1 else Downsampling(scale, shape) @ blur


def varying_operator(kernels: Tensor, places: Sequence[Tensor], scale: int = 1) -> Operator:
    """The same for a grid of kernels. `places` has each row, and each column, as a share of it."""
    nodes = zip(places, kernels.shape, strict=False)
    blur = VaryingBlur(kernels, [shares.to(kernels) * (count - 1) for shares, count in nodes])
    return blur if scale == 1 else Downsampling(scale, blur.shape) @ blur
