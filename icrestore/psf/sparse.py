"""The two halves of blind deconvolution under a sparse-gradient prior.

After Cho and Lee (2009), and Anger, Facciolo and Delbracio (2019): keep only the strong edges of a
sharpened picture, and find the kernel that blurs those into the input.
Pictures here are single (row, column) planes on the CPU, which span about 0 to 1.
"""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor
from torch.fft import irfft2, rfft2

from icrestore.engine.operators import laplacian, otf
from icrestore.engine.operators.fourier import fast_size

FIT_STEPS, HARDEST = 40, 100  # and the last weight of the half-quadratic splitting
SECTORS = 8  # of the edges' directions
PATH_AREA = 6  # pixels for each of the window's side: a path twice as long, and three wide
SPECK = 0.02  # a part of a kernel that is apart from the rest, and holds less, is noise


class Paper(NamedTuple):
    """The prior for print (Pan, Hu, Su and Yang, 2014): most of a page has one value, and ink lies
    to one side of it."""

    level: float
    side: float  # of the ink: -1 if it is darker
    weight: float  # against the gradients'
    penalty: float  # on each inked pixel, against an edge pixel's


def gradients(x: Tensor) -> Tensor:
    return torch.stack([x.roll(-1, -2) - x, x.roll(-1, -1) - x])


def _periodic(y: Tensor, margin: int) -> Tensor:
    """Extends the bottom and the right with a fade to the opposite edge."""
    for _ in range(2):
        extra = fast_size(len(y) + margin) - len(y)
        ramp = torch.linspace(0, 1, extra + 2)[1:-1, None]
        y = torch.cat([y, torch.lerp(y[-1:], y[:1], ramp)]).T
    return y.contiguous()


def _cartoon(y: Tensor, kernel: Tensor, penalty: float, paper: Paper | None) -> Tensor:
    x = _periodic(y, len(kernel))
    blur, rough = otf(kernel, x.shape), 4 * laplacian(x)
    power = blur.abs() ** 2
    x = irfft2(rfft2(x) * (power / (power + 0.01 * rough + 1e-5)), s=x.shape)
    x[: y.shape[0], : y.shape[1]] = y  # with a margin that the blur could have made
    data, weight = blur.conj() * rfft2(x), 2 * penalty
    stiffness = rough + (paper.weight if paper else 0)
    while weight < HARDEST:
        g = gradients(x)
        g = g * (g[0] ** 2 + g[1] ** 2 > penalty / weight)
        pull = g[0].roll(1, 0) - g[0] + g[1].roll(1, 1) - g[1]
        if paper:
            ink, least = x - paper.level, penalty * paper.penalty / (weight * paper.weight)
            pull += paper.weight * (paper.level + ink * (paper.side * ink > least**0.5))
        inverse = (power + weight * stiffness).reciprocal()
        x = irfft2((data + weight * rfft2(pull)) * inverse, s=x.shape)
        weight *= 2.5
    return x


def cartoon(y: Tensor, kernel: Tensor, penalty: float, paper: Paper | None = None) -> Tensor:
    """The scene, by deconvolution with an L0 penalty on gradients (Xu et al., 2011)."""
    return _cartoon(y, kernel, penalty, paper)[: y.shape[0], : y.shape[1]]


def cost(y: Tensor, usable: Tensor, kernel: Tensor, penalty: float) -> float:
    """What `cartoon` minimises, for each usable pixel. The true kernel needs the fewest edges."""
    x = _cartoon(y, kernel, penalty, None)
    frame = np.s_[: y.shape[0], : y.shape[1]]
    misfit = irfft2(rfft2(x) * otf(kernel, x.shape), s=x.shape)[frame] - y
    each = misfit**2 + penalty * (gradients(x).square().sum(0) > penalty / 20)[frame]
    rim = len(kernel) // 4 + 1
    return float((each * usable)[rim:-rim, rim:-rim].mean())


def balance(edges: Tensor) -> Tensor:
    """Weights that keep the edges of one direction from outvoting the rest."""
    sector = ((torch.atan2(edges[0], edges[1]) / torch.pi * SECTORS).round() % SECTORS).long()
    energy = torch.bincount(sector.flatten(), edges.square().sum(0).flatten(), SECTORS)
    return (energy.median() / (energy + 1e-12)).clamp_max(1)[sector]


def reach(kernel: Tensor) -> int:
    """How far its weights lie from its middle."""
    return int(((kernel > 0).nonzero() - len(kernel) // 2).abs().max())


def widths(kernel: Tensor) -> tuple[float, float]:
    """The standard deviations along the kernel's shortest axis and its longest."""
    places = np.indices(kernel.shape).reshape(2, -1)
    covariance = np.cov(places, aweights=kernel.flatten().numpy(), bias=True)
    short, long = np.linalg.eigvalsh(covariance).clip(0) ** 0.5
    return float(short), float(long)


def width(kernel: Tensor) -> float:
    return widths(kernel)[1]


def fit_kernel(edges: Tensor, y: Tensor, weights: Tensor, kernel: Tensor, ridge: float) -> Tensor:
    """The non-negative kernel that best blurs the gradients `edges` into y's.

    The normal equations need only correlations up to twice the kernel's size, so the projected
    gradient steps run on that small grid. The ridge is relative to the edges' energy, and stands
    for the detail that they lack.
    """
    side, r, rim, (h, w) = len(kernel), len(kernel) // 2, reach(kernel) + 1, y.shape
    weights = F.pad(weights[rim : -rim - 1, rim : -rim - 1], (rim, rim + 1, rim, rim + 1))
    shape, small = [fast_size(n + r) for n in y.shape], fast_size(2 * side)
    misfit = gradients(y) - irfft2(rfft2(edges, shape) * otf(kernel, shape), s=shape)[:, :h, :w]
    misfit[0, -1], misfit[1, :, -1] = 0, 0

    def lags(spectrum: Tensor, radius: int) -> Tensor:
        index = torch.arange(-radius, radius + 1)
        return irfft2(spectrum.sum(0), s=shape)[index[:, None] % shape[0], index % shape[1]]

    normal = otf(lags(rfft2(edges * weights.sqrt(), shape).abs() ** 2, 2 * r), (small, small)).real
    energy = float((edges.square() * weights).sum()) + 1e-12

    def apply(k: Tensor) -> Tensor:
        return irfft2(rfft2(k, (small, small)) * normal, s=(small, small))[:side, :side]

    target = apply(kernel) + lags(rfft2(edges * weights, shape).conj() * rfft2(misfit, shape), r)
    normal = normal + ridge * energy
    step, ahead = 1 / float(normal.max()), kernel
    for count in range(FIT_STEPS):
        latest = (ahead - step * (apply(ahead) - target)).clamp_min(0)
        kernel, ahead = latest, latest + count / (count + 3) * (latest - kernel)
    return kernel


def point(side: int) -> Tensor:
    return F.pad(torch.ones(1, 1), (side // 2,) * 4)


def tidy(kernel: Tensor, floor: float, is_path: bool = False) -> Tensor:
    """Drops faint values and stray specks, and leaves the rest room to grow on each side.

    `floor` is relative to a typical weight and not to the largest, since a hand that rests makes
    one spot far brighter than its path. If it `is_path`, it keeps only as many pixels as one has.
    """
    k = kernel.numpy()
    if not k.max() > 0:
        return point(len(k))
    least = floor * np.quantile(k, 0.5, weights=k, method="inverted_cdf")
    smooth = ndimage.gaussian_filter(k, 0.7)
    if is_path:
        least = max(least, np.quantile(smooth, max(1 - PATH_AREA / len(k), 0)) / 1.5)
    labels, count = ndimage.label(smooth > 1.5 * least, np.ones((3, 3)))
    k = k * (k > least / 4) * (labels > 0)
    mass = ndimage.sum_labels(k, labels, range(count + 1))
    k = k * (mass[labels] >= min(SPECK * k.sum(), mass.max()))
    places = np.argwhere(k)
    middle = (places.min(0) + places.max(0)) / 4 + np.divide(ndimage.center_of_mass(k), 2)
    k = ndimage.shift(k, np.round(len(k) // 2 - middle), order=0)
    return torch.from_numpy(k / k.sum())


def centred(kernel: Tensor, margin: int = 0) -> Tensor:
    """On its centre of mass, so that it moves no picture, and cut to its reach and a margin."""
    k = np.pad(kernel.numpy(), len(kernel) // 2)
    k = ndimage.shift(k, np.round(len(k) // 2 - np.array(ndimage.center_of_mass(k))), order=0)
    moved = torch.from_numpy(k)
    return F.pad(moved, (reach(moved) + margin - len(k) // 2,) * 4)
