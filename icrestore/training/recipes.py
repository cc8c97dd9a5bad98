"""What each bundled network is trained to do, and how it is validated."""

import dataclasses
from collections import deque
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from icrestore.engine.noise import LaplaceGaussian, PoissonGaussian
from icrestore.engine.operators import blur_operator
from icrestore.engine.priors.gradient_step import GradientStepNet
from icrestore.engine.problem import Problem
from icrestore.engine.solvers.unrolled import STAGES, UnrolledNet
from icrestore.estimate.assessor_net import AssessorNet
from icrestore.estimate.impulses import ImpulseNet
from icrestore.psf import shapes
from icrestore.training.assessing import assessing_loss, assessing_scores
from icrestore.training.detecting import detecting_loss, detecting_scores
from icrestore.training.pictures import Patches
from icrestore.training.problems import log_uniform, random_problem


@dataclasses.dataclass(frozen=True)
class Recipe:
    build: Callable[[], nn.Module]
    loss: Callable[[nn.Module, Patches, float], Tensor]  # the float runs from 0 to 1
    validate: Callable[[nn.Module, Tensor], dict[str, float]]
    rate: float
    winograd: bool = True  # whether its 3x3 convolutions are of the kind that this speeds up
    unit: str = " dB"  # of its scores


def _device(net: nn.Module) -> torch.device:
    return next(net.parameters()).device


def _psnr(x: Tensor, truth: Tensor) -> float:
    return float(-10 * (x.clamp(0, 1) - truth).square().mean((1, 2, 3)).log10().mean())


def _log_error(error: Tensor, sigma: Tensor | float) -> Tensor:
    """PSNR, with a floor so that easy patches do not outweigh those that decide a picture's."""
    return (error.square().mean((1, 2, 3)) + 0.004 * sigma + 1e-6).log().mean()


def denoising_loss(net: nn.Module, patches: Patches, progress: float) -> Tensor:
    rng = patches.rng
    count, size = (14, 48) if progress < 0.6 else (12, 64)
    size -= int(rng.integers(8) * rng.integers(2))  # sizes that the U-Net has to pad
    x = patches.draw(count, size, grey=rng.random() < 0.15).to(_device(net))
    levels = [log_uniform(rng, *((0.5, 130) if rng.random() < 0.35 else (4, 45))) for _ in x]
    sigma = x.new_tensor(levels) / 255
    noisy = x + sigma.view(-1, 1, 1, 1) * torch.randn_like(x)
    return _log_error(net(noisy, sigma) - x, sigma * (sigma / 0.1).clamp_max(1) / 2)


def denoising_scores(net: nn.Module, x: Tensor) -> dict[str, float]:
    unit = torch.randn(x.shape, generator=torch.Generator().manual_seed(0)).to(x)
    return {f"sigma {s}": _psnr(net(x + s / 255 * unit, s / 255), x) for s in (10, 25)}


def restoring_loss(net: nn.Module, patches: Patches, progress: float) -> Tensor:
    """Short runs on small patches come first: they teach the U-Net more in a given time."""
    rng = patches.rng
    usual = 2 + (STAGES - 2) * min(1, progress / 0.55)
    stages = max(1, round(usual + rng.choice([-2, -1, 0, 1, 2], p=[0.03, 0.09, 0.76, 0.09, 0.03])))
    if rng.random() < 0.04:  # as the estimators run it
        stages = int(rng.integers(1, 4))
    count, size = (8, 56) if progress < 0.3 else (6, 64) if progress < 0.8 else (5, 80)
    problem, x, scored = random_problem(patches, count, size, _device(net))
    (restored,) = deque(net(problem, stages), maxlen=1)
    return _log_error((restored - x) * scored, problem.noise_level)


def restoring_scores(net: nn.Module, x: Tensor) -> dict[str, float]:
    shaken = shapes.shake(np.random.default_rng(1), 8)
    cases = {
        "shake, lg": (shaken, 1, LaplaceGaussian(7.65, 7.65)),
        "shake, pg": (shaken, 1, PoissonGaussian(7.65, 40)),
        "x2, lg": (shapes.gaussian(0.7), 2, LaplaceGaussian(2.55, 7.65)),
    }
    scores = {}
    for name, (kernel, scale, noise) in cases.items():
        blur = blur_operator(x.new_tensor(kernel), (x.shape[2], x.shape[3]), scale)
        y = noise.sample(blur.forward(x).cpu(), torch.Generator().manual_seed(0)).to(x)
        (restored,) = deque(net(Problem(y, blur, noise, float(y.mean()))), maxlen=1)
        scores[name] = _psnr(restored, x)
    return scores


RECIPES = {
    "gs": Recipe(GradientStepNet, denoising_loss, denoising_scores, 1.5e-3),
    "fast": Recipe(UnrolledNet, restoring_loss, restoring_scores, 1e-3),
    "assessor": Recipe(AssessorNet, assessing_loss, assessing_scores, 3e-3, False, ""),
    "impulses": Recipe(ImpulseNet, detecting_loss, detecting_scores, 5e-3, False, ""),
}
