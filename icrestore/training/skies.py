"""Trains `sky`: galaxies and nebulae under random seeing, with the stars that are too faint or too
crowded to be fitted apart."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np
import torch
from scipy import fft, ndimage
from torch import Tensor, nn

from icrestore.engine import padding
from icrestore.engine.noise import Gaussian, Noise, PoissonGaussian
from icrestore.engine.noise.correlation import NoiseCorrelation
from icrestore.engine.operators import blur_operator
from icrestore.engine.problem import Problem
from icrestore.engine.solvers.volume import STAGES, VolumeNet
from icrestore.engine.stars.scene import as_volume
from icrestore.training.deconvolving import error, gain
from icrestore.training.pictures import Patches
from icrestore.training.scores import device_of
from icrestore.training.synthetic import log_uniform

SIDE, FRAME = 128, 72
Rng = np.random.Generator


def _turbulence(rng: Rng) -> np.ndarray:
    """A Gaussian field of unit variance, whose spectrum is a power law."""
    frequency = np.hypot(fft.fftfreq(SIDE)[:, None], fft.rfftfreq(SIDE))
    amplitude = (frequency + log_uniform(rng, 0.01, 0.08)) ** -rng.uniform(1, 2.2)
    amplitude *= np.exp(-((frequency / log_uniform(rng, 0.08, 0.5)) ** 2))
    field = fft.irfft2(fft.rfft2(rng.normal(size=(SIDE, SIDE))) * amplitude)
    return (field - field.mean()) / field.std()


def _points(rng: Rng, density: np.ndarray, count: int) -> np.ndarray:
    """Placed where `density` is, with a power law of fluxes from 1 up."""
    light, places = np.zeros(SIDE**2), rng.choice(SIDE**2, count, p=density.ravel() / density.sum())
    np.add.at(light, places, (1 + rng.pareto(rng.uniform(0.8, 2), count)).clip(max=100))
    return ndimage.gaussian_filter(light.reshape(SIDE, SIDE), rng.uniform(0.6, 1.1))


def _lanes(rng: Rng) -> np.ndarray:
    """The share of the light that passes winding lanes and globules of dust."""
    field = ndimage.gaussian_filter(_turbulence(rng), rng.uniform(1, 6), mode="wrap")
    distance = field / field.std() - rng.uniform(0, 2.5)
    return np.exp(-log_uniform(rng, 0.3, 4) * np.exp(-((distance / rng.uniform(0.1, 0.5)) ** 2)))


def _galaxy(rng: Rng, radius: float) -> np.ndarray:
    """A Sersic profile, perhaps with a bulge, arms, dust and knots. Its peak is about 1. Half have
    no detail under a pixel or two, so that not every bright centre is taken for a cusp."""
    offsets = np.indices((SIDE, SIDE)) - rng.uniform(-4, FRAME + 4, (2, 1, 1))
    turned = (offsets[0] + 1j * offsets[1]) * np.exp(2j * np.pi * rng.random())
    place = (turned.real + 1j * turned.imag / rng.uniform(0.15, 1)) / radius

    def sersic(r: np.ndarray, size: float, index: float) -> np.ndarray:
        light = np.exp(-(2 * index - 1 / 3) * np.hypot(r, 0.35 / size) ** (1 / index))
        return light / max(light.sum(), 1e-30)

    light = sersic(np.abs(place), radius, rng.choice([0.6, 1, 1, 1.5, 2.5, 4]))
    if radius > 2 and rng.random() < 0.7:
        winding = rng.integers(1, 5) * np.angle(place) + rng.normal(0, 6) * np.log1p(np.abs(place))
        arms = rng.uniform(0, 1.2) * np.cos(winding) * np.tanh(2 * np.abs(place))
        light = light * np.exp(arms + rng.uniform(0.1, 0.7) * _turbulence(rng))
        knots = _points(rng, light + 1e-30, round(log_uniform(rng, 1, 8 * radius)))
        light = (
            light / light.sum() + rng.choice([0, log_uniform(rng, 0.01, 0.4)]) * knots / knots.sum()
        )
    if rng.random() < 0.5:
        size = radius * rng.uniform(0.08, 0.3)
        light = light + log_uniform(rng, 0.02, 0.5) * sersic(
            np.abs(turned) / size, size, rng.uniform(1, 4)
        )
    if radius > 5 and rng.random() < 0.2:
        light = light * _lanes(rng)
    light = ndimage.gaussian_filter(light, rng.choice([0.45, rng.uniform(0.45, 1.4)]))
    return light / max(ndimage.uniform_filter(light, 3).max(), 1e-30)


def _nebula(rng: Rng) -> np.ndarray:
    """Glowing gas, with filaments, behind dust that has sharp rims."""
    light = np.exp(rng.uniform(0.2, 1) * _turbulence(rng))
    light += rng.choice([0, 3]) * rng.random() * np.exp(-((_turbulence(rng) / 0.15) ** 2)) * light
    light *= np.exp(-rng.choice([0, 1, 4]) * (_turbulence(rng) - rng.uniform(-0.5, 1)).clip(0))
    light *= _lanes(rng) if rng.random() < 0.4 else 1
    return ndimage.gaussian_filter(light / light.max(), 0.5, mode="wrap")


def _observed(rng: Rng, frame: np.ndarray) -> np.ndarray:
    """A space telescope's frame around something bright, reduced to hide its noise and its PSF."""
    step = int(rng.integers(1, 4))
    small = ndimage.gaussian_filter(frame.astype(float), 0.5 * step)[::step, ::step]
    small = np.rot90(small, int(rng.integers(4)))
    small = (small - np.quantile(small, 0.6)).clip(0) + 1e-30
    middle = np.unravel_index(rng.choice(small.size, p=small.ravel() / small.sum()), small.shape)
    top, left = np.add(middle, SIDE) - rng.integers(8, FRAME - 8, 2)
    crop = np.pad(small, SIDE, "symmetric")[top : top + SIDE, left : left + SIDE]
    return crop / crop.max()


def _scene(rng: Rng, frames: Sequence[np.ndarray]) -> np.ndarray:
    """In deviations of the sky's noise."""
    light, kind = np.zeros((SIDE, SIDE)), rng.random()
    height = log_uniform(rng, 3, 2000)
    if kind < 0.12 and frames:
        light += height * _observed(rng, frames[int(rng.integers(len(frames)))])
    elif kind < 0.3:
        light += height**0.8 * _nebula(rng)
    elif kind < 0.6:
        light += height * _galaxy(rng, log_uniform(rng, 8, 70))
    for _ in range(rng.integers(0, 7)):
        light += log_uniform(rng, 1, height) * _galaxy(rng, log_uniform(rng, 0.7, 10))
    if rng.random() < 0.6:
        count = round(log_uniform(rng, 5, rng.choice([60, 2000])))
        light += log_uniform(rng, 2, 40) * _points(rng, np.ones_like(light), count)
    return light


def _seeing(rng: Rng) -> tuple[Tensor, Tensor]:
    """The true PSF and the one that the solver is given, which is often a little wrong."""
    fwhm, beta, shear = log_uniform(rng, 1.9, 9), log_uniform(rng, 2, 9), rng.normal(0, 0.1, 2)
    radius = min(math.ceil(fwhm * rng.uniform(3, 6)), 27)
    down, across = np.indices((2 * radius + 1,) * 2) - radius

    def moffat(fwhm: float, beta: float, shear: np.ndarray) -> Tensor:
        a, b = shear.clip(-0.5, 0.5)
        r2 = (1 + a) * down**2 + (1 - a) * across**2 + 2 * b * down * across
        light = (1 + 4 * r2 / fwhm**2 * (2 ** (1 / beta) - 1)) ** -beta
        return torch.from_numpy(light / light.sum()).float()

    true = moffat(fwhm, beta, shear)
    if rng.random() < 0.55:
        return true, true
    wrong = fwhm * rng.lognormal(0, 0.06), beta * rng.lognormal(0, 0.15)
    return true, moffat(*wrong, shear + rng.normal(0, 0.03, 2))


def draw(
    rng: Rng, frames: Sequence[np.ndarray], device: torch.device
) -> tuple[Problem, padding.Window, Tensor]:
    """A problem as the network takes it, its frame, and the true scene there."""
    (true, given), sky, unit = _seeing(rng), log_uniform(rng, 10, 10_000), 0.02
    x = torch.from_numpy(_scene(rng, frames)).float()[None, None] * unit + sky**0.5 * unit
    z = blur_operator(true, (SIDE, SIDE)).forward(x)[..., :FRAME, :FRAME]
    noise: Noise = PoissonGaussian(0.0, sky**0.5 / unit)
    grain = noise.sample(z, torch.Generator().manual_seed(int(rng.integers(2**62)))) - z
    correlation = None
    if rng.random() < 0.25:  # resampled, or stacked
        taps = np.array([side := rng.uniform(0.05, 0.5), 1, side]) / math.hypot(side, 1, side)
        grain = blur_operator(torch.from_numpy(np.outer(taps, taps)).float(), z.shape[2:]).forward(
            grain
        )
        correlation = NoiseCorrelation(*[float(taps[1:] @ taps[:-1])] * 2)
    if rng.random() < 0.2:  # the noise's growth with the light was not seen
        noise = Gaussian(255 * unit)
    y, white = z + grain, float(z.min().lerp(z.max(), 0.6)) if rng.random() < 0.04 else math.inf
    clipped = (y >= white).float().to(device) if white < math.inf else None
    noise = noise.scaled(rng.lognormal(0, 0.06))
    y = y.clamp_max(white).to(device)
    problem, frame = padding.pad(
        y, given, noise, float(y.mean()), clipped=clipped, correlation=correlation
    )
    volume, factor = as_volume(problem)
    return volume, frame, factor * x[..., None, :FRAME, :FRAME].to(device)


def sky_loss(net: nn.Module, patches: Patches, progress: float) -> Tensor:
    assert isinstance(net, VolumeNet)
    rng = patches.rng
    problem, frame, x = draw(rng, patches.skies, device_of(net))
    stages = STAGES if rng.random() < 0.3 + 0.65 * progress else int(rng.integers(2, 9))
    (restored,) = deque(net(problem, stages), maxlen=1)
    return error(restored[frame], x, problem)


def sky_scores(net: nn.Module, held_out: Tensor) -> dict[str, float]:
    """On the same drawn frames every time."""
    rng = np.random.default_rng(2**40)
    return gain(net, (draw(rng, (), held_out.device) for _ in held_out))
