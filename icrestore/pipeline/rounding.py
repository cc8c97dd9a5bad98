"""Turns a solution into the picture's own type without changing its flux."""

import numpy as np

from icrestore.layout import quantise
from icrestore.pipeline.normalisation import Normalisation

DRIFT = 0.005  # the share of the flux that plain rounding may change
DITHERED = "the counts are low, so they were dithered to keep the flux; floats are not"
# Under FEWEST counts on average, dithering puts back much of the noise that was removed,
# and any other rounding moves light from the background to the objects.
FEWEST = 1.0
FLOAT_FORMATS = ("tiff", "fits", "npy")
AS_FLOATS = "the counts are too few for integers to hold the result, so it is written as floats"
_BAND = 256  # rows converted at a time


def needs_floats(planes: np.ndarray) -> bool:
    return planes.dtype.kind in "iu" and planes.min() >= 0 and bool(planes.mean() < FEWEST)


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
