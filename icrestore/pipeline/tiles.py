"""Cuts a large picture into overlapping tiles whose weights sum to one."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from icrestore.errors import is_out_of_memory

Outcome = TypeVar("Outcome")

WHOLE = 1_000_000  # pixels of result that are solved in one piece
SIDE = 768  # of a tile's core, in pixels of result
HALVINGS, SMALLEST = 3, 96  # of that side if memory is short; beyond, a tile is mostly margin
BLEND, CONTEXT = 8, 24  # half the cross-fade, and what the prior sees beyond it


@dataclasses.dataclass(frozen=True)
class Span:
    """One tile along one axis."""

    source: np.ndarray  # the measurement's indices, which may wrap round
    inner: slice  # the part of the tile's result that is used
    target: slice  # where that goes
    weight: np.ndarray


def _spans(size: int, side: int, radius: int, scale: int, circular: bool) -> list[Span]:
    count = math.ceil(size * scale / side)
    halo = 0 if count == 1 and not circular else math.ceil((CONTEXT + 2 * radius) / scale)
    ramp = (np.arange(2 * BLEND * scale, dtype=np.float32) + 0.5) / (2 * BLEND * scale)
    spans = []
    for start, stop in itertools.pairwise(np.linspace(0, size, count + 1).round().astype(int)):
        low, high = max(start - BLEND, 0), min(stop + BLEND, size)
        weight = np.ones((high - low) * scale, np.float32)
        if start > 0:
            weight[: len(ramp)] = ramp
        if stop < size:
            weight[-len(ramp) :] = ramp[::-1]
        first = (low - halo) // 8 * 8  # every tile meets the U-Net's grid in the same phase
        first, last = (first, high + halo) if circular else (max(first, 0), min(high + halo, size))
        inner = slice((low - first) * scale, (high - first) * scale)
        target = slice(low * scale, high * scale)
        spans.append(Span(np.arange(first, last) % size, inner, target, weight))
    return spans


def cut(
    shape: tuple[int, ...], radii: tuple[int, ...], scale: int, circular: bool, halvings: int = 0
) -> list[tuple[Span, Span]]:
    """The (rows, columns) of each tile, for a kernel that reaches so far down and across.

    `halvings` makes them smaller, for a device that is short of memory.
    """
    side = max(SIDE, 4 * max(radii))
    if halvings:
        side = max(min(side, max(shape) * scale) >> halvings, SMALLEST)
    if (math.prod(shape) * scale**2 <= WHOLE and not halvings) or max(shape) * scale <= side:
        side, circular = max(shape) * scale, False
    rows, columns = (_spans(n, side, r, scale, circular) for n, r in zip(shape, radii, strict=True))
    return list(itertools.product(rows, columns))


def shrinking(work: Callable[..., Outcome]) -> Callable[..., Outcome]:
    """Gives `work` its `halvings`, and starts it again with more if memory runs out."""

    @functools.wraps(work)
    def attempts(*arguments: Any) -> Outcome:
        for halvings in range(HALVINGS):
            try:
                return work(*arguments, halvings=halvings)
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
        return work(*arguments, halvings=HALVINGS)

    return attempts
