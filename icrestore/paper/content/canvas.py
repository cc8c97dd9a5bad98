"""What the kinds of content share: random fields, and the types that pictures are saved in."""

import io

import numpy as np
from PIL import Image
from scipy import ndimage

Shape = tuple[int, int]

_LUMA = np.array([0.299, 0.587, 0.114])  # ITU-R BT.601


def field(rng: np.random.Generator, shape: Shape, sigma: float) -> np.ndarray:
    """Random hills about `sigma` pixels wide, with mean 0 and variance 1."""
    hills = ndimage.gaussian_filter(rng.normal(size=shape), sigma, mode="wrap")
    return (hills - hills.mean()) / hills.std()


def coordinates(shape: Shape) -> np.ndarray:
    """Each pixel's row and column, stacked."""
    return np.indices(shape, dtype=float)


def grey(x: np.ndarray) -> np.ndarray:
    return x @ _LUMA if x.ndim == 3 else x


def rgb(x: np.ndarray) -> np.ndarray:
    return x if x.ndim == 3 else np.stack([x] * 3, -1)


def linear(x: np.ndarray) -> np.ndarray:
    """Undoes the sRGB tone curve."""
    return np.where(x <= 0.04045, x / 12.92, ((x + 0.055) / 1.055) ** 2.4)


def stored(values: np.ndarray, dtype: np.typing.DTypeLike) -> np.ndarray:
    """The nearest values that the type holds."""
    if np.issubdtype(dtype, np.integer):
        values = np.rint(values).clip(0, np.iinfo(dtype).max)
    return values.astype(dtype)


def saved(x: np.ndarray, number: int) -> np.ndarray:
    """Display values from 0 to 1 as, in turn: 8-bit RGB, 8-bit grey, 16 bits and linear floats."""
    x = x.clip(0, 1)
    match number % 6:
        case 0 | 2:
            return stored(255 * rgb(x), np.uint8)
        case 1 | 4:
            return stored(255 * grey(x), np.uint8)
        case 3:
            return stored(65535 * x, np.uint16)
        case _:
            return stored(linear(x), np.float32)


def compressed(pixels: np.ndarray, quality: int) -> np.ndarray:
    """8-bit pixels, after a round trip through JPEG."""
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "JPEG", quality=quality)
    return np.array(Image.open(file))
