"""Chooses the Gaussian or the disk that a picture is blurred by."""

import math
from collections.abc import Sequence

import numpy as np
import scipy
import torch
from torch import Tensor

from icrestore.psf import shapes
from icrestore.psf.sparse import width, widths

USUAL_WIDTHS, USUAL_RADII = (0.7, 1.0, 1.3, 1.6, 2.0), (2, 2.5, 3, 3.5, 4, 4.5, 5, 5.5, 6)
ALIKE = 0.85  # a normalised cross-correlation
TIE = 0.005  # of the log odds. The narrower wins a tie, since a scene's own softness adds width
# Chosen on simulated defocus of training photographs, half of them with soft backgrounds.
TELLING, TEMPERING = 20, 4  # log odds: the range of a tile that counts, and how far they overstate
NARROWER = 0.88  # the sharper tiles decide if their kernel is under this share of the rest's width


def candidates(kernel: Tensor) -> list[Tensor]:
    """A few usual Gaussians and disks, and any of about this kernel's size that it resembles."""
    size, k = width(kernel), kernel.numpy()
    ratios = (0.8, 0.87, 0.94, 1, 1.07, 1.15)
    shaped = [shapes.gaussian(size * r) for r in ratios]
    shaped += [shapes.disk(2 * size * r) for r in ratios]
    least = ALIKE * np.linalg.norm(k)
    alike = (s for s in shaped if scipy.signal.fftconvolve(k, s).max() > least * np.linalg.norm(s))
    usual = *map(shapes.gaussian, USUAL_WIDTHS), *map(shapes.disk, USUAL_RADII)
    return [torch.from_numpy(s).float() for s in (*alike, *usual)]


def is_bell(kernel: Tensor) -> bool:
    """Whether it is as peaked as a Gaussian. A disk of the same width has half the height."""
    return float(kernel.max()) * 2 * math.pi * math.prod(widths(kernel)) > 0.75


def _likeliest(sizes: Tensor, odds: Tensor) -> int:
    totals = odds.sum(1)
    tied = totals >= totals.max() - TIE * totals.max().abs()
    return int(sizes.where(tied, torch.inf).argmin())


def chosen(kernels: Sequence[Tensor], odds: Tensor) -> int:
    """Which of them, from each one's row of log odds, with a column for each tile.

    What is out of focus is softer than the subject. A kernel that fits both would make the subject
    ring, so where the tiles disagree, the sharper half decides.
    """
    sizes = torch.tensor([*map(width, kernels)])
    overall, telling = _likeliest(sizes, odds), odds[:, odds.amax(0) - odds.amin(0) > TELLING]
    if not telling.numel():
        return overall
    each = sizes @ (telling / TEMPERING).softmax(0)
    sharper = _likeliest(sizes, telling[:, each <= each.median()])
    return sharper if sizes[sharper] < NARROWER * sizes[overall] else overall
