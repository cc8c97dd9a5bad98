"""3-D kernels as text for the record: floats, deflated, with only half of each mirrored axis."""

import base64
import math
import zlib
from typing import Any

import numpy as np

from icrestore.limits import MAX_KERNEL_SIDE, MAX_KERNEL_VOXELS

PRECISIONS = (23, 15, 7)  # bits of mantissa: float32's own, and then a byte less each time


def _text(values: np.ndarray, bits: int) -> str:
    dropped = PRECISIONS[0] - bits
    rounded = (values.view("<u4") + (1 << dropped >> 1)) >> dropped << dropped
    planes = rounded.astype("<u4").reshape(-1, 1).view(np.uint8).T  # like bytes deflate better
    return base64.b64encode(zlib.compress(planes.tobytes(), 4)).decode()


def pack(kernels: np.ndarray, budget: int) -> dict[str, Any]:
    """(channel, depth, row, column), as exactly as `budget` bytes allow, and to 0.4% at worst."""
    values, mirrored = kernels.astype("<f4"), []
    for axis in (1, 2, 3):
        if np.array_equal(values, np.flip(values, axis)):
            values = values.take(range((values.shape[axis] + 1) // 2), axis)
            mirrored.append(axis)
    for bits in PRECISIONS:
        if len(text := _text(np.ascontiguousarray(values), bits)) <= budget:
            break
    return {"shape": list(kernels.shape), "mirrored": mirrored, "data": text}


def unpack(fields: dict[str, Any]) -> np.ndarray:
    """Raises ValueError or TypeError for anything that `pack` could not have made."""
    shape, mirrored, text = (fields.get(key) for key in ("shape", "mirrored", "data"))
    if not (isinstance(shape, list) and isinstance(mirrored, list) and isinstance(text, str)):
        raise ValueError("no valid volumes")
    fits = all(type(n) is int and 0 < n <= MAX_KERNEL_SIDE for n in shape)
    if len(shape) != 4 or not fits or math.prod(shape) > MAX_KERNEL_VOXELS:
        raise ValueError("no valid shape of its volumes")
    stored = [(n + 1) // 2 if axis in mirrored else n for axis, n in enumerate(shape)]
    stream, size = zlib.decompressobj(), 4 * math.prod(stored)
    try:
        data = stream.decompress(base64.b64decode(text, validate=True), size + 1)
    except zlib.error as error:
        raise ValueError("its volumes cannot be unpacked") from error
    if len(data) != size or not stream.eof:
        raise ValueError("its volumes are not of their stated shape")
    values = np.frombuffer(data, np.uint8).reshape(4, -1).T.copy().view("<f4").reshape(stored)
    for axis, n in enumerate(shape):
        if axis in mirrored:
            values = values.take(np.minimum(np.arange(n), np.arange(n)[::-1]), axis)
    return values
