"""The paper's test pictures and its printed figures."""

import csv
import functools
from pathlib import Path

import numpy as np

from icrestore.errors import IcrestoreError
from icrestore.io import formats, store
from icrestore.psf import kernels

_HERE = Path(__file__).parent
_DATASETS = kernels.LEVIN_URL.removesuffix("kernels/Levin09.mat") + "datasets/"
_SHA256 = {line[66:]: line[:64] for line in (_HERE / "pictures.sha256").read_text().splitlines()}
CBSD10 = tuple(name for name in _SHA256 if name.startswith("CBSD10/"))
SET3C = tuple(name for name in _SHA256 if name.startswith("set3c/"))
KERNELS = (*(f"levin{n}" for n in range(1, 9)), "uniform9", "gaussian25")


def picture(name: str, crop: int | None = None) -> np.ndarray:
    """As floats from 0 to 1; with `crop`, the square of that side in the middle."""
    pixels = formats.read(store.fetch(name, _DATASETS + name, _SHA256[name])).pixels
    if crop:
        top, left = ((n - crop) // 2 for n in pixels.shape[:2])
        pixels = pixels[top : top + crop, left : left + crop]
    return pixels.astype(np.float32) / 255


def folder(name: str) -> Path:
    """A folder under ICRESTORE_DATA. It is not downloaded."""
    if (root := store.data_folder()) is None or not (root / name).is_dir():
        raise IcrestoreError(f"this needs {name} under ICRESTORE_DATA: see docs/results.md")
    return root / name


def real(name: str) -> Path:
    """A folder of real captures."""
    return folder(f"real/{name}")


@functools.cache
def printed() -> dict[tuple[str, str, str], float]:
    """By table, row and column."""
    lines = (_HERE / "printed.csv").read_text("utf-8").splitlines()
    rows = csv.DictReader(line for line in lines if not line.startswith("#"))
    return {(row["table"], row["row"], row["column"]): float(row["value"]) for row in rows}
