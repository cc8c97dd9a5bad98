"""Cuts a large picture into overlapping tiles whose weights sum to one."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from icrestore.engine.priors.volume_unet import MULTIPLE
from icrestore.errors import is_out_of_memory
from icrestore.fast import denoiser
from icrestore.layout import spaced

Outcome = TypeVar("Outcome")

WHOLE = 1_000_000  # pixels of result that are solved in one piece
SIDE = 768  # of a tile's core, in pixels of result
HALVINGS, SMALLEST = 3, 96  # of that side if memory is short; beyond, a tile is mostly margin
BLEND, CONTEXT = 8, 24  # half the cross-fade, and what the prior sees beyond it
PLAIN_CONTEXT = 12  # the same where only noise is removed, which needs no open border
SAMPLED = 4  # one tile in so many, and at least so many
BLOCK = 6_000_000  # voxels that are solved in one piece, at about 350 bytes each
VOLUME_BLEND, VOLUME_HALO = (4, 8, 8), (8, 16, 16)


@dataclasses.dataclass(frozen=True)
class Span:
    """One tile along one axis."""

    source: np.ndarray  # the measurement's indices, which may wrap round
    inner: slice  # the part of the tile's result that is used
    target: slice  # where that goes
    weight: np.ndarray


def _spans(
    size: int, count: int, halo: int, scale: int, circular: bool, blend: int = BLEND, grid: int = 8
) -> list[Span]:
    halo = 0 if count == 1 and not circular else halo
    ramp = (np.arange(2 * blend * scale, dtype=np.float32) + 0.5) / (2 * blend * scale)
    spans = []
    for start, stop in itertools.pairwise(np.linspace(0, size, count + 1).round().astype(int)):
        low, high = max(start - blend, 0), min(stop + blend, size)
        weight = np.ones((high - low) * scale, np.float32)
        if start > 0:
            weight[: len(ramp)] = ramp
        if stop < size:
            weight[-len(ramp) :] = ramp[::-1]
        first = (low - halo) // grid * grid  # every tile meets the U-Net's grid in one phase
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
    context, grid = (CONTEXT, 8) if any(radii) or scale > 1 else (PLAIN_CONTEXT, denoiser.MULTIPLE)
    rows, columns = (
        _spans(
            n,
            math.ceil(n * scale / side),
            math.ceil((context + 2 * r) / scale),
            scale,
            circular,
            grid=grid,
        )
        for n, r in zip(shape, radii, strict=True)
    )
    return list(itertools.product(rows, columns))


def sample(count: int) -> list[int]:
    """Which of so many tiles stand for them all, where only noise is removed."""
    return spaced(count, max(SAMPLED, count // SAMPLED))


def cut_volume(
    shape: tuple[int, ...],
    margins: Sequence[int],
    circular: bool,
    halvings: int = 0,
    room: int | None = None,
) -> list[tuple[Span, ...]]:
    """The (planes, rows, columns) of each block: the cut with least work whose blocks fit.

    Each block has open borders of its own, so its halo need not be as wide as the kernel.
    """
    halos = [min(2 * margin, most) for margin, most in zip(margins, VOLUME_HALO, strict=True)]
    halos = [max(halo, least) for halo, least in zip(halos, VOLUME_BLEND, strict=True)]

    def voxels(counts: tuple[int, ...]) -> int:
        """Of the largest block, where one in the margins weighs half as much as one inside."""
        sides = [
            min(-(-n // count) + min(count - 1, 2) * (halo + blend), n)
            for n, count, halo, blend in zip(shape, counts, halos, VOLUME_BLEND, strict=True)
        ]
        return (math.prod(sides) + math.prod(np.add(sides, 2 * np.array(margins)).tolist())) // 2

    most = [max(n // (4 * blend), 1) for n, blend in zip(shape, VOLUME_BLEND, strict=True)]
    usual = BLOCK if math.prod(shape) < 2 * BLOCK else BLOCK * 3 // 5  # the whole takes room too
    limit = min(room or usual, voxels((1, 1, 1))) >> 2 * halvings
    choices = (np.unique(np.geomspace(1, n, 24).round().astype(int)).tolist() for n in most)
    counts = min(
        itertools.product(*choices), key=lambda c: (max(voxels(c), limit), math.prod(c) * voxels(c))
    )
    wrapped = circular and math.prod(counts) > 1
    axes = zip(shape, counts, halos, VOLUME_BLEND, MULTIPLE, strict=True)
    return list(itertools.product(*(_spans(n, c, h, 1, wrapped, b, m) for n, c, h, b, m in axes)))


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
