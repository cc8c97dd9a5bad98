"""Turns what a user gives as `--kernel` into arrays that sum to 1."""

import contextlib
import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from icrestore.degradation import NONE, normalise_kernel
from icrestore.errors import IcrestoreError, SettingError, blaming
from icrestore.io import formats, grid, store
from icrestore.io.picture import Picture
from icrestore.io.pixel_size import voxel_size
from icrestore.layout import Layout
from icrestore.limits import MAX_KERNEL_SIDE
from icrestore.psf import varying
from icrestore.psf.instrument import KINDS
from icrestore.psf.measured import Psf, corrected
from icrestore.psf.remarks import Remarks

TEXT_SUFFIXES = (".csv", ".txt")
BEADS = "beads:"
LEVIN_URL = (
    "https://raw.githubusercontent.com/samuro95/GSPnP/5320a89d0c2d8d2b511dec3514339736198a255d"
    "/PnP_restoration/kernels/Levin09.mat"
)
LEVIN_SHA256 = "377ce2fa5c95784cf454eb1c6e286038dc2ace76fb94a15ba6383a8f7b48aa1d"
TINT = 0.03  # of the light, by which R, G and B may differ as one kernel: a margin for rounding
# For each shape: an example, how many numbers it takes at most, and its side for a size of 1.
_SHAPES = {"gaussian": ("1.6", 1, 8), "disk": ("3", 1, 2), "motion": ("15,30", 2, 1)}


def _shape(name: str, arguments: str) -> np.ndarray:
    from icrestore.psf import shapes  # noqa: PLC0415  SciPy is slow to import

    example, most, side = _SHAPES[name]
    try:
        numbers = [float(part) for part in arguments.split(",")]
    except ValueError:
        numbers = []
    if not (0 < len(numbers) <= most and all(map(math.isfinite, numbers)) and numbers[0] >= 0.1):
        raise IcrestoreError(
            f"not a valid shape: write it like {name}:{example}, with a size from 0.1"
        )
    if numbers[0] * side >= MAX_KERNEL_SIDE - 1:
        raise IcrestoreError(
            f"past the limit of {MAX_KERNEL_SIDE} pixels a side: use a smaller size"
        )
    return getattr(shapes, name)(*numbers)


def _levin(number: int) -> np.ndarray:
    import h5py  # noqa: PLC0415

    with h5py.File(store.fetch("kernels/Levin09.mat", LEVIN_URL, LEVIN_SHA256)) as file:
        return np.array(file[np.array(file["kernels"]).ravel()[number - 1]]).T


def _colours(planes: np.ndarray, remarks: Remarks) -> list[np.ndarray]:
    """Red, green and blue; or one kernel if they are grey, or a tint of one picture."""
    mean = planes.mean(0, dtype=np.float64)
    if not np.isfinite(mean).all():
        return [mean]
    lit = [plane / np.abs(plane).sum() for plane in planes.astype(np.float64) if plane.any()]
    if all(np.abs(plane - lit[0]).sum() / 2 <= TINT for plane in lit):
        return [mean]
    if len(lit) < len(planes):
        remarks.warn(
            "one of the kernel's colours is empty, and was given the mean of the others: "
            "repeat --kernel to give each channel its own"
        )
    return [plane if plane.any() else mean for plane in planes]


def _file(path: Path, remarks: Remarks) -> tuple[list[np.ndarray], Picture | None]:
    if formats.identify(path) is None:
        if path.stat().st_size > 32 * MAX_KERNEL_SIDE**2:
            raise IcrestoreError(f"past the limit of {MAX_KERNEL_SIDE} pixels a side: crop it")
        if path.suffix.lower() not in formats.SUFFIXES:
            return [grid.read(path.read_bytes())], None
    return _channels(formats.read(path, as_kernel=True), remarks)


def _volumes(picture: Picture, layout: Layout, planes: np.ndarray) -> list[np.ndarray]:
    """One for each channel. A lone axis of planes is the depth, whatever the file calls it."""
    long = {i: a for i, a in enumerate(layout.stacked) if layout.leading[i] > 1}
    if len(long) == 1:
        each = list(planes[:, : layout.colours].swapaxes(0, 1))
        return each[:1] if all(np.array_equal(own, each[0]) for own in each) else each
    if len(long) == 2 and planes.shape[1] == 1 and {*long.values()} <= {*"ZIQ"}:
        return _channel_volumes(planes.reshape(*(layout.leading[i] for i in long), *picture.size))
    raise IcrestoreError(f"it holds several stacks ({picture.axes}): save one, as ZYX or ZCYX")


def _channel_volumes(array: np.ndarray) -> list[np.ndarray]:
    """Of four axes that have no names, the shortest that is not a row's is the channels'."""
    axis = min(
        (0, 1, 3), key=lambda i: array.shape[i] if i < 3 or array.shape[i] <= 4 else math.inf
    )
    return list(np.moveaxis(array, axis, 0))


def _channels(picture: Picture, remarks: Remarks) -> tuple[list[np.ndarray], Picture | None]:
    if picture.format == "npy":
        return channels_of(picture.pixels), None
    layout, planes = Layout.of(picture.pixels, picture.axes)
    if len(planes) > 1:
        return _volumes(picture, layout, planes), picture
    colours = planes[0, : layout.colours]
    found = _colours(colours, remarks) if layout.rgb else list(colours.astype(np.float64))
    if planes.shape[1] > layout.colours:
        found = [kernel.astype(np.float64) * planes[0, -1] for kernel in found]
    return found, picture


def channels_of(kernel: Any) -> list[np.ndarray]:
    """As in a picture, a last axis of up to four is channels. Three equal ones are grey saved as
    RGB, and a fourth is alpha if it follows those or is constant."""
    try:
        array = np.asarray(kernel.detach().cpu() if hasattr(kernel, "detach") else kernel)
    except ValueError as error:
        raise IcrestoreError("the kernel's rows differ in length: give a 2-D array") from error
    if array.dtype.kind not in "biuf":
        raise IcrestoreError("the kernel is not real numbers: give a 2-D array")
    if array.ndim > 3 and array.size:
        array = array.squeeze()
        if array.ndim > 4:
            raise IcrestoreError(f"the kernel has {array.ndim} axes: give a plane or a volume")
        if array.ndim == 4:
            return _channel_volumes(array)
    if array.ndim != 3 or not 1 < array.shape[2] <= 4:
        return [array.squeeze() if array.ndim == 3 else array]
    if array.shape[2] > 2 and (array[..., :3] == array[..., :1]).all():
        return [array[..., 0]]
    if min(array.shape[:2]) <= 1:
        return [array.squeeze()]
    opaque = array.shape[2] == 4 and (array[..., 3] == array[0, 0, 3]).all()
    return list(np.moveaxis(array[..., :3] if opaque else array, 2, 0))


def names() -> list[str]:
    return sorted(path.stem for path in store.bundled("kernels").glob("*.csv"))


def _named(spec: str) -> np.ndarray:
    word = spec.strip().lower()
    shape, colon, arguments = word.partition(":")
    if word == NONE:
        return np.ones((1, 1))
    if colon and shape in _SHAPES:
        return _shape(shape, arguments)
    if re.fullmatch("levin[1-8]", word):
        return _levin(int(word[-1]))
    if varying.kind(word):
        raise IcrestoreError("it is a blur for all the channels, across a frame: give it alone")
    if word in names():
        return grid.read((store.bundled("kernels") / f"{word}.csv").read_bytes())
    examples = [f"{name}:{example}" for name, (example, *_) in _SHAPES.items()]
    others = [f"{varying.ROLL}3", f"{varying.GRID}FILE", *KINDS, f"{BEADS}FILE", NONE]
    known = ", ".join([*names(), "levin1 to levin8", *examples, *others])
    raise IcrestoreError(f"no such file or name: give a file, or one of {known}")


def _beads(path: Path, remarks: Remarks) -> tuple[list[np.ndarray], Picture | None]:
    from icrestore.psf import beads  # noqa: PLC0415  SciPy is slow to import

    if not formats.is_file(path):
        raise IcrestoreError(f"no such file: write it like {BEADS}beads.tif")
    fields, picture = _channels(formats.read(path), Remarks())
    planes = []
    for channel, field in enumerate(fields):
        own, several = Remarks(), len(fields) > 1
        with blaming(f"channel {channel + 1}") if several else contextlib.nullcontext():
            planes.append(normalise_kernel(beads.measure(np.atleast_2d(field), own)))
        remarks.add(own, channel if several else None)
    return planes, picture


def _is_beads(name: str) -> bool:
    return name.lower().startswith(BEADS) and not os.path.isfile(name)


def files(kernel: Any) -> list[str]:
    """The names in a `--kernel`, or in a list of them, that may be files'."""
    items = kernel if isinstance(kernel, list | tuple) else [kernel]
    given = [os.fspath(item) for item in items if isinstance(item, str | os.PathLike)]
    given = [varying.path_of(n) if varying.kind(n) == varying.GRID else n for n in given]
    return [os.path.expanduser(n[len(BEADS) :]) if _is_beads(n) else n for n in given]


def modality(kernel: Any) -> str | None:
    """The kind of microscope that a `--kernel` names, if it names one."""
    items = kernel if isinstance(kernel, list | tuple) else [kernel]
    words = [item.strip().lower() if isinstance(item, str) else None for item in items]
    named = [
        w for w, item in zip(words, items, strict=True) if w in KINDS and not os.path.isfile(item)
    ]
    if named and named != named[:1] * len(items):
        raise SettingError(
            f"--kernel {named[0]} makes every channel's kernel: give it alone, or save each "
            "channel's with --save-kernel and give those"
        )
    return named[0] if named else None


def _one(kernel: Any, scale: int) -> Psf:
    """Names and shapes are exact. Files and arrays may have been measured."""
    named = isinstance(kernel, str | os.PathLike)
    name, remarks, picture = os.fspath(kernel) if named else "array", Remarks(), None
    try:
        if not named:
            planes = corrected(channels_of(kernel), scale, remarks)
        elif _is_beads(name):
            planes, picture = _beads(Path(files(name)[0]), remarks)
        elif name.strip().lower() != NONE and formats.is_file(name):
            planes, picture = _file(Path(name), remarks)
            is_saved = planes[0].ndim == 3 and formats.report_kind(Path(name)) == "kernel"
            planes = (
                [*map(normalise_kernel, planes)] if is_saved else corrected(planes, scale, remarks)
            )
        else:
            planes = [normalise_kernel(_named(name))]
    except (IcrestoreError, OSError) as error:
        raise SettingError(f"--kernel {name}: {error}") from error
    size, follows = (voxel_size(picture), picture.follows_frame) if picture else (None, False)
    return Psf(tuple(planes), (size,) * len(planes), name, remarks, follows)


def _is_whole_kernel(item: Any) -> bool:
    """And not a row of one, or a number."""
    if isinstance(item, list | tuple):
        return any(isinstance(row, list | tuple) or np.ndim(row) for row in item)
    return isinstance(item, str | os.PathLike) or np.ndim(item) >= 2


def read(kernel: Any, scale: int = 1) -> Psf:
    """From a file, a name, a shape, `none` or an array, or from a list of one for each channel.

    `scale` is the enlargement that the kernel is for.
    """
    if not (isinstance(kernel, list | tuple) and any(map(_is_whole_kernel, kernel))):
        return _one(kernel, scale)
    parts, remarks = [_one(item, scale) for item in kernel], Remarks()
    if len(parts) == 1:
        return parts[0]
    for channel, part in enumerate(parts):
        if part.channel_kernels is not None:
            raise SettingError(
                f"--kernel {part.name}: it has a kernel for each channel already: give it alone"
            )
        remarks.add(part.remarks, channel)
    planes, sizes = zip(*((part.planes[0], part.pixel_sizes[0]) for part in parts), strict=True)
    return Psf(planes, sizes, ", ".join(part.name for part in parts), remarks)


def load(kernel: Any) -> tuple[np.ndarray, str]:
    """The kernel that `read` finds, which is the mean if there are several, and its name."""
    psf = read(kernel)
    return psf.kernel, psf.name
