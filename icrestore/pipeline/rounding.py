"""Turns a solution into the picture's own type without changing its flux."""

import numpy as np

from icrestore.layout import quantise
from icrestore.pipeline.normalisation import Normalisation

DRIFT = 0.005  # the share of the flux that plain rounding may change
DITHERED = "the counts are low, so they were dithered to keep the flux; floats are not"
# Under FEWEST counts on average, dithering puts back much of the noise that was removed,
# and any other rounding moves light from the background to the objects.
FEWEST = 1.0
FLOAT_FORMATS = ("tiff", "fits", "npy", "zarr")
AS_FLOATS = "the counts are too few for integers to hold the result, so it is written as floats"
TOO_BRIGHT = "its sharpened peaks pass the top of its type, so it is written as floats"
CLIPPED = (
    "its sharpened peaks pass the top of {type}, which cut off {lost:.1%} of the light: write a "
    ".tif or .fits, or give the picture as floats"
)
NEGLIGIBLE = 0.001  # a share of the flux that may be clipped without a word
_BAND = 256  # rows converted at a time


def needs_floats(planes: np.ndarray) -> bool:
    return planes.dtype.kind in "iu" and planes.min() >= 0 and bool(planes.mean() < FEWEST)


def bounds(dtype: np.dtype) -> tuple[float, float]:
    return (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)


def overflow(solution: np.ndarray, units: Normalisation, dtype: np.dtype) -> float:
    """The share of the light that is too bright for the type."""
    if dtype.kind == "f":
        return 0.0
    top = float(units.to_working(np.array(np.iinfo(dtype).max)))
    if not (lost := float((solution[solution > top] - top).sum())):
        return 0.0
    ground = np.median(solution[:, ::4])
    return lost / max(float((solution[solution > ground] - ground).sum()), 1e-30)


def _thresholds(top: int, rows: int, columns: int) -> np.ndarray:
    """Evenly spread over -1/2 to 1/2 in any small window: Roberts' R2 sequence."""
    down, across = np.ogrid[top : top + rows, :columns]
    return (0.5698402910 * down + 0.7548776662 * across) % 1 - 0.5


def store(
    solution: np.ndarray, units: Normalisation, limits: tuple[float, float], out: np.ndarray
) -> bool:
    """Writes (channel, row, column) working values to `out`. True if they had to be dithered.

    A smooth background of 0.3 counts would round to nothing.
    """
    for dither in (False, True):
        flux = drift = 0.0
        for top in range(0, out.shape[1], _BAND):
            band = units.to_counts(solution[:, top : top + _BAND]).clip(*limits)
            nudged = band + _thresholds(top, *band.shape[1:]) if dither else band
            rounded = out[:, top : top + _BAND] = quantise(nudged, out.dtype)
            flux += np.abs(band - units.offset * units.full_scale).sum()
            drift += (rounded - band).sum()
        if out.dtype.kind == "f" or abs(drift) <= max(DRIFT * flux, 1):
            break
    return dither
