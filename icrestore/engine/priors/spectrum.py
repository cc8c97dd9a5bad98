"""The extreme eigenvalues of a gradient-step denoiser's Hessian, which decide its L."""

from collections.abc import Callable

import torch
from torch import Tensor

from icrestore.engine.data_step import dot

NUDGE = 0.08  # sigmas: far above rounding, and too little to meet the Hessian's own variation


def unit(v: Tensor) -> Tensor:
    return v * dot(v, v).clamp_min(1e-30).rsqrt()


def nudge(v: Tensor, sigma: float) -> Tensor:
    """The multiple of each picture of v that makes a good finite difference."""
    peak = v.abs().amax(tuple(range(1, v.ndim)), keepdim=True)
    return NUDGE * sigma / peak.clamp_min(1e-9)


def extremes(
    denoise: Callable[[Tensor], Tensor], x: Tensor, sigma: float, start: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """The least and greatest eigenvalue of the Jacobian of Id - D at each picture of x, shaped
    (2, batch), and their unit eigenvectors, shaped (2, *x.shape).

    Lanczos' method on finite differences, from the direction `start`. The true values lie further
    out. Flat regions put thousands of eigenvalues just under the greatest, among which power
    iteration would take hundreds of steps to find it.
    """
    clean, basis, images = denoise(x), [unit(start)], []
    for _ in range(steps):
        length = nudge(basis[-1], sigma)
        images.append(basis[-1] - (denoise(x + length * basis[-1]) - clean) / length)
        following = images[-1]
        for earlier in basis * 2:  # what one pass leaves may be all rounding error
            following = following - dot(following, earlier) * earlier
        basis.append(unit(following))
    vectors, mapped = (torch.stack(part[:steps], 1).flatten(2) for part in (basis, images))
    small = (vectors @ mapped.mT).cpu().double()
    values, mixes = torch.linalg.eigh(small + small.mT)
    ends = mixes[..., [0, -1]].mT.to(x) @ vectors
    return values[:, [0, -1]].T.to(x) / 2, ends.transpose(0, 1).reshape(2, *x.shape)
