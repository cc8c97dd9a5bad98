"""How far a solution is from explaining its measurement, in figures that a check can judge."""

import dataclasses

import torch
import torch.nn.functional as F
from torch import Tensor

from icrestore.engine.colour import from_opponent, to_opponent
from icrestore.engine.operators import fourier_filter, laplacian
from icrestore.engine.problem import Problem

OUTLIER = 6  # deviations; residuals are cut here, so that a few hot pixels decide nothing
PEAK = 12  # times a periodogram's local level, which noise passes in under one bin in 1,000
AROUND = 12  # bins on each side that give that level
EULER = 0.5772  # the logarithm of a periodogram's mean, less the mean of its logarithm
SHARPENING = 0.05  # of a picture's range: what a right deconvolution may add at both its ends


@dataclasses.dataclass(frozen=True)
class Misfit:
    """Means over `count` measured values. The residual is whitened, and in noise deviations."""

    count: float = 0.0
    power: float = 0.0  # the residual's mean square: a little under 1 where the model fits
    coarse_power: float = 0.0  # the same at low frequencies, where noise adds no more
    periodic: float = 0.0  # its part in the spectrum's peaks, unwhitened; see `measure`
    overshoot: float = 0.0  # see `_overshoot`
    ripple: float = 0.0  # see `_ripple`
    lost_flux: float = 0.0  # as a share of the picture's range
    contrast: float = 0.0  # the variance of the predicted picture, smoothed, over the measured's
    edges: float = 0.0  # see `edge_kurtosis`
    unexplained: float = 1.0  # of a volume: the residual's share of the smoothed variance

    def __add__(self, other: "Misfit") -> "Misfit":
        count = self.count + other.count
        share = other.count / count if count else 0.0
        pairs = zip(dataclasses.astuple(self)[1:], dataclasses.astuple(other)[1:], strict=True)
        return Misfit(count, *(mine + share * (theirs - mine) for mine, theirs in pairs))


def _in_deviations(problem: Problem, z: Tensor, difference: Tensor) -> Tensor:
    precision = problem.weighted(1 / (problem.noise.variance(z) * problem.noise_scale**2))
    return difference * precision.sqrt()


def residual(problem: Problem, x: Tensor) -> Tensor:
    """(measured - predicted) over the noise's standard deviation; 0 where nothing was measured."""
    z = problem.operator.forward(x)
    return _in_deviations(problem, z, problem.unclipped(z) - z)


def periodic_share(values: Tensor) -> float:
    """The share of the power that lies in isolated peaks, as a screen's or a lattice's does.

    A bin is held against the higher of its row's and its column's level, so stripes make no peak.
    """
    power = torch.view_as_real(torch.fft.fft2(values)).square()
    power = power[..., 0] + power[..., 1] + 1e-12
    log_power, means, width = power.log(), [], 2 * AROUND + 1
    for axis in (-2, -1):
        size = power.shape[axis]
        wrapped = torch.arange(-AROUND - 1, size + AROUND, device=power.device) % size
        running = log_power.index_select(axis, wrapped).cumsum(axis)
        means.append((running.narrow(axis, width, size) - running.narrow(axis, 0, size)) / width)
    level = (torch.maximum(*means) + EULER).exp()
    return float((power * (power > PEAK * level)).sum() / power.sum())


def _overshoot(x: Tensor, low: float, high: float, span: float) -> float:
    """The lesser of x's root mean squares above and below the blurred picture's range.

    Sharpened stars pass only its top, and sharpened print only its bottom. Ringing passes both.
    """
    beyond = (low - x) / span - SHARPENING, (x - high) / span - SHARPENING
    return min(float(side.clamp_min(0).square().mean().sqrt()) for side in beyond)


def _ripple(x: Tensor, z: Tensor, span: float, radius: int) -> float:
    """The mean slope that x has beyond any that its blurred image z has nearby, at a coarse scale.

    This follows the ringing detector of Liu, Wang, Cho, Finkelstein and Rusinkiewicz (2013). A
    long blur rightly hides coarser slopes than a short one, so the scale grows with its `radius`.
    """
    size = [max(n // max(radius // 4, 3), 2) for n in z.shape[2:]]
    x, z = (F.interpolate(t, size, mode="bilinear", antialias=True) for t in (x, z))
    mine, theirs = (torch.hypot(*torch.gradient(t, dim=(2, 3))) for t in (x, z))
    nearby = F.max_pool2d(theirs, 3, 1, 1)
    return float((mine - 2 * nearby).clamp_min(0).mean()) / span


def edge_kurtosis(x: Tensor) -> float:
    """The kurtosis of the slope's length: 2 for a Gaussian random field, and far more for edges."""
    if min(x.shape[2:]) < 2:
        return 0.0
    squares = torch.stack(torch.gradient(x.mean(1), dim=(1, 2))).square().sum(0)
    return float((squares / squares.mean().clamp_min(1e-30)).square().mean())


def measure(problem: Problem, x: Tensor) -> Misfit:
    """The periodic share is of a power of at least 0.3, so that overstated noise cannot hide it."""
    y, a = problem.y, problem.operator
    counted = problem.weighted(torch.ones_like(y)) > 0.5
    if not (count := float(counted.sum())):
        return Misfit()
    z, lowpass = a.forward(x), (-4 * laplacian(y)).exp()  # about a Gaussian of 1.4 pixels
    difference = problem.unclipped(z) - z
    white = plain = _in_deviations(problem, z, difference).clamp(-OUTLIER, OUTLIER)
    if problem.noise_spectrum is not None:
        white = from_opponent(fourier_filter(to_opponent(white), problem.noise_spectrum.rsqrt()))
    coarse = fourier_filter(white, lowpass / lowpass.square().mean().sqrt())
    error = problem.weighted(difference)
    predicted, unexplained = fourier_filter(z, lowpass), fourier_filter(error, lowpass)
    low, high = float(z.where(counted, torch.inf).min()), float(z.where(counted, -torch.inf).max())
    span, floor = max(high - low, 4 * problem.noise_level), problem.noise_level**2 + 1e-12
    shares = counted.to(y.dtype) / count

    def mean(values: Tensor) -> float:
        return float((values * shares).sum())

    def variance(values: Tensor) -> float:
        return mean((values - mean(values)).square())

    seen = variance(predicted + unexplained) + floor
    found = Misfit(
        count,
        mean(white.square()),
        mean(coarse.square()),
        lost_flux=mean(error) / span,
        contrast=(variance(predicted) + floor) / seen,
    )
    if problem.is_volume:  # its blur is never estimated, and it cannot ring below zero
        return dataclasses.replace(found, unexplained=variance(unexplained) / seen)
    if not a.support_radius and a.scale == 1:
        periodic = periodic_share(plain) * max(mean(plain.square()), 0.3)
        return dataclasses.replace(found, periodic=periodic)
    return dataclasses.replace(
        found,
        overshoot=_overshoot(x, low, high, span),
        ripple=_ripple(x, z, span, a.support_radius // a.scale),
        edges=edge_kurtosis(x),
    )
