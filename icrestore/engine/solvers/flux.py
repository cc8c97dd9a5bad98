"""Gives a solution back the light that it lost. A prior may move light, but not remove it.

Each function takes x, its prediction z = A x, and the masked misfit y - z.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from icrestore.engine.operators import fourier_filter, gaussian
from icrestore.engine.operators.fourier import inverse_dft
from icrestore.engine.problem import Problem
from icrestore.engine.solvers.volume import seen_by_prior

RADIUS = 24  # pixels: wide enough that the noise in a local mean does not show
LOST_SHARE = 0.15  # of an object's light: what a prior is expected to lose or add
GAINS, RESCALINGS = (-0.5, 3), 2  # the most that it may be wrong by, and the steps that mend it
LEAST_DETAIL = 0.25  # the share of an object's image that is taken to be unlike a background
DENSE = 0.2  # the share of its neighbourhood that an object fills, from which all of it is
# These were chosen on the training's simulated stacks. Radii are in voxels, along z and across.
OBJECT_RADIUS, BACKGROUND_RADII, LAYER_RADII = 3, (12, 12), (3, 8)
USUAL_WIDTH = 3  # pixels: the FWHM of a PSF that is sampled as those were. A wider one scales them
BINNING = 4  # across, before such wide means
MARGIN_EVIDENCE = 100  # of chi squared: with less, the margin keeps most of its light
LAYER_POWER = 3  # times the noise's, from which a layer of background is believed


def of_picture(problem: Problem, x: Tensor, z: Tensor, misfit: Tensor) -> Tensor:
    smooth = gaussian(misfit, RADIUS)
    lost = fourier_filter(misfit, smooth)
    if problem.mask is not None:
        lost = lost / fourier_filter(problem.mask, smooth).clamp_min(0.2)
    return x + problem.operator.start(lost)


def _lateral_width(problem: Problem) -> float:
    """The PSF's FWHM across, in pixels, from its area at half height in its brightest plane."""
    a = problem.operator
    psf = inverse_dft(a.adjoint_dft(problem.y.new_ones(())), a.shape).reshape(a.shape)
    area = (psf > psf.max() / 2).sum((1, 2)).max()
    return math.sqrt(4 * int(area) / math.pi)


class _WideMeans:
    """Gaussian means of the measured voxels around each. They widen with the PSF, so that an
    object's own image is never taken for its background."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.zoom = max(_lateral_width(problem) / USUAL_WIDTH, 1)
        self.share = self._binned(torch.ones_like(problem.y))

    def _binned(self, values: Tensor) -> Tensor:
        return F.avg_pool2d(self.problem.masked(values)[0], BINNING, ceil_mode=True)[None]

    def __call__(self, values: Tensor, radii: tuple[float, float]) -> Tensor:
        total, across = self._binned(values), radii[1] * self.zoom / BINNING
        smooth = gaussian(total[..., :1, :1], radii[0]) * gaussian(total[:, :, 0], across)
        mean = fourier_filter(total, smooth) / fourier_filter(self.share, smooth).clamp_min(1e-3)
        return F.interpolate(mean[0], values.shape[3:], mode="bilinear")[None]


def _margin_dimmed(
    problem: Problem, x: Tensor, misfit: Tensor, weight: Tensor, mean: _WideMeans
) -> tuple[Tensor, Tensor]:
    """No prior reaches the unmeasured margin, so it takes up any faint background that the prior
    has flattened. It keeps the share of its light that a smooth background does not explain."""
    outside = x - problem.levels[0]
    outside[seen_by_prior(problem)] = 0
    stray = problem.masked(problem.operator.forward(outside))
    own, left = (t - mean(t, LAYER_RADII) for t in (stray, misfit))
    share = (-(weight * own * left).sum() / ((weight * own**2).sum() + MARGIN_EVIDENCE)).clamp(0, 1)
    return x - share * outside, misfit + share * stray


def _background(problem: Problem, misfit: Tensor, weight: Tensor, mean: _WideMeans) -> Tensor:
    """The misfit's widest part; and thinner layers, such as a glowing medium's, if they show."""
    wide = mean(misfit, BACKGROUND_RADII)
    layers = mean(misfit - problem.operator.forward(wide), LAYER_RADII)
    voxels = (4 * math.pi) ** 1.5 * LAYER_RADII[0] * (LAYER_RADII[1] * mean.zoom) ** 2
    power = voxels * (weight * layers**2).sum() / (weight > 0).sum().clamp_min(1)
    return wide + layers * (1 - LAYER_POWER / power).clamp_min(0)


def _rescaled(
    problem: Problem, x: Tensor, misfit: Tensor, weight: Tensor, mean: _WideMeans
) -> tuple[Tensor, Tensor]:
    """Each object is scaled by the factor that explains the measurement best, over a free
    background. The steps are Newton's, as if each object were alone, and a line search shortens
    them where objects overlap."""
    a, light, near = problem.operator, (x - problem.levels[0]).relu(), gaussian(x, OBJECT_RADIUS)

    def pull(values: Tensor) -> Tensor:
        return fourier_filter(light * a.adjoint(weight * values), near)

    def detail(values: Tensor) -> Tensor:
        """What the background cannot explain."""
        return values - mean(values, LAYER_RADII)

    stiffness = LOST_SHARE**-2 / (2 * math.pi * OBJECT_RADIUS**2) ** 1.5
    image = a.forward(light)
    filled = fourier_filter(light, near).square() / fourier_filter(light**2, near).clamp_min(1e-12)
    least = (filled / DENSE).clamp(LEAST_DETAIL, 1) * pull(image)
    curvature = pull(detail(image)).maximum(least).relu() + stiffness
    del image, filled, least
    gain = x.new_zeros(())
    for _ in range(RESCALINGS):
        slope = pull(left := detail(misfit)) - stiffness * gain
        step = (gain + slope / curvature).clamp(*GAINS) - gain
        change = a.forward(step * light)
        descent = (weight * change * left).sum() - stiffness * (gain * step).sum()
        bend = (weight * change * detail(change)).sum() + stiffness * step.square().sum()
        length = (descent / bend.clamp_min(1e-20)).clamp(0, 1)
        gain, misfit = gain + length * step, misfit - length * change
    return x + gain * light, misfit


def of_volume(problem: Problem, x: Tensor, z: Tensor, misfit: Tensor) -> Tensor:
    """Objects come first, and what is left goes to the background. Spreading a bead's lost light
    evenly would not give it back to the bead."""
    weight = problem.weighted(1 / (problem.noise.variance(z) * problem.noise_scale**2))
    weight, mean = weight.expand_as(x), _WideMeans(problem)
    if problem.mask is not None:
        x, misfit = _margin_dimmed(problem, x, misfit, weight, mean)
    x, misfit = _rescaled(problem, x, misfit, weight, mean)
    return (x + _background(problem, misfit, weight, mean)).clamp_min(problem.least)
