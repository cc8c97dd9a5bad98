"""Faster 3x3 convolutions on a CPU, and their gradients.

torch's CPU backend convolves directly; Winograd's algorithm needs a quarter of the
multiplications. See `compiled` for how it is built.
"""

from typing import Any

import torch
from torch import Tensor, nn

from icrestore.networks.compiled import call, library

_G = torch.tensor([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_TRANSFORM = torch.kron(_G, _G)
_WIDEST = 256


def suits(layer: nn.Module) -> bool:
    return (
        isinstance(layer, nn.Conv2d)
        and isinstance(layer.weight, nn.Parameter)
        and (layer.kernel_size, layer.stride, layer.padding) == ((3, 3), (1, 1), (1, 1))
        and layer.bias is None
        and all(n % 16 == 0 and n <= _WIDEST for n in layer.weight.shape[:2])
        and layer.weight.device.type == "cpu"
    )


def _call(name: str, x: Tensor, others: tuple[Tensor | None, ...], *numbers: int) -> None:
    n, channels, h, w = x.shape
    call(name, (x, *others), n, h, w, channels, *numbers)


def transformed(weight: Tensor) -> Tensor:
    """A layer's filters in Winograd's domain, shaped (36, in, out)."""
    taps = weight.detach().permute(2, 3, 1, 0)
    return (_TRANSFORM @ taps.reshape(9, -1)).view(36, *taps.shape[2:])


def transposed(weight: Tensor) -> Tensor:
    """The same for the layer's adjoint."""
    return transformed(weight.flip(2, 3).transpose(0, 1))


def allocate(x: Tensor, channels: int) -> Tensor:
    """Room for a result of that many channels, on x's grid."""
    shape = (len(x), channels, *x.shape[2:])
    return torch.empty(shape, dtype=x.dtype, device=x.device, memory_format=torch.channels_last)


def convolve(
    x: Tensor,
    filters: Tensor,
    thresholds: Tensor | None = None,
    added: Tensor | None = None,
    slopes: Tensor | None = None,
) -> Tensor:
    """y = filters * x + added, in float32 and without gradients.

    With `thresholds`, a row of gains and then shifts for each picture: relu((1 + gain) y + shift).
    With `slopes` too, silu takes relu's place, and its derivative in y is written there. With
    `slopes` alone, y is multiplied by them. They are shaped and laid out as y is.
    """
    x, (_, channels, out) = x.contiguous(memory_format=torch.channels_last), filters.shape
    if x.shape[1] != channels:
        raise ValueError(f"filters for {channels} channels were given {x.shape[1]}")
    y = allocate(x, out)
    if thresholds is not None:
        thresholds = thresholds.expand(len(x), 2 * out).contiguous()
    if added is not None:
        added = added.expand_as(y).contiguous(memory_format=torch.channels_last)
    if slopes is not None and (slopes.shape, slopes.stride()) != (y.shape, y.stride()):
        raise ValueError("the slopes are not laid out as the result is")
    _call("convolve", x, (filters, thresholds, added, slopes, y), out, torch.get_num_threads())
    return y


class Filters:
    """One layer's transformed weights, shared by all its calls in a training step."""

    def __init__(self, weight: nn.Parameter) -> None:
        self.weight = weight
        self.gradient = torch.zeros(36, weight.shape[1], weight.shape[0])
        self.collecting = False  # a gradient-step denoiser's own backward passes are not the loss's
        self.refresh()

    def refresh(self) -> None:
        """Call after the weights change."""
        self.banks = transformed(self.weight), transposed(self.weight)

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
    def forward(ctx: Any, x: Tensor, _: Tensor, filters: Filters, adjoint: bool) -> Tensor:
        x = x.contiguous(memory_format=torch.channels_last)
        ctx.save_for_backward(x)
        ctx.filters, ctx.adjoint = filters, adjoint
        return convolve(x, filters.banks[adjoint])

    @staticmethod
    def backward(ctx: Any, *outputs: Tensor) -> tuple[Tensor | None, None, None, None]:
        dy, filters = outputs[0].contiguous(memory_format=torch.channels_last), ctx.filters
        if filters.collecting:
            (x,) = ctx.saved_tensors
            before, after = (dy, x) if ctx.adjoint else (x, dy)
            _call("accumulate", before, (after, filters.gradient), after.shape[1])
        if not ctx.needs_input_grad[0]:
            return None, None, None, None
        return _Convolution.apply(dy, filters.weight, filters, not ctx.adjoint), None, None, None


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
        if suits(layer) and library() is not None:
            rerouted.append(Filters(layer.weight))  # type: ignore[arg-type]
            layer.forward = rerouted[-1]
    return rerouted
