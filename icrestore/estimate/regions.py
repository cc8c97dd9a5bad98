"""Picks the parts of a picture to estimate from, so that a large one takes no longer."""

import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np

SAMPLE_SIDE, SAMPLE_CROPS = 192, 16
BLUR_SIDE, CELL = 384, 8


def crops(planes: np.ndarray, count: int = SAMPLE_CROPS) -> list[np.ndarray]:
    """(channel, row, column) crops of one size that together stand for the whole."""
    h, w = planes.shape[-2:]
    each = max(count // len(planes), 1)
    if h * w <= each * SAMPLE_SIDE**2:
        return list(planes)
    rows, columns = min(h, SAMPLE_SIDE), min(w, SAMPLE_SIDE)
    down = min(max(round(math.sqrt(each * h / w)), 1), h // rows, each)
    tops = np.linspace(0, h - rows, down).astype(int)
    lefts = np.linspace(0, w - columns, min(each // down, w // columns)).astype(int)
    return [p[:, i : i + rows, j : j + columns] for p in planes for i in tops for j in lefts]


def _pooled(x: np.ndarray, step: int, join: np.ufunc) -> np.ndarray:
    h, w = (n - n % step for n in x.shape[-2:])
    parts = (x[..., i:h:step, j:w:step] for i, j in np.ndindex(step, step))
    return functools.reduce(join, parts)


def _edges(plane: np.ndarray, ceiling: float) -> np.ndarray:
    """Squared fine contrast along four directions in each cell, which favours what is in focus.
    Saturated cells and missing pixels have none, and a lamp has no more than the scene."""
    grey = plane.mean(0, dtype=np.float32)
    sample = grey[::8, ::8][np.isfinite(grey[::8, ::8])]
    low, high = np.quantile(sample, [0.001, 0.995]) if sample.size else (0, 1)
    half = _pooled(grey.clip(low, high) / max(high - low, 1e-30), 2, np.add)
    moves = ((0, 1), (1, 0), (1, 1), (1, -1))
    steps = (np.nan_to_num(np.roll(half, move, (0, 1)) - half) for move in moves)
    energy = np.stack([_pooled(np.pad(s[1:-1, 1:-1] ** 2, 1), CELL // 2, np.add) for s in steps])
    return energy * (_pooled(plane.max(0), CELL, np.maximum) < ceiling)


def most_telling(
    parts: Iterable[np.ndarray], ceiling: float, side: int = BLUR_SIDE
) -> tuple[int, tuple[slice, slice]]:
    """Which of these (channel, row, column) parts has the most edges in every direction, and the
    window that they are in."""
    best = []
    for index, part in enumerate(parts):
        rows, columns = (min(n, side) for n in part.shape[1:])
        a, b, edges = rows // CELL, columns // CELL, _edges(part, ceiling)
        total = np.pad(edges, ((0, 0), (1, 0), (1, 0))).cumsum(1, np.float64).cumsum(2)
        sums = total[:, a:, b:] - total[:, :-a, b:] - total[:, a:, :-b] + total[:, :-a, :-b]
        score = sums.min(0)
        top, left = (int(i) * CELL for i in np.unravel_index(score.argmax(), score.shape))
        top, left = min(top, part.shape[1] - rows), min(left, part.shape[2] - columns)
        best.append((score.max(), index, (slice(top, top + rows), slice(left, left + columns))))
    return max(best, key=lambda entry: entry[0])[1:]


def around(window: tuple[slice, slice], shape: Sequence[int], area: int) -> tuple[slice, ...]:
    """A window of up to that area that holds this one, as square as the picture lets it be."""
    rows = min(shape[0], max(math.isqrt(area), area // shape[1]))
    sides = rows, min(shape[1], area // rows)
    starts = (
        min(max((part.start + part.stop - side) // 2, 0), n - side)
        for part, side, n in zip(window, sides, shape, strict=True)
    )
    return tuple(slice(start, start + side) for start, side in zip(starts, sides, strict=True))


def centre(crops: np.ndarray, side: int) -> np.ndarray:
    """About `side` squared pixels: the middle of one large crop, or small ones side by side."""
    h, w = crops.shape[-2:]
    if h * w < side**2 / 2:
        count = min(len(crops), round(side**2 / (h * w)))
        chosen = (2 * np.arange(count) + 1) * len(crops) // (2 * count)
        return np.concatenate(list(crops[chosen]), -1)
    top, left = max(h - side, 0) // 2, max(w - side, 0) // 2
    return crops[len(crops) // 2, :, top : top + side, left : left + side]
