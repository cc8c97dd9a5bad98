"""`fold` and `unfold` in compiled code, which turns the picture as it goes."""

import ctypes

import torch
from torch import Tensor

from icrestore.engine.priors.unet import padded
from icrestore.networks import compiled


def _regroup(pictures: Tensor, blocks: Tensor, quarters: int, unfolding: bool) -> None:
    for picture, own in zip(pictures, blocks, strict=True):
        view = compiled.View.of(picture, quarters)
        sizes = len(picture), *own.shape[1:], ctypes.c_long(picture.stride(0))
        others = view.down, view.across, unfolding, torch.get_num_threads()
        compiled.call("regroup", (view.start, own), *sizes, *others)


def _turned(shape: tuple[int, ...], quarters: int) -> tuple[int, ...]:
    return shape[::-1] if quarters % 2 else shape


def fold(x: Tensor, padding: str, quarters: int) -> Tensor:
    x = padded(x, padding)
    rows, columns = _turned(x.shape[2:], quarters)
    blocks = x.new_empty(len(x), rows // 2, columns // 2, 4 * x.shape[1]).permute(0, 3, 1, 2)
    _regroup(x, blocks, quarters, unfolding=False)
    return blocks


def unfold(blocks: Tensor, quarters: int) -> Tensor:
    rows, columns = _turned(blocks.shape[2:], quarters)
    x = blocks.new_empty(len(blocks), blocks.shape[1] // 4, 2 * rows, 2 * columns)
    _regroup(x, blocks.contiguous(memory_format=torch.channels_last), quarters, unfolding=True)
    return x
