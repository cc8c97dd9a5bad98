"""Limits far above real use. A file past one is refused from its header, before it is decoded."""

import math
from collections.abc import Sequence

from icrestore.errors import IcrestoreError

MAX_PIXELS = 1_000_000_000  # in a file, all planes together
MAX_KERNEL_SIDE = 1025
MAX_RECORD_BYTES = 32 * 2**20


def check_size(shape: Sequence[int], axes: str, as_kernel: bool = False) -> None:
    sizes = [n for n, axis in zip(shape, axes, strict=True) if axis != "S" or n > 4]
    sides = [n for n, axis in zip(shape, axes, strict=True) if axis not in "CS"]
    described = " x ".join(map(str, sizes))
    if as_kernel and sum(n > 1 for n in sides) > 2:
        raise IcrestoreError(f"the kernel is 3-D ({described}): give one plane of it")
    if as_kernel and max(sizes) > MAX_KERNEL_SIDE:
        raise IcrestoreError(
            f"the kernel is {described}, past the limit of {MAX_KERNEL_SIDE} pixels a side: crop it"
        )
    if math.prod(sizes) > MAX_PIXELS:
        raise IcrestoreError(f"{described} is past the limit of {MAX_PIXELS:,} pixels: split it")
    if not math.prod(shape):
        raise IcrestoreError(f"the array is empty ({described}): save it again")


def check_record(size: int) -> None:
    if size > MAX_RECORD_BYTES:
        raise IcrestoreError(
            f"its metadata is past the limit of {MAX_RECORD_BYTES // 2**20} MB for a record: "
            "save the picture again without it"
        )
