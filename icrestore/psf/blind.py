"""Estimates a blur kernel from one picture, or says that the evidence for one is weak."""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import numpy as np
import torch
from scipy.signal import fftconvolve
from torch import Tensor

from icrestore.engine import padding
from icrestore.engine.noise import Gaussian
from icrestore.engine.noise.correlation import NoiseCorrelation
from icrestore.engine.problem import Problem
from icrestore.engine.solvers.solve import fast
from icrestore.engine.solvers.unrolled import UnrolledNet
from icrestore.psf import evidence, shapes, sparse

SMALLEST = 64  # pixels a side; a smaller picture says too little
NARROWEST = 1.25  # a kernel with a smaller standard deviation may be just the scene's own softness
IDLE = 0.005  # of a picture's range: about one grey level, and so no visible change
USUAL_WIDTHS, USUAL_RADII = (1.0, 1.3, 1.6, 2.0), (2, 2.5, 3, 3.5, 4, 4.5, 5, 5.5, 6)
USUAL_LENGTHS, SEARCH_SIDE = (6, 9, 13, 19), 192  # of a straight smear, and of where it is sought
# The tiles' mean log odds must pass LEAST_ODDS, and hardly any be plainly sharp.
LEAST_ODDS, SHARPEST_TILE = 9, -6.5


@dataclasses.dataclass(frozen=True)
class Finding:
    kernel: Tensor
    odds: Tensor  # one for each tile: see evidence.log_odds
    is_lens: bool = False  # a Gaussian or a disk

    def is_convincing(self, narrowest: float = NARROWEST) -> bool:
        """The tiles favour the blur on the whole, and hardly any is plainly sharp."""
        if not len(self.odds) or width(self.kernel) < narrowest:
            return False
        against = float(self.odds.quantile(0.03)) + 0.1 * float(self.odds.median())
        return float(self.odds.mean()) > LEAST_ODDS and against > SHARPEST_TILE

    def trimmed(self) -> np.ndarray:
        k, centre = self.kernel.double().numpy(), len(self.kernel) // 2
        down, across = np.abs(np.argwhere(k > 0) - centre).max(0)
        k = k[centre - down : centre + down + 1, centre - across : centre + across + 1]
        return k / k.sum()


def width(kernel: Tensor) -> float:
    """The standard deviation along the kernel's longest axis."""
    places = np.indices(kernel.shape).reshape(2, -1)
    covariance = np.cov(places, aweights=kernel.flatten().numpy(), bias=True)
    return float(np.linalg.eigvalsh(covariance)[-1] ** 0.5)


def _first_guess(clean: Tensor) -> Tensor:
    """With few edges to go by, a kernel swells into a copy of the scene's own shapes. So one that
    is wide for the picture is sought again in a smaller window, and failing that is given up."""
    side = min(clean.shape)
    for window, widest in ((side // 4, side / 22), (side // 8, side / 30)):
        kernel = sparse.coarse_to_fine(clean, min(sparse.SIDE, window | 1))
        if width(kernel) < widest:
            return kernel
    return torch.nn.functional.pad(torch.ones(1, 1), (1,) * 4)


def _refine(net: UnrolledNet, y: Tensor, clean: Tensor, kernel: Tensor, sigma: float) -> Tensor:
    """The sparse prior leaves a kernel too thick, and the restorer too thin, so they alternate."""
    device, noise = next(net.parameters()).device, Gaussian(max(5, 255 * sigma))

    def by_restorer(k: Tensor) -> Tensor:
        problem, frame = padding.pad(y[None, None].to(device), k, noise, float(y.mean()))
        edges = sparse.gradients(fast(net, problem, 2)[frame][0, 0].cpu())
        return sparse.fit_kernel(edges, y, k, 0.02)

    kernel = sparse.tidy(by_restorer(kernel), 0.03)
    for _ in range(2):
        edges = sparse.gradients(sparse.sharp_edges(clean, kernel, 6e-4))
        kernel = sparse.tidy(sparse.fit_kernel(edges, clean, kernel, 0.03), 0.04)
    return sparse.tidy(kernel.lerp(by_restorer(kernel), 0.6), 0.03)


def _lens_blurs(kernel: Tensor) -> list[Tensor]:
    """A few usual Gaussians and disks, and any of about this kernel's size that it resembles."""
    size, k = width(kernel), kernel.numpy()
    ratios = (0.8, 0.87, 0.94, 1, 1.07, 1.15)
    shaped = [shapes.gaussian(size * r) for r in ratios]
    shaped += [shapes.disk(2 * size * r) for r in ratios]
    least = 0.85 * np.linalg.norm(k)  # of the normalised cross-correlation
    alike = (s for s in shaped if fftconvolve(k, s).max() > least * np.linalg.norm(s))
    usual = *map(shapes.gaussian, USUAL_WIDTHS), *map(shapes.disk, USUAL_RADII)
    return [torch.from_numpy(s).float() for s in (*alike, *usual)]


def _straight_smear(score: Callable[[Tensor], float]) -> Tensor:
    """The best by a coarse search, and then ever finer ones. The free kernel finds only a part of
    a smear where the scene has few edges, but the zeros in its spectrum still show."""

    def smear(shape: tuple[float, float]) -> Tensor:
        return torch.from_numpy(shapes.motion(*shape)).float()

    rated = functools.cache(lambda shape: score(smear(shape)))
    best: tuple[float, float] = max(itertools.product(USUAL_LENGTHS, range(0, 180, 12)), key=rated)
    for step in (4, 2, 2, 1):
        length, angle = best
        near = [(length * 1.03**change, angle) for change in (-step, step)]
        best = max([best, *near, (length, angle - step), (length, angle + step)], key=rated)
    return smear(best)


def _is_idle(kernel: Tensor, clean: Tensor) -> bool:
    """Stripes and smooth gradients agree with any blur that leaves them as they are."""
    again = fftconvolve(clean.numpy(), kernel.numpy(), "valid")
    top, left = (n // 2 for n in kernel.shape)
    return bool((again - clean.numpy()[top:, left:][: len(again), : again.shape[1]]).std() < IDLE)


def examine(
    problem: Problem,
    frame: padding.Window,
    correlation: NoiseCorrelation | None,
    net: UnrolledNet,
    shaken: bool = False,
) -> Finding:
    """`problem` has no blur. Colour is averaged away, which also lowers the noise.

    A straight smear is tried too if the picture seems `shaken`, and not defocused.
    """
    denoised = fast(net, problem, 3)
    variance = problem.noise.variance(denoised) * problem.noise_scale**2 / denoised.shape[1]
    variance = variance.mean(1, keepdim=True)
    if problem.clipped is not None:  # saturated lights have sharp edges whatever the blur
        variance = variance.where((problem.clipped <= 0) | (denoised < problem.y), torch.nan)
    y, clean, variance = (t[frame][0].mean(0).cpu() for t in (problem.y, denoised, variance))
    span = max(float(clean.quantile(0.995) - clean.quantile(0.005)), 1e-3)
    y, clean, variance = (y - clean.min()) / span, (clean - clean.min()) / span, variance / span**2
    grid = torch.empty(1, denoised.shape[1], 2 * evidence.TILE, 2 * evidence.TILE)
    spectrum = 1.0 if correlation is None else correlation.spectrum(grid)[0, 0]

    first = _first_guess(clean)
    if width(first) < NARROWEST or _is_idle(first, clean):
        return Finding(first, torch.zeros(0))
    everywhere = evidence.log_odds(y, variance, spectrum)

    def judged(kernel: Tensor) -> Finding:
        return Finding(kernel, everywhere(kernel))

    free = judged(_refine(net, y, clean, first, float(variance.nanmedian().nan_to_num().sqrt())))
    lens = max(map(judged, _lens_blurs(first)), key=lambda found: float(found.odds.sum()))
    if shaken:
        middle = tuple(slice(max(n - SEARCH_SIDE, 0) // 2, (n + SEARCH_SIDE) // 2) for n in y.shape)
        odds = evidence.log_odds(y[middle], variance[middle], spectrum)
        smear = judged(_straight_smear(lambda kernel: float(odds(kernel).sum())))
        # A near miss would ring, and the best of so many can fit a few tiles by chance.
        is_best = smear.odds.sum() > max(free.odds.sum(), lens.odds.sum())
        if is_best and smear.odds.median() > LEAST_ODDS:
            return smear
    freedom = (free.kernel > 0).sum()  # each weight must earn its place, as in Akaike's criterion
    return (
        free
        if free.odds.sum() - freedom > lens.odds.sum()
        else dataclasses.replace(lens, is_lens=True)
    )
