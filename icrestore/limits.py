"""Limits far above real use. A file past one is refused from its header, before it is decoded."""

import math
from collections.abc import Sequence

from icrestore.errors import IcrestoreError

MAX_PIXELS = 1_000_000_000  # in a file, all planes together
MAX_GRID_NODES = 33  # a side, in a grid of kernels
MAX_KERNEL_SIDE = 1025
MAX_KERNEL_VOXELS = 2**27  # a PSF that was saved at the size of a 128 x 1024 x 1024 stack
MAX_PSF_RADIUS = (48, 64)  # planes and pixels from the centre, of one made from optics or beads
MAX_RECORD_BYTES = 32 * 2**20


def check_size(shape: Sequence[int], axes: str, as_kernel: bool = False) -> None:
    sizes = [n for n, axis in zip(shape, axes, strict=True) if axis != "S" or n > 4]
    described = " x ".join(map(str, sizes))
    if as_kernel and max(sizes) > MAX_KERNEL_SIDE:
        raise IcrestoreError(
            f"the kernel is {described}, past the limit of {MAX_KERNEL_SIDE} pixels a side: crop it"
        )
    if as_kernel and math.prod(sizes) > MAX_KERNEL_VOXELS:
        raise IcrestoreError(
            f"the kernel is {described}, past the limit of {MAX_KERNEL_VOXELS:,} voxels: crop it"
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
