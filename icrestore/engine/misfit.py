"""How far a solution is from explaining its measurement, in figures that a check can judge."""

import dataclasses

import torch
from torch import Tensor

from icrestore.engine.colour import from_opponent, to_opponent
from icrestore.engine.operators import fourier_filter, laplacian
from icrestore.engine.problem import Problem

OUTLIER = 6  # deviations; residuals are cut here, so that a few hot pixels decide nothing
SHARPENING = 0.25  # of a picture's range: what a right deconvolution may add beyond its ends


@dataclasses.dataclass(frozen=True)
class Misfit:
    """Means over `count` measured values. The residual is whitened, and in noise deviations."""

    count: float = 0.0
    power: float = 0.0  # the residual's mean square: a little under 1 where the model fits
    coarse_power: float = 0.0  # the same at low frequencies, where noise adds no more
    ringing: float = 0.0  # the solution's mean square below the picture's range, over that range's
    lost_flux: float = 0.0  # as a share of the picture's range
    contrast: float = 0.0  # the variance of the predicted picture, smoothed, over the measured's

    def __add__(self, other: "Misfit") -> "Misfit":
        count = self.count + other.count
        share = other.count / count if count else 0.0
        pairs = zip(dataclasses.astuple(self)[1:], dataclasses.astuple(other)[1:], strict=True)
        return Misfit(count, *(mine + share * (theirs - mine) for mine, theirs in pairs))


def residual(problem: Problem, x: Tensor) -> Tensor:
    """(measured - predicted) over the noise's standard deviation; 0 where nothing was measured."""
    z = problem.operator.forward(x)
    precision = problem.weighted(1 / (problem.noise.variance(z) * problem.noise_scale**2))
    return (problem.unclipped(z) - z) * precision.sqrt()


def measure(problem: Problem, x: Tensor) -> Misfit:
    y, counted = problem.y, problem.weighted(torch.ones_like(problem.y)) > 0.5
    unclipped = counted if problem.clipped is None else counted & (problem.clipped == 0)
    if not (count := float(unclipped.sum())):
        return Misfit()
    white = residual(problem, x).clamp(-OUTLIER, OUTLIER)
    if problem.noise_spectrum is not None:
        white = from_opponent(fourier_filter(to_opponent(white), problem.noise_spectrum.rsqrt()))
    lowpass = (-4 * laplacian(y)).exp()  # about a Gaussian of 1.4 pixels
    coarse = fourier_filter(white, lowpass / lowpass.square().mean().sqrt())
    error = problem.weighted(problem.unclipped(z := problem.operator.forward(x)) - z)
    predicted = fourier_filter(z, lowpass)[counted]
    seen = predicted + fourier_filter(error, lowpass)[counted]
    low, high = float(seen.min()), float(seen.max())
    span = max(high - low, 4 * problem.noise_level)
    under = (low - SHARPENING * span - x).clamp_min(0)
    floor = problem.noise_level**2 + 1e-12
    return Misfit(
        count,
        float(white[unclipped].square().mean()),
        float(coarse[unclipped].square().mean()),
        float(under.square().mean()) / span**2,
        float(error[counted].mean()) / span,
        float((predicted.var(correction=0) + floor) / (seen.var(correction=0) + floor)),
    )
