"""How the two restoring networks' errors are counted."""

import torch
from torch import Tensor, nn


def device_of(net: nn.Module) -> torch.device:
    return next(net.parameters()).device


def psnr(x: Tensor, truth: Tensor) -> float:
    return float(-10 * (x.clamp(0, 1) - truth).square().mean((1, 2, 3)).log10().mean())


def floored_error(error: Tensor, sigma: Tensor | float) -> Tensor:
    """Each patch's squared error, with a floor so that easy patches do not outweigh those that
    decide a picture's score."""
    return error.square().mean((1, 2, 3)) + 0.004 * sigma + 1e-6


def log_error(error: Tensor, sigma: Tensor | float) -> Tensor:
    """The loss that stands for PSNR."""
    return floored_error(error, sigma).log().mean()
