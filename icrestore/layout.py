"""Arrays as users hold them: their axes, their types and their full scale. No torch."""

import dataclasses
import math
from typing import Any

import numpy as np

from icrestore.errors import IcrestoreError, SettingError
from icrestore.limits import check_size

UNNAMED = "IQ"  # tifffile's letters for a sequence of pages, and for an unknown axis


def full_scale(dtype: np.dtype) -> float:
    return float(np.iinfo(dtype).max) if dtype.kind in "iu" else 1.0


def spaced(count: int, most: int) -> list[int]:
    """Up to `most` evenly spaced indices among `count`, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(most, count)).round().astype(int)).tolist()


def quantise(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Counts as `dtype`: rounded and clipped, never wrapped."""
    if dtype.kind == "f":
        top = np.finfo(dtype).max
        return (values.clip(-top, top) if dtype.itemsize < 4 else values).astype(dtype)
    bounds = np.iinfo(dtype)
    exact = np.nan_to_num(values.astype(np.float64) if dtype.itemsize > 2 else values)
    highest = bounds.max if dtype.itemsize < 8 else np.nextafter(float(bounds.max), 0)
    return np.rint(exact).clip(bounds.min, highest).astype(dtype)


def guess_axes(shape: tuple[int, ...], tensor: bool = False) -> str:
    """NumPy pictures have their colours last, and tensors before the rows. The rest is a stack."""
    if len(shape) < 2:
        raise IcrestoreError(f"an array of shape {shape} is not a picture: give rows and columns")
    last = "YX"
    if len(shape) > 2 and shape[-3 if tensor else -1] <= 4:
        last = "SYX" if tensor else "YXS"
    return last.rjust(len(shape), "Z")


@dataclasses.dataclass(frozen=True)
class Layout:
    """Moves an array to (plane, channel, row, column), and back to the form that it came in.

    Axes are named as in tifffile. Y and X are rows and columns. S is the samples of a pixel: grey
    or RGB, then alpha or other extras, which are carried along. C is independent channels. Any
    other letter is a stack.
    """

    order: tuple[int, ...]
    leading: tuple[int, ...]
    colours: int  # how many of the channels are restored
    rgb: bool
    source: Any  # the tensor, if the picture was one
    stacked: str = ""  # the names of the axes that the planes run over, outermost first
    size: tuple[int, ...] = ()  # its rows and columns

    @classmethod
    def of(cls, image: Any, axes: str | None = None) -> tuple["Layout", np.ndarray]:
        tensor = hasattr(image, "detach")
        if tensor:
            data = image.detach().cpu()
            array = (data.float() if "bfloat" in str(data.dtype) else data).numpy()
        else:
            array = np.asarray(image)
        if array.dtype == bool:
            array = array * np.uint8(255)
        if array.dtype.kind not in "iuf":
            raise IcrestoreError(
                f"values of type {array.dtype} are not a picture: use real numbers"
            )
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
        axes = axes or guess_axes(array.shape, tensor)
        if len(axes) != array.ndim or axes.count("Y") != 1 or axes.count("X") != 1:
            raise SettingError(f"axes {axes!r} do not fit shape {array.shape}: try ZYX or YXS")
        check_size(array.shape, axes)
        channel = next((axes.index(a) for a in "SC" if a in axes), None)
        inner = [i for i in (channel, axes.index("Y"), axes.index("X")) if i is not None]
        order = (*(i for i in range(array.ndim) if i not in inner), *inner)
        moved = array.transpose(order)
        count = 1 if channel is None else array.shape[channel]
        colours = (3 if count >= 3 else 1) if "S" in axes else count
        rgb = "S" in axes and count >= 3
        stacked = "".join(axes[i] for i in order[: -len(inner)])
        source = image if tensor else None
        layout = cls(order, moved.shape[:-2], colours, rgb, source, stacked, moved.shape[-2:])
        return layout, moved.reshape(-1, count, *moved.shape[-2:])

    def z_stacks(self) -> np.ndarray | None:
        """The planes' indices as (stack, depth), or None if no axis can be the depth.

        That is the last Z, or failing any, the only axis that a file left unnamed.
        """
        sizes = self.leading[: len(self.stacked)]
        long = [i for i, n in enumerate(sizes) if n > 1]
        named = [i for i in long if self.stacked[i] == "Z"]
        unnamed = [i for i in long if self.stacked[i] in UNNAMED]
        if not named and len(unnamed) != 1:
            return None
        depth = (named or unnamed)[-1]
        indices = np.arange(math.prod(sizes)).reshape(sizes)
        return np.moveaxis(indices, depth, -1).reshape(-1, sizes[depth])

    def undo(self, planes: np.ndarray) -> Any:
        array = planes.reshape(*self.leading, *planes.shape[-2:]).transpose(np.argsort(self.order))
        array = np.ascontiguousarray(array)
        if self.source is None:
            return array
        import torch  # noqa: PLC0415

        same = self.source.is_floating_point()
        return torch.from_numpy(array).to(self.source.device, self.source.dtype if same else None)
