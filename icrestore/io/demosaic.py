"""Gives each site of a colour mosaic all three colours. A pattern has 0, 1 and 2 for R, G and B."""

import numpy as np
from scipy import ndimage

from icrestore.io import dng, libraw

BAYER, X_TRANS, OTHER = "Bayer", "X-Trans", "non-Bayer"
MARGIN = 12  # pixels, in whole cells of either pattern: LibRaw treats the outer 5 to 8 crudely
SMALLEST = {BAYER: 24, X_TRANS: 516}  # LibRaw takes no side under 22, or under its tile of 512
ROOM = 0.15  # of the range, left on either side for the interpolation's overshoot
_TOP = 65535
_X_TRANS_GREENS = np.array([[1, 0, 1], [0, 1, 0], [1, 0, 1]], bool)


def kind(pattern: np.ndarray) -> str:
    green = pattern == 1
    if pattern.shape == (2, 2) and green.sum() == 2 and green[0, 0] == green[1, 1]:
        return BAYER
    shifts = (np.roll(_X_TRANS_GREENS, shift, (0, 1)) for shift in np.ndindex(3, 3))
    return X_TRANS if any(np.array_equal(green, np.tile(s, (2, 2))) for s in shifts) else OTHER


def tiled(cell: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A cell, repeated over so many rows and columns."""
    repeats = [-(-n // period) for n, period in zip(shape[:2], cell.shape, strict=True)]
    return np.tile(cell, repeats)[: shape[0], : shape[1]]


def _continued(size: int, period: int, least: int) -> np.ndarray:
    """The indices that extend an axis by repeating its outermost cells."""
    places = np.arange(-MARGIN, max(size + -size % period + MARGIN, least))
    beyond = size - period + (places - size) % period
    return np.where(places < 0, places % period, np.where(places < size, places, beyond))


def _by_libraw(mosaic: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """AHD for Bayer, and Markesteijn's method for X-Trans."""
    low, high = float(mosaic.min()), float(mosaic.max())
    span = (high - low) or 1.0
    step, zero = span * (1 + 2 * ROOM) / _TOP, low - ROOM * span
    counts = np.rint((mosaic - zero) / step).astype(np.uint16)
    sides = (_continued(n, len(pattern), SMALLEST[kind(pattern)]) for n in mosaic.shape)
    with libraw.opened(dng.encode(counts[np.ix_(*sides)], pattern)) as raw:
        rgb = libraw.linear(raw, output_color=libraw.rawpy().ColorSpace.raw, no_auto_scale=True)
    rgb = rgb[MARGIN:, MARGIN:][: mosaic.shape[0], : mosaic.shape[1]].astype(np.float32)
    rgb *= step
    rgb += zero
    rgb[rgb > high - step] = high  # so that what was saturated still is, after the rounding
    return rgb


def _by_differences(mosaic: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """For any pattern: green is interpolated, and then each other colour's difference from it."""
    colours = tiled(pattern, mosaic.shape)

    def filled(values: np.ndarray, colour: int) -> np.ndarray:
        known = (colours == colour).astype(np.float32)
        width = max(pattern.shape) / (6 if colour == 1 else 2)  # the best tried, on quad Bayer
        total, weight = (ndimage.gaussian_filter(v, width) for v in (values * known, known))
        return np.where(known, values, total / weight.clip(1e-30))

    green = filled(mosaic, 1)
    red, blue = (green + filled(mosaic - green, colour) for colour in (0, 2))
    return np.stack([red, green, blue], -1).clip(max=mosaic.max())


def demosaic(mosaic: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """From float32 (row, column), in which grey is equal in all colours, to (row, column, 3).
    Values under zero are kept, and none passes the mosaic's highest."""
    return (_by_differences if kind(pattern) == OTHER else _by_libraw)(mosaic, pattern)
