"""PSNR in a picture's own units, whatever its type, and at the best alignment."""

import itertools
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import icrestore
from icrestore.evaluation import decibels

Shift = tuple[float, float]

BULK_PERCENTILES = (1, 99)  # chosen to leave out lamps and the cores of bright stars
MAX_SHIFT = 6  # pixels; chosen to be nearly the radius of the largest blur in `damage`
_LOBES = 3  # of the Lanczos window that moves a picture by part of a pixel


def bulk_range(x: np.ndarray) -> tuple[float, float]:
    """The range of all but the few extreme values; the whole range if the rest are all equal."""
    low, high = np.percentile(x, BULK_PERCENTILES)
    return (float(low), float(high)) if high > low else (float(x.min()), float(x.max()))


def overlap(image: np.ndarray, clean: np.ndarray, shift: Shift) -> tuple[np.ndarray, np.ndarray]:
    """Moves `image` back by `shift`, and cuts both to the part that they then share."""
    image = np.asarray(image, float)
    for axis, distance in enumerate(shift):
        whole, size = round(distance), image.shape[axis]
        if distance != whole:
            taps = np.arange(-_LOBES, _LOBES + 1) - (distance - whole)
            weights = np.sinc(taps) * np.sinc(taps / _LOBES) * (abs(taps) < _LOBES)
            image = ndimage.correlate1d(image, weights / weights.sum(), axis, mode="nearest")
        before = (slice(None),) * axis
        image = image[(*before, slice(max(whole, 0), size + min(whole, 0)))]
        clean = clean[(*before, slice(max(-whole, 0), size + min(-whole, 0)))]
    return image, clean


def find_shift(image: np.ndarray, clean: np.ndarray, precision: float = 0.25) -> Shift:
    """How far down and to the right `image` lies from `clean`, by least squares."""
    image, clean = image.astype(float), clean.astype(float)

    def error(shift: Shift) -> tuple[float, float]:
        difference = np.subtract(*overlap(image, clean, shift))
        return float(np.mean(difference**2)), float(np.hypot(*shift))  # the nearer wins a tie

    whole = range(-MAX_SHIFT, MAX_SHIFT + 1)
    best: Shift = min(itertools.product(whole, whole), key=error)
    step = 0.5
    while step >= precision:
        rows, columns = ((centre - step, centre, centre + step) for centre in best)
        best, step = min(itertools.product(rows, columns), key=error), step / 2
    return best


def psnr(image: np.ndarray, clean: np.ndarray, shift: Shift = (0, 0)) -> float:
    """The peak is 255 for 8 bits, and otherwise the clean picture's range. Nothing is clipped."""
    peak = 255.0 if clean.dtype == np.uint8 else float(np.ptp(clean))
    image, clean = overlap(image, clean, shift)
    return decibels(np.mean(((image - clean) / peak) ** 2))


def bulk_psnr(image: np.ndarray, clean: np.ndarray, shift: Shift = (0, 0)) -> float:
    """Without the brightest values, and with the bulk range as peak, so a lamp hides no harm."""
    low, high = bulk_range(clean)
    image, clean = overlap(image, clean, shift)
    return decibels(np.mean(((image - clean)[clean <= high] / (high - low)) ** 2))


def restored_file(file: Path | bytes, **settings: Any) -> icrestore.Result:
    """From a file, or a JPEG's bytes, since its format and profile count."""
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(file, bytes):
            (path := Path(folder, "in.jpg")).write_bytes(file)
        else:
            path = file
        return icrestore.restore_file(path, output=Path(folder, "out.png"), **settings)
