"""Gives back the regular patterns that a denoiser took for noise.

A learned prior has seldom seen a grating or a lattice near the pixels' own pitch, and erases or
bends it. What it removed then has a peak in its local spectrum, which white noise never has.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from icrestore.engine import misfit
from icrestore.engine.problem import Problem

SIDE = 32  # of the windows, which overlap by half
# Times the spectrum's level: a wave of 0.6 deviations. Fainter ones are often interference, and
# would come back in patches.
PEAK = 60
HALF = SIDE // 2


def _peaks(spectra: Tensor) -> Tensor:
    """True at and beside each peak, but for those on the axes: stripes that follow the rows or
    the columns are more often a sensor's banding than the scene."""
    power = torch.view_as_real(spectra).square().sum(-1) / HALF**2
    log_power = (power + 1e-12).log()
    level = (log_power.mean((-2, -1), keepdim=True) + misfit.EULER).exp().clamp_min(1)
    on_axes = torch.maximum(power[..., :1, :], power[..., :1])  # what a stripe leaks is less
    found = power > torch.maximum(PEAK * level, on_axes)
    for axis in (-2, -1):
        found = found | found.roll(1, axis) | found.roll(-1, axis)
    return found


def lost(problem: Problem, x: Tensor) -> Tensor:
    """What to add to x, the result of denoising."""
    white = misfit.residual(problem, x).clamp(-misfit.OUTLIER, misfit.OUTLIER)
    (h, w), taper = x.shape[2:], torch.hann_window(SIDE, device=x.device).sqrt()
    white = F.pad(white, (HALF, HALF + -w % HALF, HALF, HALF + -h % HALF))
    window, total = taper[:, None] * taper, torch.zeros_like(white)
    for top, left in ((0, 0), (0, HALF), (HALF, 0), (HALF, HALF)):
        source, target = (
            t[..., top:, left:].unfold(2, SIDE, SIDE).unfold(3, SIDE, SIDE) for t in (white, total)
        )
        spectra = torch.fft.fft2(source * window)
        target += torch.fft.ifft2(spectra * _peaks(spectra)).real * window
    deviation = problem.noise.variance(x).sqrt() * problem.noise_scale
    return total[..., HALF : HALF + h, HALF : HALF + w] * deviation
