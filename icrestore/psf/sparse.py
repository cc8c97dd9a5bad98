"""Blind deconvolution by coarse-to-fine alternation under a sparse-gradient prior.

After Cho and Lee (2009), and Anger, Facciolo and Delbracio (2019): keep only the strong edges of a
sharpened picture, find the kernel that blurs those into the input, and repeat on a finer grid.
Pictures here are single (row, column) planes on the CPU.
"""

import math

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor
from torch.fft import irfft2, rfft2

from icrestore.engine.operators import laplacian, otf
from icrestore.engine.padding import fast_size

SIDE = 37  # of the largest kernel
ROUNDS = 5  # of alternation on each grid
FIRST_PENALTY, LAST_PENALTY, EASING = 2e-2, 1.5e-3, 1.08  # on each edge pixel
FIT_STEPS = 40
RIDGE, FLOOR = 0.1, 0.04


def gradients(x: Tensor) -> Tensor:
    return torch.stack([x.roll(-1, -2) - x, x.roll(-1, -1) - x])


def _periodic(y: Tensor, margin: int) -> Tensor:
    """Extends the bottom and the right with a fade to the opposite edge."""
    for _ in range(2):
        extra = fast_size(len(y) + margin) - len(y)
        ramp = torch.linspace(0, 1, extra + 2)[1:-1, None]
        y = torch.cat([y, torch.lerp(y[-1:], y[:1], ramp)]).T
    return y.contiguous()


def sharp_edges(y: Tensor, kernel: Tensor, penalty: float) -> Tensor:
    """A cartoon of the scene: deconvolution with an L0 penalty on gradients (Xu et al., 2011)."""
    x = _periodic(y, len(kernel))
    blur = otf(kernel, (x.shape[0], x.shape[1]))
    power, data, rough = blur.abs() ** 2, blur.conj() * rfft2(x), 4 * laplacian(x)
    weight = 2 * penalty
    while weight < 300:
        g = gradients(x)
        g = g * (g[0] ** 2 + g[1] ** 2 > penalty / weight)
        pull = g[0].roll(1, 0) - g[0] + g[1].roll(1, 1) - g[1]
        x = irfft2((data + weight * rfft2(pull)) * (power + weight * rough).reciprocal(), s=x.shape)
        weight *= 2.5
    return x[: y.shape[0], : y.shape[1]]


def fit_kernel(edges: Tensor, y: Tensor, kernel: Tensor, ridge: float) -> Tensor:
    """The non-negative kernel that best blurs the gradients `edges` into y's.

    The normal equations need only correlations up to twice the kernel's size, so the projected
    gradient steps run on that small grid. The ridge is relative to the edges' energy, and stands
    for the detail that they lack.
    """
    side, r = len(kernel), len(kernel) // 2
    inside = F.pad(torch.ones(y.shape[0] - 2 * r - 1, y.shape[1] - 2 * r - 1), (r, r + 1, r, r + 1))
    shape, small = [fast_size(n) for n in y.shape], fast_size(2 * side)
    sharp = rfft2(edges * inside, shape)
    now = irfft2(rfft2(edges, shape) * otf(kernel, (shape[0], shape[1])), s=shape)
    misfit = gradients(y) - now[:, : y.shape[0], : y.shape[1]]
    misfit[0, -1], misfit[1, :, -1] = 0, 0

    def lags(spectrum: Tensor, radius: int) -> Tensor:
        index = torch.arange(-radius, radius + 1)
        return irfft2(spectrum.sum(0), s=shape)[index[:, None] % shape[0], index % shape[1]]

    normal = otf(lags(sharp.abs() ** 2, 2 * r), (small, small)).real
    energy = float((edges * inside).square().sum()) + 1e-12

    def apply(k: Tensor) -> Tensor:
        return irfft2(rfft2(k, (small, small)) * normal, s=(small, small))[:side, :side]

    target = apply(kernel) + lags(sharp.conj() * rfft2(misfit, shape), r)
    normal = normal + ridge * energy
    step, ahead = 1 / float(normal.max()), kernel
    for count in range(FIT_STEPS):
        latest = (ahead - step * (apply(ahead) - target)).clamp_min(0)
        kernel, ahead = latest, latest + count / (count + 3) * (latest - kernel)
    return kernel


def tidy(kernel: Tensor, floor: float) -> Tensor:
    """Drops faint values and stray specks, and moves the centre of mass to the middle."""
    k = kernel.numpy()
    if not k.max() > 0:
        return F.pad(torch.ones(1, 1), (len(k) // 2,) * 4)
    k = k * (k > floor * k.max())
    labels, count = ndimage.label(k > 0, np.ones((3, 3)))
    mass = ndimage.sum_labels(k, labels, range(count + 1))
    k = k * (mass[labels] >= min(0.04 * k.sum(), mass.max()))
    k = ndimage.shift(k, np.round(len(k) // 2 - np.array(ndimage.center_of_mass(k))), order=0)
    return torch.from_numpy(k / k.sum())


def _resized(y: Tensor, ratio: float) -> Tensor:
    size = [round(n * ratio) for n in y.shape]
    return F.interpolate(y[None, None], size, mode="bicubic", antialias=True)[0, 0]


def _grown(kernel: Tensor, side: int, ratio: float) -> Tensor:
    axis = (np.arange(side) - side // 2) / ratio + len(kernel) // 2
    grid = np.meshgrid(axis, axis, indexing="ij")
    k = ndimage.map_coordinates(kernel.numpy(), grid, order=1, mode="grid-constant")
    return torch.from_numpy(k / k.sum())


def coarse_to_fine(y: Tensor, side: int) -> Tensor:
    """A kernel of that side, for a picture that has been denoised and spans about 0 to 1."""
    levels = max(math.ceil(2 * math.log2(side / 5)), 0)
    kernel, penalty = torch.ones(1, 1), FIRST_PENALTY
    for level in range(levels, -1, -1):
        ratio = 2 ** (-level / 2)
        small, size = _resized(y, ratio), math.ceil(side * ratio) | 1
        kernel = _grown(kernel, size, 2**0.5 if level < levels else 1)
        for _ in range(ROUNDS):
            edges = gradients(sharp_edges(small, kernel, penalty))
            kernel = tidy(fit_kernel(edges, small, kernel, RIDGE), FLOOR)
            penalty = max(penalty / EASING, LAST_PENALTY)
    return kernel
