"""Runs a trained U-Net's layers through the compiled convolution, each in one pass over memory.

A layer falls back on torch wherever that would not be the same: on another device, in another
precision, or for any gradient but the first of a gradient-step denoiser with respect to its input.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from icrestore.engine.data_step import Uneven
from icrestore.engine.priors import volume_unet
from icrestore.engine.priors.unet import Block, Memory, UNet
from icrestore.engine.solvers.unrolled import UnrolledNet
from icrestore.networks import compiled, folding, fourier, int8, winograd

INT8_FROM = 100_000  # pixels; on fewer, rounding would save under a tenth of a second


def applies(x: Tensor, weight: Tensor, *others: Tensor) -> bool:
    plain = type(x) is Tensor and x.is_cpu and x.dtype == weight.dtype == torch.float32
    learned = torch.is_grad_enabled() and any(t.requires_grad for t in (weight, *others))
    return plain and not (learned or torch.is_autocast_enabled("cpu"))


def _wants_gradient(x: Tensor) -> bool:
    return torch.is_grad_enabled() and x.requires_grad


class _Linearised(torch.autograd.Function):
    """A layer whose result and adjoint are already to hand. A gradient that will itself be
    differentiated is worked out again from `on_torch`, the layer as autograd knows it."""

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        quick: Callable[[], Tensor],
        adjoint: Callable[[Tensor], Tensor],
        on_torch: Callable[[Tensor], Tensor],
    ) -> Tensor:
        ctx.save_for_backward(x)
        ctx.adjoint, ctx.on_torch = adjoint, on_torch
        return quick()

    @staticmethod
    def backward(ctx: Any, *outputs: Tensor) -> tuple[Tensor, None, None, None]:
        if not torch.is_grad_enabled():
            return ctx.adjoint(outputs[0]), None, None, None
        (x,) = ctx.saved_tensors
        (dx,) = torch.autograd.grad(ctx.on_torch(x), x, outputs, create_graph=True)
        return dx, None, None, None


class FusedConvolution(nn.Conv2d):
    _state: tuple[int, int] | None = None  # of the weights that `_banks` are for
    _banks: dict[bool, Tensor]

    def filters(self, adjoint: bool = False) -> Tensor:
        state = self.weight.data_ptr(), self.weight._version
        if state != self._state:
            self._banks, self._state = {}, state
        if adjoint not in self._banks:
            transform = winograd.transposed if adjoint else winograd.transformed
            self._banks[adjoint] = transform(self.weight)
        return self._banks[adjoint]

    def forward(self, x: Tensor) -> Tensor:
        if not applies(x, self.weight):
            return super().forward(x)
        if not _wants_gradient(x):
            return winograd.convolve(x, self.filters())
        return _Linearised.apply(
            x,
            lambda: winograd.convolve(x, self.filters()),
            lambda dy: winograd.convolve(dy, self.filters(adjoint=True)),
            super().forward,
        )


class FusedBlock(Block):
    first: FusedConvolution
    second: FusedConvolution

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        smooth, on_torch = self.activation is F.silu, super().forward
        learned = (self.second.weight, embedding, *self.film.parameters())
        if not applies(x, self.first.weight, *learned) or (_wants_gradient(x) and not smooth):
            return on_torch(x, embedding)
        slopes = winograd.allocate(x, x.shape[1]) if smooth else None

        def quick() -> Tensor:
            hidden = winograd.convolve(x, self.first.filters(), self.film(embedding), slopes=slopes)
            return winograd.convolve(hidden, self.second.filters(), added=x)

        def adjoint(dy: Tensor) -> Tensor:
            hidden = winograd.convolve(dy, self.second.filters(adjoint=True), slopes=slopes)
            return winograd.convolve(hidden, self.first.filters(adjoint=True), added=dy)

        if not _wants_gradient(x):
            return quick()
        return _Linearised.apply(x, quick, adjoint, lambda z: on_torch(z, embedding))


class FusedVolumeBlock(volume_unet.Block):
    lateral: FusedConvolution

    def hidden(self, x: Tensor, shift: Tensor) -> Tensor:
        if _wants_gradient(x) or not applies(x, self.lateral.weight, shift):
            return super().hidden(x, shift)
        return winograd.convolve(x, self.lateral.filters(), torch.cat([0 * shift, shift], 1))


class FusedUNet(UNet):
    def stage(
        self, picture: Tensor, embedding: Tensor, last: Memory, quarters: int, bfloat16: bool
    ) -> tuple[Tensor, list[Tensor]]:
        """In int8, or else in float32, which is quicker here than torch's bfloat16."""
        if not applies(picture, self.head.weight, picture, embedding):
            return super().stage(picture, embedding, last, quarters, bfloat16=False)
        x = folding.fold(picture, "replicate", quarters)
        if len(x) == 1 and picture[0, 0].numel() >= INT8_FROM and int8.is_available():
            out, features = int8.forward(self, x, embedding, last)
        else:
            out, features = self(x, embedding, last.recalled())
        return folding.unfold(out, quarters), features


def _data_step(system: Uneven, finish: Tensor) -> Tensor | None:
    takes = applies(system.b, system.root, system.b, system.excess, finish)
    return fourier.solve(system, finish) if takes and fourier.suits(system.b) else None


FUSED: dict[type, type] = {UNet: FusedUNet, Block: FusedBlock, volume_unet.Block: FusedVolumeBlock}


def fuse(net: nn.Module) -> None:
    """For U-Nets of relu or silu. Their weights and their names stay as they are."""
    if (library := compiled.library()) is None:
        return
    if not library.is_threaded() and torch.get_num_threads() > 2:  # torch's threads are quicker
        return
    if isinstance(net, UnrolledNet):
        net.shortcut = _data_step
    for layer in net.modules():
        if winograd.suits(layer):
            layer.__class__ = FusedConvolution
        elif type(layer) in FUSED:
            layer.__class__ = FUSED[type(layer)]


def unfuse(unet: UNet) -> None:
    """Leaves every layer to torch, as forward-mode derivatives, `torch.func` and tracing need."""
    for layer in unet.modules():
        if isinstance(layer, FusedConvolution | FusedBlock | FusedUNet):
            layer.__class__ = type(layer).__bases__[0]
