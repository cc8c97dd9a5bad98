"""Writes kernels for `--save-kernel`, so that `--kernel` reads them as they were."""

from pathlib import Path

import numpy as np

from icrestore.errors import SettingError
from icrestore.io import formats, table
from icrestore.io.optics import Spacing
from icrestore.io.picture import Picture
from icrestore.io.pixel_size import LENGTH, PixelSize
from icrestore.psf import resampling, varying
from icrestore.psf.kernels import TEXT_SUFFIXES, channels_of


def save(path: Path, kernel: np.ndarray) -> None:
    """One kernel, or one for each channel as (channel, row, column)."""
    if kernel.ndim == 3:
        formats.write(path, _with_channels(path, (kernel / kernel.max()).astype(np.float32)))
    elif path.suffix.lower() in TEXT_SUFFIXES:
        table.write_csv(path, kernel.tolist())
    else:
        formats.write(path, Picture((kernel / kernel.max()).astype(np.float32), "YX"))


def save_grid(path: Path, kernels: np.ndarray) -> None:
    """An NPY file holds the grid itself. Any other gets a picture of it."""
    if path.suffix.lower() == ".npy":
        formats.write(path, Picture(kernels.astype(np.float32), "QQYX"))
    else:
        save(path, varying.shown(kernels))


def check_holds_volumes(path: Path) -> None:
    if formats.SUFFIXES.get(path.suffix.lower()) not in ("tiff", "npy", "fits"):
        raise SettingError(f"--save-kernel {path} cannot hold a 3-D kernel: use .tif")


def save_volumes(path: Path, kernels: np.ndarray, size: PixelSize | None) -> None:
    """(channel, depth, row, column). A TIFF is OME, with the voxel size if there is one."""
    check_holds_volumes(path)
    values = (kernels / kernels.max()).astype(np.float32)
    if formats.SUFFIXES[path.suffix.lower()] != "tiff":
        # Without names, the axes are told by their lengths. Zeros around a kernel change nothing.
        least = (len(values) + 1, 2, 5)
        grown = [
            n + 2 * max(-((n - m) // 2), 0) for n, m in zip(values.shape[1:], least, strict=True)
        ]
        values = np.stack([resampling.padded(own, grown) for own in values])
    known = size and size.unit == LENGTH and Spacing(size.deep, size.down, size.across)
    pixels, axes = (values, "CZYX") if len(values) > 1 else (values[0], "ZYX")
    formats.write(path, Picture(pixels, axes, spacing=known or None))


def _with_channels(path: Path, kernels: np.ndarray) -> Picture:
    format, last = formats.SUFFIXES.get(path.suffix.lower()), np.moveaxis(kernels, 0, 2)
    if format == "tiff":
        return Picture(kernels, "CYX")
    if format == "npy" and 1 < len(kernels) == len(channels_of(last)):
        return Picture(last, "YXS")
    raise SettingError(f"{path.name} cannot hold these {len(kernels)} channels' kernels: use .tif")
