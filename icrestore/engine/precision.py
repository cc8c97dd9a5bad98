"""What precision the processor has, and guards against torch's global settings changing it."""

import contextlib
import functools
from collections.abc import Iterator

import torch


@functools.cache
def processor_has(*instructions: str) -> bool:
    """Any of these, as torch names them. An older torch does not say."""
    found = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
    return any(map(found.get, instructions))


def has_bfloat16() -> bool:
    return processor_has("avx512_bf16", "amx_bf16")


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
