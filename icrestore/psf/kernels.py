"""Turns what a user gives as `--kernel` into an array that sums to 1, and saves one."""

import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from icrestore.degradation import NONE, normalise_kernel
from icrestore.errors import IcrestoreError, SettingError
from icrestore.io import formats, grid, store, table
from icrestore.io.picture import Picture
from icrestore.layout import Layout
from icrestore.limits import MAX_KERNEL_SIDE

TEXT_SUFFIXES = (".csv", ".txt")
LEVIN_URL = (
    "https://raw.githubusercontent.com/samuro95/GSPnP/5320a89d0c2d8d2b511dec3514339736198a255d"
    "/PnP_restoration/kernels/Levin09.mat"
)
LEVIN_SHA256 = "377ce2fa5c95784cf454eb1c6e286038dc2ace76fb94a15ba6383a8f7b48aa1d"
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


def _file(path: Path) -> np.ndarray:
    with path.open("rb") as stream:
        head = stream.read(16)
    if formats.sniff(head) is None:
        if path.stat().st_size > 32 * MAX_KERNEL_SIDE**2:
            raise IcrestoreError(f"past the limit of {MAX_KERNEL_SIDE} pixels a side: crop it")
        if path.suffix.lower() not in formats.SUFFIXES:
            return grid.read(path.read_bytes())
    picture = formats.read(path, as_kernel=True)
    if picture.format == "npy":
        return _array(picture.pixels)
    layout, planes = Layout.of(picture.pixels, picture.axes)
    kernel = planes[:, : layout.colours].mean(1, dtype=np.float64)
    return kernel * planes[:, -1] if planes.shape[1] > layout.colours else kernel


def _array(kernel: Any) -> np.ndarray:
    """A bare array with three equal channels is grey saved as RGB; any other 3-D one is refused."""
    array = np.asarray(kernel.detach().cpu() if hasattr(kernel, "detach") else kernel)
    if array.dtype.kind not in "biuf":
        raise IcrestoreError("the kernel is not real numbers: give a 2-D array")
    if array.ndim == 3 and array.shape[2] in (3, 4) and (array[..., :3] == array[..., :1]).all():
        return array[..., 0]
    return array


def names() -> list[str]:
    return sorted(path.stem for path in store.bundled("kernels").glob("*.csv"))


def _named(spec: str) -> np.ndarray:
    word = spec.strip().lower()
    shape, colon, arguments = word.partition(":")
    if word == NONE:
        return np.ones((1, 1))
    if os.path.isfile(spec):
        return _file(Path(spec))
    if colon and shape in _SHAPES:
        return _shape(shape, arguments)
    if re.fullmatch("levin[1-8]", word):
        return _levin(int(word[-1]))
    if word in names():
        return _file(store.bundled("kernels") / f"{word}.csv")
    examples = [f"{name}:{example}" for name, (example, *_) in _SHAPES.items()]
    known = ", ".join([*names(), "levin1 to levin8", *examples, NONE])
    raise IcrestoreError(f"no such file or name: give a file, or one of {known}")


def load(kernel: Any) -> tuple[np.ndarray, str]:
    """The kernel and its name, from a file, a name, a shape, `none`, or an array."""
    named = isinstance(kernel, str | os.PathLike)
    name = os.fspath(kernel) if named else "array"
    try:
        return normalise_kernel(_named(name) if named else _array(kernel)), name
    except (IcrestoreError, OSError) as error:
        raise SettingError(f"--kernel {name}: {error}") from error


def save(path: Path, kernel: np.ndarray) -> None:
    if path.suffix.lower() in TEXT_SUFFIXES:
        table.write_csv(path, kernel.tolist())
    else:
        formats.write(path, Picture((kernel / kernel.max()).astype(np.float32), "YX"))
