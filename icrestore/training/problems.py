"""Random restoration problems: the mix that `fast` is trained on. Every kernel is generated."""

import dataclasses
import math

import numpy as np
import torch
import torch.nn.functional as F
from scipy.ndimage import gaussian_filter
from torch import Tensor

from icrestore.engine import highlights, padding
from icrestore.engine.colour import from_opponent, to_opponent
from icrestore.engine.noise import (
    Gaussian,
    LaplaceGaussian,
    Noise,
    PoissonGaussian,
    SpeckleGaussian,
)
from icrestore.engine.noise.correlation import NoiseCorrelation
from icrestore.engine.operators import Operator, blur_operator, fourier_filter
from icrestore.engine.operators.convolution import support_radius
from icrestore.engine.problem import Problem
from icrestore.psf import shapes
from icrestore.training.pictures import Patches
from icrestore.training.synthetic import log_uniform

Rng = np.random.Generator
RADIUS = 18


def swing(rng: Rng, radius: float) -> np.ndarray:
    """A hand that rests, swings round a bend and rests again: bright ends, and a hollow centre."""
    time = np.linspace(-1, 1, 300)
    along = np.tanh(rng.uniform(0.5, 3) * (time - rng.uniform(-0.4, 0.4)))
    wobble = gaussian_filter(rng.normal(size=(2, 300)), (0, 20))
    heading = rng.uniform(0, 7) + rng.uniform(0.3, 3) * along + 4 * wobble[0]
    path = np.cumsum(np.gradient(along) * np.exp(1j * heading))
    path = np.stack([path.real, path.imag], 1)
    path = path / np.ptp(path, axis=0).max() + 0.3 * wobble.T
    path -= (path.max(0) + path.min(0)) / 2 if rng.random() < 0.5 else path.mean(0)
    kernel = np.pad(shapes.trace(path * radius / np.abs(path).max()), 1)
    return gaussian_filter(kernel, rng.uniform(0.1, 0.6), mode="constant")


def random_shake(rng: Rng, least_radius: float = 3) -> np.ndarray:
    """A shake or a smear that is plainly more than a soft lens."""
    radius, kind = log_uniform(rng, least_radius, RADIUS - 1), rng.random()
    if kind < 0.25:
        return shapes.motion(2 * radius, rng.choice([0, 90, *rng.uniform(0, 180, 4)]))
    kernel = swing(rng, radius) if kind < 0.5 else shapes.shake(rng, radius)
    return kernel / kernel.sum()


def random_kernel(rng: Rng, scale: int = 1) -> np.ndarray:
    kind = rng.choice(
        5, p=[0.66, 0.14, 0.06, 0.07, 0.07] if scale == 1 else [0.2, 0.74, 0, 0.06, 0]
    )
    if kind == 0:
        radius = rng.triangular(2, 8, 16)
        kernel = swing(rng, radius) if rng.random() < 0.3 else shapes.shake(rng, radius)
    elif kind == 1:
        point = np.pad([[1.0]], 12)
        width = log_uniform(rng, 0.5, 3 if scale == 1 else 2)
        kernel = gaussian_filter(point, width * np.exp(rng.normal(0, rng.choice([0, 0.2]), 2)))
        if rng.random() < 0.2:  # a halo, as real optics have
            kernel = kernel + gaussian_filter(point, 2.5 * width) * rng.uniform(0, 0.6)
    elif kind == 2:
        kernel = np.ones(rng.integers(3, 12) + rng.integers(2, size=2))
    elif kind == 3:
        kernel = shapes.disk(rng.uniform(1, 6))
    else:
        kernel = shapes.motion(rng.uniform(3, 25), rng.uniform(0, 180))
    return _padded(kernel)


def _padded(kernel: np.ndarray) -> np.ndarray:
    before = [RADIUS - n // 2 for n in kernel.shape]
    pads = [(b, 2 * RADIUS + 1 - n - b) for b, n in zip(before, kernel.shape, strict=True)]
    return np.pad(kernel / kernel.sum(), pads)


def random_noise(rng: Rng, blurred: bool) -> Noise:
    kind, wide = rng.random(), rng.random() < 0.25
    if rng.random() < (0.015 if blurred else 0.15):
        return SpeckleGaussian(log_uniform(rng, 0.3, 8), log_uniform(rng, 1, 50))
    if not blurred and rng.random() < 0.08:
        return PoissonGaussian(log_uniform(rng, 0.3, 30), log_uniform(rng, 0.7, 6))
    if kind < 0.13:
        return Gaussian(log_uniform(rng, 0.4, 50) if blurred else log_uniform(rng, 1.5, 70))
    if kind < (0.63 if blurred else 0.3):
        if wide:
            return LaplaceGaussian(log_uniform(rng, 0.5, 30), log_uniform(rng, 1, 80))
        return LaplaceGaussian(log_uniform(rng, 2, 18), log_uniform(rng, 2, 24))
    if wide:
        return PoissonGaussian(log_uniform(rng, 0.3, 15), log_uniform(rng, 4, 20000))
    return PoissonGaussian(log_uniform(rng, 1.5, 15), log_uniform(rng, 15, 300))


def random_correlation(rng: Rng) -> NoiseCorrelation:
    across = rng.uniform(-0.1, 0.7) if rng.random() < 0.75 else rng.uniform(0.7, 0.92)
    down = rng.choice([0, across, rng.uniform(-0.1, 0.7)], p=[0.2, 0.5, 0.3])
    if rng.random() < 0.5:
        across, down = down, across
    chroma = rng.uniform(max(across, down), 0.93)
    return NoiseCorrelation(across, down, chroma, chroma, log_uniform(rng, 0.2, 1.1))


def correlated(rng: Rng, error: Tensor, correlation: NoiseCorrelation) -> tuple[Tensor, Tensor]:
    """White noise with that correlation between neighbours, and the spectrum that a solver would
    assume. The true one falls off with distance in a way of its own."""
    actual = correlation.spectrum(error, rng.uniform(1, 2))
    filtered = from_opponent(fourier_filter(to_opponent(error), actual.sqrt()))
    return filtered, correlation.spectrum(error)


def _slightly_wrong(rng: Rng, kernel: np.ndarray) -> np.ndarray:
    wrong = gaussian_filter(kernel, rng.uniform(0, 0.5)) * rng.lognormal(0, 0.1, kernel.shape)
    wrong = (wrong - wrong.max() * rng.uniform(0, 0.04)).clip(0)
    return wrong / wrong.sum()


def random_problem(
    patches: Patches, count: int, size: int, device: torch.device | None = None
) -> tuple[Problem, Tensor, Tensor]:
    """A batch, its clean pictures, and a mask of the pixels that should be scored."""
    rng = patches.rng
    generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
    scale = int(rng.choice([1, 2, 3, 4], p=[0.78, 0.115, 0.085, 0.02]))
    size += -size % math.lcm(8, scale)
    blurred = rng.random() > (0.19 if scale == 1 else 0.03)
    x = patches.draw(count, size, grey=rng.random() < (0.13 if blurred else 0.5))
    if rng.random() < 0.08:
        x = x * log_uniform(rng, 0.3, 3)
    kernels = [random_kernel(rng, scale) if blurred else np.ones((1, 1)) for _ in x]

    def blur(stack: list[np.ndarray], device: torch.device | None = None) -> Operator:
        stacked = torch.tensor(np.stack(stack)[:, None]).float()
        return blur_operator(stacked.to(device), (size, size), scale)

    noise, reduced = random_noise(rng, blurred), scale > 1 and rng.random() < 0.17
    if reduced:  # an ordinary picture, from a program whose filter is only roughly known
        kernels = [_padded(shapes.reduction(scale, rng.uniform(0.3, 1))) for _ in x]
        noise = Gaussian(log_uniform(rng, 0.5, 3)) if rng.random() < 0.7 else noise
    clean = blur(kernels).forward(x)
    error, spectrum = noise.sample(clean, generator) - clean, None
    if rng.random() < (0.06 if blurred else 0.35):
        error, spectrum = correlated(rng, error, random_correlation(rng))
    noise_scale = torch.tensor(rng.lognormal(0, 0.2, (count, 1, 1, 1))).float()
    if rng.random() < 0.04:
        channels = torch.tensor(rng.lognormal(0, 0.3, (1, x.shape[1], 1, 1))).float()
        noise_scale = noise_scale * channels
    y = clean + noise_scale * error
    if reduced:
        kernels = [_padded(shapes.reduction(scale))] * count
    elif rng.random() < 0.15:  # as if the settings were estimated
        noise_scale = noise_scale * rng.lognormal(0, 0.08)
        kernels = [_slightly_wrong(rng, k) for k in kernels]
    brightness = float(x.mean()) * rng.lognormal(0, 0.2)
    problem = Problem(
        y, blur(kernels, device), noise, brightness, None, None, noise_scale, spectrum
    )
    scored = torch.ones_like(x[:1, :1])
    if rng.random() < 0.15 and x.max() < 1.5:
        clipped = (y >= 1).float() - (y <= 0).float()
        problem = dataclasses.replace(problem, y=y.clamp(0, 1), clipped=clipped)
    if rng.random() < (0.22 if blurred else 0.04):
        problem, scored = _hide(rng, problem, np.mean(kernels, 0))
    elif rng.random() < (0.025 if blurred else 0.2) and spectrum is None:
        problem = _riddled(rng, problem)
    elif blurred and rng.random() < 0.02:
        problem, scored = _dazzled(rng, problem)
    moved: dict = {k: v.to(device) for k, v in vars(problem).items() if torch.is_tensor(v)}
    return dataclasses.replace(problem, **moved), x.to(device), scored.to(device)


def _riddled(rng: Rng, problem: Problem) -> Problem:
    """As the detector leaves impulse noise: many values lost, and a few small impulses missed."""
    y, rate = problem.y, log_uniform(rng, 0.05, 0.6)
    shape = y.shape if rng.random() < 0.7 else y[:, :1].shape
    kept = torch.tensor(rng.random(shape) > rate).expand_as(y)
    if rng.random() < 0.5:
        missed = (rng.random(shape) < 0.15 * rate) * rng.uniform(-1, 1, shape)
        y = y + torch.tensor(missed).float() * (3 * problem.noise_level + 0.03)
    clipped = None if problem.clipped is None else problem.clipped * kept
    return dataclasses.replace(problem, y=padding.fill(y, kept), mask=kept.float(), clipped=clipped)


def _dazzled(rng: Rng, problem: Problem) -> tuple[Problem, Tensor]:
    """As taking out a few bright lights leaves it: their blurred images are hardly trusted."""
    lights = torch.zeros(len(problem.y), 1, *problem.operator.shape)
    for picture in lights:
        for top, left in rng.integers(lights.shape[-1], size=(rng.integers(1, 4), 2)):
            side = rng.integers(1, 6)
            picture[:, top : top + side, left : left + side] = log_uniform(rng, 5, 500)
    glare = highlights.FIT_ERROR * problem.operator.forward(lights) / problem.noise_level
    trust = (1 / (1 + glare**2)).expand_as(problem.y)
    y = padding.fill(problem.y, trust > 0.5).lerp(problem.y, trust.sqrt())
    return dataclasses.replace(problem, y=y, trust=trust), (lights == 0).float()


def _hide(rng: Rng, problem: Problem, kernel: np.ndarray) -> tuple[Problem, Tensor]:
    """Opens the border along one or both axes, and sometimes loses pixels inside as well."""
    (h, w), scale = problem.y.shape[-2:], problem.operator.scale
    margins = np.clip(support_radius(torch.tensor(kernel)), 4, h * scale // 5) // scale
    rows, columns = (rng.permutation([1, rng.random() < 0.25]) * margins).tolist()
    inner = problem.y[..., rows : h - rows, columns : w - columns]
    pads = (columns, columns, rows, rows)
    frame = F.pad(torch.ones_like(inner[:1, :1]), pads)
    y, mask = F.pad(inner, pads, "replicate"), frame
    if rng.random() < 0.15:
        kept = torch.tensor(rng.random((h, w)) > log_uniform(rng, 0.005, 0.3))
        y, mask = torch.where(kept, y, F.avg_pool2d(y, 5, 1, 2, False, False)), frame * kept
    clipped = None if problem.clipped is None else problem.clipped * mask
    hidden = dataclasses.replace(problem, y=y, mask=mask, clipped=clipped)
    return hidden, F.interpolate(frame, scale_factor=scale)


def validation_problems(x: Tensor) -> dict[str, Problem]:
    """The same three measurements of a batch every time."""
    shaken = shapes.shake(np.random.default_rng(1), 8)
    cases = {
        "shake, lg": (shaken, 1, LaplaceGaussian(7.65, 7.65)),
        "shake, pg": (shaken, 1, PoissonGaussian(7.65, 40)),
        "x2, lg": (shapes.gaussian(0.7), 2, LaplaceGaussian(2.55, 7.65)),
    }
    problems = {}
    for name, (kernel, scale, noise) in cases.items():
        blur = blur_operator(x.new_tensor(kernel), (x.shape[2], x.shape[3]), scale)
        y = noise.sample(blur.forward(x).cpu(), torch.Generator().manual_seed(0)).to(x)
        problems[name] = Problem(y, blur, noise, float(y.mean()))
    return problems
