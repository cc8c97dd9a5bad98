"""The extreme eigenvalues of a gradient-step denoiser's Hessian, which decide its L."""

from collections.abc import Callable

import torch
from torch import Tensor

from icrestore.engine.data_step import dot

NUDGE = 0.3  # a finite difference's length, in sigmas: far above rounding, and under any curvature


def unit(v: Tensor) -> Tensor:
    return v * dot(v, v).clamp_min(1e-30).rsqrt()


def extremes(
    denoise: Callable[[Tensor], Tensor], x: Tensor, sigma: float, start: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """The least and greatest eigenvalue of the Jacobian of Id - D at each picture of x, shaped
    (2, batch), and their unit eigenvectors, shaped (2, *x.shape).

    Lanczos' method on finite differences, from the direction `start`. The true values lie further
    out. Flat regions put thousands of eigenvalues just under the greatest, among which power
    iteration would take hundreds of steps to find it.
    """
    length, clean = NUDGE * sigma, denoise(x)
    basis, images = [unit(start)], []
    for _ in range(steps):
        images.append(basis[-1] - (denoise(x + length * basis[-1]) - clean) / length)
        following = images[-1]
        for earlier in reversed(basis):
            following = following - dot(following, earlier) * earlier
        basis.append(unit(following))
    vectors, mapped = (torch.stack(part[:steps], 1).flatten(2) for part in (basis, images))
    small = (vectors @ mapped.mT).cpu().double()
    values, mixes = torch.linalg.eigh(small + small.mT)
    ends = mixes[..., [0, -1]].mT.to(x) @ vectors
    return values[:, [0, -1]].T.to(x) / 2, ends.transpose(0, 1).reshape(2, *x.shape)
