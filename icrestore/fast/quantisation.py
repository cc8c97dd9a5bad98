"""Holds a JPEG's restoration to what its file records.

Rounding moved each cosine coefficient of a block by under half a step. Where there was no noise, a
larger change takes away the scene, as when fine stripes are taken for ringing.
"""

import numpy as np
from scipy import fft

LUMA = np.array([0.299, 0.587, 0.114], np.float32)
STEPS = 0.25  # the bound, which does better than a half on held-out photographs


def excess(change: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The plane by which a (channel, row, column) change in luma passes its bounds.

    `steps` is the 8x8 table, in the change's units.
    """
    luma = np.tensordot(LUMA, change, 1) if len(change) == 3 else change[0]
    rows, columns = luma.shape
    padded = np.pad(luma, ((0, -rows % 8), (0, -columns % 8)), "edge")
    coefficients = fft.dctn(padded.reshape(len(padded) // 8, 8, -1, 8), axes=(1, 3), norm="ortho")
    bounds = (STEPS * steps).astype(np.float32)[:, None]
    beyond = coefficients - coefficients.clip(-bounds, bounds)
    return fft.idctn(beyond, axes=(1, 3), norm="ortho").reshape(padded.shape)[:rows, :columns]
