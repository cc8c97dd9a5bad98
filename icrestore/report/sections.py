"""Cuts the xy and xz sections that are shown out of a picture, which may come a slab at a time."""

import dataclasses
from typing import Any

import numpy as np

Where = tuple[slice, ...]
SAMPLES = 128  # along each side, to choose the plane and the row by


def _channel_axis(axes: str) -> int | None:
    return next((axes.index(letter) for letter in "SC" if letter in axes), None)


@dataclasses.dataclass
class Sections:
    """`xy` and `xz` hold "before", "after" and "residual", each as (channel, down, across)."""

    axes: str
    shape: tuple[int, ...]  # of the input
    at: list[int]  # where the sections cross, along each axis
    xy: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    xz: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @classmethod
    def through_middle(cls, axes: str, shape: tuple[int, ...]) -> "Sections":
        return cls(axes, shape, [n // 2 for n in shape])

    @classmethod
    def through_detail(cls, axes: str, pixels: np.ndarray) -> "Sections":
        """Through the plane and the row that vary most, since the middle may be empty."""
        made, rows = cls.through_middle(axes, pixels.shape), axes.index("Y")
        if made.depth is None:
            return made
        step = 1 + pixels.shape[rows] // SAMPLES
        index = made._index(made.depth, rows)
        index[rows] = slice(None, None, step)
        index[axes.index("X")] = slice(None, None, 1 + pixels.shape[axes.index("X")] // SAMPLES)
        sample = made._ordered(pixels, index, made.depth, rows).astype(np.float64)
        spread = np.nan_to_num(sample, posinf=0, neginf=0).std(-1).sum(0)
        made.at[made.depth] = plane = int(spread.sum(1).argmax())
        made.at[rows] = step * int(spread[plane].argmax())
        return made

    @property
    def stack_axes(self) -> list[int]:
        inner = (_channel_axis(self.axes), self.axes.index("Y"), self.axes.index("X"))
        return [i for i, n in enumerate(self.shape) if i not in inner and n > 1]

    @property
    def depth(self) -> int | None:
        """The axis that runs down the second section: Z, or else the innermost of a stack's."""
        return max(self.stack_axes, key=lambda i: (self.axes[i] == "Z", i), default=None)

    @property
    def plane(self) -> int:
        """The number of the xy section among the picture's planes."""
        number = 0
        for axis in self.stack_axes:
            number = number * self.shape[axis] + self.at[axis]
        return number

    def _index(self, *free: int) -> list[Any]:
        whole = (_channel_axis(self.axes), self.axes.index("X"), *free)
        return [slice(None) if i in whole else at for i, at in enumerate(self.at)]

    def _ordered(self, array: Any, index: list[Any], *free: int) -> np.ndarray:
        """array[index] as (channel, *free, across)."""
        channel = _channel_axis(self.axes)
        kept = [i for i, part in enumerate(index) if isinstance(part, slice)]
        wanted = [i for i in (channel, *free, self.axes.index("X")) if i is not None]
        cut = np.asarray(array[tuple(index)]).transpose([kept.index(i) for i in wanted])
        return cut[None] if channel is None else cut

    def add(self, name: str, array: Any, where: Where = ()) -> None:
        """Takes what `array` holds of each section. It may be enlarged, or still on disk, and
        `where` is its place in the picture if it is a slab of whole planes."""
        where = where or tuple(slice(0, n) for n in self.shape)
        rows, depth = self.axes.index("Y"), self.depth

        def cut(down: int) -> np.ndarray | None:
            index = self._index(down)
            for axis in {*self.stack_axes} - {down}:
                if not where[axis].start <= index[axis] < where[axis].stop:
                    return None
                index[axis] -= where[axis].start
            if down != rows:
                index[rows] *= array.shape[rows] // self.shape[rows]
            return self._ordered(array, index, down)

        if (plane := cut(rows)) is not None:
            self.xy[name] = plane.copy()
        if depth is not None and (part := cut(depth)) is not None:
            size = (len(part), self.shape[depth], part.shape[2])
            self.xz.setdefault(name, np.zeros(size, part.dtype))[:, where[depth]] = part
