"""Reads a shake from the streaks that small lights draw, after Hu, Cho, Wang and Yang (2014).

Streaks are sharp, so a night scene may not look blurred to the assessor, and they mislead a search
that expects edges. But each is a picture of the kernel, and so they are all alike.

The thresholds were chosen on the training pictures, as they are and as simulated night scenes.
"""

import dataclasses
import functools

import numpy as np
import torch
from scipy import fft, ndimage
from torch import Tensor

from icrestore.psf import sparse

DARK = 0.4  # of white: a median under which lights stand out
RIDGE = 9  # pixels: anything wider is not a streak
SHORTEST, LONGEST = 14, 101  # of a streak's longer side
FAINTEST, BRIGHT = 0.05, 0.15  # over its surroundings, in whites: a streak's ends, and its peak
MOST_MARKS, FEWEST = 60, 4  # the brightest that are compared, and the least that must agree
ALIKE = 0.8  # a normalised cross-correlation
# Blobs, rods and windows are much the same after a half turn. Streaks must agree this much better
# as they are, and be this share of the marks of their size, which no letter of a text is.
HANDEDNESS, SHARE = 0.12, 0.3
GAMMA, CLIPPED = 2.2, 0.95  # near enough to any camera's curve; and where that ends


@dataclasses.dataclass(frozen=True, eq=False)
class _Mark:
    """A thin, bright thing that touches no other. Both planes are cut to it, and zero off it."""

    height: np.ndarray  # over its surroundings, as shown
    shown: np.ndarray

    @functools.cached_property
    def outline(self) -> np.ndarray:
        """Much the same for a bright light and a dim one."""
        return np.sqrt(self.height)

    @property
    def light(self) -> np.ndarray:
        light = self.shown**GAMMA - (self.shown - self.height).clip(0) ** GAMMA
        return light / light.sum()

    def is_as_large_as(self, other: "_Mark") -> bool:
        differences = np.abs(np.subtract(self.height.shape, other.height.shape))
        return bool((differences <= 2 + max(other.height.shape) / 4).all())


def _marks(shown: np.ndarray) -> list[_Mark]:
    shown = ndimage.gaussian_filter(shown, 0.7)
    heights = ndimage.white_tophat(shown, RIDGE)
    labels, _ = ndimage.label(heights > FAINTEST, np.ones((3, 3)))
    boxes, marks = ndimage.find_objects(labels), []
    by_height = labels[heights > BRIGHT][np.argsort(-heights[heights > BRIGHT])]
    for label in list(dict.fromkeys(by_height.tolist()))[:MOST_MARKS]:
        own = heights[box := boxes[label - 1]] * (labels[box] == label)
        (inner,) = ndimage.find_objects((on := own > own.max() / 5).astype(int))
        marks.append(_Mark((own * on)[inner], (shown[box] * on)[inner]))
    return [mark for mark in marks if SHORTEST <= max(mark.height.shape) <= LONGEST]


def _match(a: np.ndarray, b: np.ndarray) -> tuple[float, np.ndarray]:
    """The normalised cross-correlation at its best, and how far b's corner then is from a's."""
    shape = np.add(a.shape, b.shape)
    overlaps = fft.irfft2(fft.rfft2(a, shape) * fft.rfft2(b, shape).conj(), shape)
    shift = np.array(np.unravel_index(overlaps.argmax(), overlaps.shape))
    likeness = overlaps.max() / np.linalg.norm(a) / np.linalg.norm(b)
    return float(likeness), np.where(shift < a.shape, shift, shift - shape)


def _copies(model: _Mark, marks: list[_Mark]) -> list[_Mark]:
    """The marks that are like the model, itself among them, if a shake has drawn them."""
    near = [mark for mark in marks if mark is not model and mark.is_as_large_as(model)]
    likeness = {mark: _match(model.outline, mark.outline)[0] for mark in near}
    alike = [mark for mark in near if likeness[mark] > ALIKE]
    if len(alike) + 1 < max(FEWEST, SHARE * (len(near) + 1)):
        return []
    turned = np.flip(model.outline)
    lead = np.median([likeness[mark] - _match(turned, mark.outline)[0] for mark in alike])
    return [model, *alike] if lead > HANDEDNESS else []


def _average(copies: list[_Mark]) -> Tensor:
    """Of the half that are thinnest and least clipped, which show the kernel best."""
    model, side = copies[0], 3 * max(copies[0].height.shape) | 1
    ranked = sorted(copies, key=lambda m: ((m.shown > CLIPPED).sum(), -np.square(m.light).sum()))
    frames = np.zeros((max(len(copies) // 2, 3), side, side), np.float32)
    for frame, mark in zip(frames, ranked, strict=False):
        (top, left), (h, w) = side // 3 + _match(model.outline, mark.outline)[1], mark.height.shape
        frame[top : top + h, left : left + w] = mark.light
    kernel = np.median(frames, 0)
    return sparse.centred(torch.from_numpy(kernel / kernel.sum()))


def kernel(shown: np.ndarray) -> Tensor | None:
    """From a (row, column) picture under a camera's tone curve, whose white is 1."""
    marks = _marks(shown)
    groups = (_copies(model, marks) for model in marks)
    best = max(groups, key=lambda group: sum(max(m.height.shape) for m in group), default=[])
    return _average(best) if best else None
