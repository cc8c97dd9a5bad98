"""The --residual file: (measured - predicted) over the noise's standard deviation."""

import dataclasses
from pathlib import Path

import numpy as np

from icrestore.errors import SettingError
from icrestore.io import formats, registry, reports
from icrestore.io.picture import Picture
from icrestore.layout import Layout, quantise

WHITE = 4.0  # deviations, in a PNG. Gaussian noise passes ±4 at one pixel in 16,000
_FORMATS = ("tiff", "npy", "fits", "png")


def output_format(path: Path) -> str:
    format = registry.named(path) or ""
    if format not in _FORMATS:
        raise SettingError(f"--residual {path}: use .tif, .npy or .fits for floats, or .png")
    return format


def as_picture(residual: np.ndarray, axes: str, format: str) -> Picture:
    """Floats as they are; or, for a PNG, without alpha and with zero and gaps as mid-grey."""
    if format != "png":
        return Picture(residual.astype(np.float32), axes)
    if "S" in axes:
        residual = residual.take(range(Layout.of(residual, axes)[0].colours), axes.index("S"))
    shown = np.nan_to_num(residual.astype(np.float32)).clip(-WHITE, WHITE) / (2 * WHITE) + 0.5
    return Picture(quantise(shown * 255, np.dtype(np.uint8)), axes)


def check(path: Path, picture: Picture) -> None:
    """Fails before the work if the format cannot hold this picture's residual."""
    format, blank = output_format(path), np.zeros_like(formats.thumbnail(picture).pixels, "f4")
    formats.encode(as_picture(blank, picture.axes, format), format)


def write(path: Path, residual: np.ndarray, axes: str, frame: Picture | None = None) -> None:
    """As FITS, it is stored the same way up as a FITS `frame`, so that their arrays match."""
    picture = as_picture(residual, axes, output_format(path))
    if frame and frame.format == "fits":
        picture = dataclasses.replace(picture, format="fits", bottom_up=frame.bottom_up)
    formats.write(path, dataclasses.replace(picture, record=reports.mark("residual")))
