"""Keeps torch's global settings from changing what is computed."""

import contextlib
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def full_float32() -> Iterator[None]:
    """NVIDIA cards convolve in TF32 by default. Its 10 bits are enough for a picture, but not for
    the small differences that give a Lipschitz constant or the fall of an energy."""
    backends = torch.backends.cudnn.conv, torch.backends.cuda.matmul  # type: ignore[attr-defined]
    before = [backend.fp32_precision for backend in backends]
    try:
        for backend in backends:
            backend.fp32_precision = "ieee"
        yield
    finally:
        for backend, precision in zip(backends, before, strict=True):
            backend.fp32_precision = precision


@contextlib.contextmanager
def plain_torch() -> Iterator[None]:
    """No gradients, whatever mode the caller is in. Inference mode would forbid the one inside a
    gradient-step denoiser, and autocast would round the data step to 8 bits."""
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autocast("cpu", enabled=False),
        torch.autocast("cuda", enabled=False),
    ):
        yield
