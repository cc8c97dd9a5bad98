"""Holds a JPEG's restoration to what its file records.

Rounding moved each cosine coefficient of a block by under half a step, and noise by a few of its
deviations. A larger change takes away the scene, as when fine stripes are taken for ringing.
"""

import numpy as np
from scipy import fft

LUMA = np.array([0.299, 0.587, 0.114], np.float32)
# The bound is this share of a step, which does better than a half on held-out photographs, plus so
# many deviations of the noise.
STEPS, DEVIATIONS = 0.25, 3


def excess(change: np.ndarray, steps: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """The plane by which a (channel, row, column) change in luma passes its bounds.

    `steps` and `deviations` are 8x8, for each coefficient, in the change's units.
    """
    luma = np.tensordot(LUMA, change, 1) if len(change) == 3 else change[0]
    rows, columns = luma.shape
    padded = np.pad(luma, ((0, -rows % 8), (0, -columns % 8)), "edge")
    coefficients = fft.dctn(padded.reshape(len(padded) // 8, 8, -1, 8), axes=(1, 3), norm="ortho")
    bounds = (STEPS * steps + DEVIATIONS * deviations).astype(np.float32)[:, None]
    beyond = coefficients - coefficients.clip(-bounds, bounds)
    return fft.idctn(beyond, axes=(1, 3), norm="ortho").reshape(padded.shape)[:rows, :columns]
