"""Picks the parts of a picture to estimate from, so that a large one takes no longer."""

import functools
import math

import numpy as np

SAMPLE_SIDE, SAMPLE_CROPS = 192, 16
BLUR_SIDE, CELL = 384, 8


def crops(planes: np.ndarray) -> list[np.ndarray]:
    """(channel, row, column) crops of one size that together stand for the whole."""
    h, w = planes.shape[-2:]
    each = max(SAMPLE_CROPS // len(planes), 1)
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
    Saturated cells have none."""
    grey = np.nan_to_num(plane.mean(0, dtype=np.float32), posinf=0, neginf=0)
    half = _pooled(grey / max(np.abs(grey).max(), 1e-30), 2, np.add)
    moves = ((0, 1), (1, 0), (1, 1), (1, -1))
    steps = (np.roll(half, move, (0, 1)) - half for move in moves)
    energy = np.stack([_pooled(np.pad(s[1:-1, 1:-1] ** 2, 1), CELL // 2, np.add) for s in steps])
    return energy * (_pooled(plane.max(0), CELL, np.maximum) < ceiling)


def most_telling(
    planes: np.ndarray, groups: list[slice], ceiling: float
) -> tuple[int, slice, tuple[slice, slice]]:
    """The plane, channels and window with the most edges in every direction."""
    rows, columns = (min(n, BLUR_SIDE) for n in planes.shape[-2:])
    a, b, best = rows // CELL, columns // CELL, []
    for index in range(len(planes)):
        for group in groups:
            edges = _edges(planes[index, group], ceiling)
            total = np.pad(edges, ((0, 0), (1, 0), (1, 0))).cumsum(1, np.float64).cumsum(2)
            sums = total[:, a:, b:] - total[:, :-a, b:] - total[:, a:, :-b] + total[:, :-a, :-b]
            score = sums.min(0)
            top, left = (int(i) * CELL for i in np.unravel_index(score.argmax(), score.shape))
            top, left = min(top, planes.shape[-2] - rows), min(left, planes.shape[-1] - columns)
            window = slice(top, top + rows), slice(left, left + columns)
            best.append((score.max(), index, group, window))
    return max(best, key=lambda entry: entry[0])[1:]


def centre(crops: np.ndarray, side: int) -> np.ndarray:
    """About `side` squared pixels: the middle of one large crop, or small ones side by side."""
    h, w = crops.shape[-2:]
    if h * w < side**2 / 2:
        count = min(len(crops), round(side**2 / (h * w)))
        chosen = (2 * np.arange(count) + 1) * len(crops) // (2 * count)
        return np.concatenate(list(crops[chosen]), -1)
    top, left = max(h - side, 0) // 2, max(w - side, 0) // 2
    return crops[len(crops) // 2, :, top : top + side, left : left + side]
