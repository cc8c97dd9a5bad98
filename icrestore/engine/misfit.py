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
    edges: float = 0.0  # see `_edges`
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


def _periodic(values: Tensor) -> float:
    """The share of the power that lies in isolated peaks, as a screen's or a lattice's does.

    A bin is held against the higher of its row's and its column's level, so stripes make no peak.
    """
    power = torch.fft.fft2(values).abs().square() + 1e-12
    log_power, levels = power.log(), []
    for axis in (-2, -1):
        logs = sum(log_power.roll(step, axis) for step in range(-AROUND, AROUND + 1))
        levels.append(torch.as_tensor(logs / (2 * AROUND + 1) + 0.5772).exp())  # Euler's constant
    return float(power[power > PEAK * torch.maximum(*levels)].sum() / power.sum())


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
    mine, theirs = (torch.stack(torch.gradient(t, dim=(2, 3))).norm(dim=0) for t in (x, z))
    nearby = F.max_pool2d(theirs, 3, 1, 1)
    return float((mine - 2 * nearby).clamp_min(0).mean()) / span


def _edges(x: Tensor) -> float:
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
    predicted = fourier_filter(z, lowpass)[counted]
    seen = predicted + fourier_filter(error, lowpass)[counted]
    low, high = float(z[counted].min()), float(z[counted].max())
    span, floor = max(high - low, 4 * problem.noise_level), problem.noise_level**2 + 1e-12
    found = Misfit(
        count,
        float(white[counted].square().mean()),
        float(coarse[counted].square().mean()),
        lost_flux=float(error[counted].mean()) / span,
        contrast=float((predicted.var(correction=0) + floor) / (seen.var(correction=0) + floor)),
    )
    if problem.is_volume:  # its blur is never estimated, and it cannot ring below zero
        return dataclasses.replace(
            found, unexplained=float((seen - predicted).var() / (seen.var() + floor))
        )
    return dataclasses.replace(
        found,
        periodic=_periodic(plain) * max(float(plain[counted].square().mean()), 0.3),
        overshoot=_overshoot(x, low, high, span),
        ripple=_ripple(x, z, span, a.support_radius // a.scale),
        edges=_edges(x),
    )
