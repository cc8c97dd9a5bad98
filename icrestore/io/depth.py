"""Display pictures whose white is not their type's maximum, such as those of 10 or 12 bits."""

import numpy as np


def widened(pixels: np.ndarray, white: int) -> np.ndarray:
    """As 8 or 16 bits whose maximum is white. No two values are merged."""
    dtype = np.uint8 if white < 256 else np.uint16
    top = np.iinfo(dtype).max
    if white == top:
        return pixels.astype(dtype, copy=False)
    if pixels.max() > white:
        raise ValueError(f"a value is past its maximum of {white}")
    return np.rint(np.arange(white + 1) * (top / white)).astype(dtype)[pixels]
