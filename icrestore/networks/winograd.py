"""Faster 3x3 convolutions on one CPU core, for training and for the paper's tables.

torch's CPU backend convolves directly; Winograd's algorithm needs a quarter of the
multiplications. `winograd.c` is compiled on first use. Without a C compiler, torch's own
convolutions compute the same thing. `restore` never uses this module.
"""

import contextlib
import ctypes
import functools
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

_G = torch.tensor([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_TRANSFORM = torch.kron(_G, _G)
_WIDEST = 256


@functools.cache
def library() -> ctypes.CDLL | None:
    """The compiled kernels, or None where they cannot be built."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        target, source = Path(folder, "winograd.so"), Path(__file__).with_suffix(".c")
        flags = ["-O3", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC"]
        try:
            subprocess.run(["cc", *flags, "-o", target, source], check=True, capture_output=True)
            return ctypes.CDLL(str(target))
        except (OSError, subprocess.CalledProcessError):
            return None


def _call(name: str, x: Tensor, second: Tensor, third: Tensor, out: int) -> None:
    n, channels, h, w = x.shape
    pointers = (ctypes.c_void_p(t.data_ptr()) for t in (x, second, third))
    getattr(library(), name)(*pointers, n, h, w, channels, out)


class Filters:
    """One layer's transformed weights, shared by all its calls in a training step."""

    def __init__(self, weight: nn.Parameter) -> None:
        self.weight = weight
        self.gradient = torch.zeros(36, weight.shape[1], weight.shape[0])
        self.collecting = False  # a gradient-step denoiser's own backward passes are not the loss's
        self.refresh()

    def refresh(self) -> None:
        """Call after the weights change."""
        w = self.weight.detach()
        self.banks = [
            (_TRANSFORM @ taps.reshape(9, -1)).view(36, *taps.shape[2:])
            for taps in (w.permute(2, 3, 1, 0), w.flip(2, 3).permute(2, 3, 0, 1))
        ]

    def flush(self) -> None:
        """Moves the collected gradient to the weights."""
        taps = (_TRANSFORM.T @ self.gradient.view(36, -1)).view(3, 3, *self.gradient.shape[1:])
        self.weight.grad = torch.empty_like(self.weight).copy_(taps.permute(3, 2, 0, 1))
        self.gradient.zero_()

    def __call__(self, x: Tensor) -> Tensor:
        return _Convolution.apply(x, self.weight, self, False)


class _Convolution(torch.autograd.Function):
    """A convolution or its transpose. Each is the other's backward pass, so it nests."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, _: Tensor, filters: Filters, transposed: bool) -> Tensor:
        x = x.contiguous(memory_format=torch.channels_last)
        bank = filters.banks[transposed]
        y = torch.empty((len(x), bank.shape[2], *x.shape[2:]), memory_format=torch.channels_last)
        _call("convolve", x, bank, y, bank.shape[2])
        ctx.save_for_backward(x)
        ctx.filters, ctx.transposed = filters, transposed
        return y

    @staticmethod
    def backward(ctx: Any, *outputs: Tensor) -> tuple[Tensor | None, None, None, None]:
        dy, filters = outputs[0].contiguous(memory_format=torch.channels_last), ctx.filters
        if filters.collecting:
            (x,) = ctx.saved_tensors
            before, after = (dy, x) if ctx.transposed else (x, dy)
            _call("accumulate", before, after, filters.gradient, after.shape[1])
        if not ctx.needs_input_grad[0]:
            return None, None, None, None
        return _Convolution.apply(dy, filters.weight, filters, not ctx.transposed), None, None, None


def backward(loss: Tensor, layers: list[Filters]) -> None:
    """`loss.backward()`, for a model with these rerouted layers."""
    for layer in layers:
        layer.collecting = True
    loss.backward()
    for layer in layers:
        layer.collecting = False
        layer.flush()


def accelerate(model: nn.Module) -> list[Filters]:
    """Reroutes the model's suitable convolutions, and returns what the loop must keep current."""
    rerouted = []
    for layer in model.modules():
        if (
            isinstance(layer, nn.Conv2d)
            and isinstance(layer.weight, nn.Parameter)
            and (layer.kernel_size, layer.stride, layer.padding) == ((3, 3), (1, 1), (1, 1))
            and layer.bias is None
            and all(n % 16 == 0 and n <= _WIDEST for n in layer.weight.shape[:2])
            and layer.weight.device.type == "cpu"
            and library() is not None
        ):
            rerouted.append(Filters(layer.weight))
            layer.forward = rerouted[-1]  # type: ignore[method-assign,assignment]
    return rerouted


@contextlib.contextmanager
def accelerated(model: nn.Module) -> Iterator[None]:
    """The same for a while, and for weights that stay as they are."""
    accelerate(model)
    try:
        yield
    finally:
        for layer in model.modules():
            vars(layer).pop("forward", None)
