"""Trains `camera`: `fast`, specialised for the noise that a camera's own processing leaves."""

from collections import deque

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from icrestore.engine.noise import Gaussian, Noise, PoissonGaussian
from icrestore.engine.noise.correlation import NoiseCorrelation
from icrestore.engine.operators import blur_operator
from icrestore.engine.problem import Problem
from icrestore.engine.solvers.unrolled import CAMERA_STAGES
from icrestore.estimate.assessor import assess, weighted_median
from icrestore.estimate.assessor_net import AssessorNet
from icrestore.networks import registry
from icrestore.training import cameras, sensors
from icrestore.training.assessing import correlation_of
from icrestore.training.pictures import Patches
from icrestore.training.scores import device_of, log_error, psnr
from icrestore.training.synthetic import log_uniform

COUNT, SIDE, SLACK = 6, 72, 8  # patches are cut from larger ones, so JPEG's grid can lie anywhere
VALIDATION_BATCHES = 12
ASSESSED = 0.75  # the share of steps whose noise is described by the assessor


def _scene(patches: Patches, side: int) -> np.ndarray:
    """At a sensor's full size, a scene is softer than a picture that was reduced for showing."""
    rng = patches.rng
    zoom = log_uniform(rng, 1.3, 8) if rng.random() < 0.8 else 1
    x = (
        patches.draw(1, 8 + round(side / zoom), grey=False)[0, :, 4:-4, 4:-4]
        .permute(1, 2, 0)
        .numpy()
    )
    x = sensors.resized(x, side, Image.Resampling.BICUBIC).clip(0, 1)
    if rng.random() < 0.3:
        x = sensors.smoothed(x, log_uniform(rng, 0.4, 3))
    if rng.random() < 0.5:
        contrast = log_uniform(rng, 0.15, 1)
        x = x * contrast + rng.uniform(0, 1 - contrast) * rng.choice([0.2, 1])
    return x


def _roughly_described(rng: sensors.Rng, error: Tensor) -> tuple[float, NoiseCorrelation]:
    """As the classical fits would: by the noise in the flattest parts, with an error."""
    cells = torch.nn.functional.avg_pool2d(error.square().mean(0, keepdim=True), 12).sqrt()
    (row,) = correlation_of(error[None]).tolist()
    lags = np.clip(row[:4] + rng.normal(-0.03, 0.05, 2).repeat(2), 0, 0.92)
    ratio = float(np.clip(np.exp(row[4] + rng.normal(0, 0.2)), 0.1, 2))
    level = float(cells.quantile(0.3)) * rng.lognormal(-0.15, 0.22)
    return level, NoiseCorrelation(*[*lags.tolist(), ratio])


def _assessed(rng: sensors.Rng, y: Tensor) -> tuple[float, NoiseCorrelation] | None:
    """As the bundled assessor describes it, so that `camera` learns to allow for its biases."""
    net = registry.own(AssessorNet, registry.bundled_path("assessor"), y.device)
    with torch.no_grad():
        verdict = assess(net, [y.cpu().numpy()], (0, 1))
    if verdict is None:
        return None
    level = weighted_median(verdict.readings.sigma, verdict.readings.weight)
    return level * rng.lognormal(0, 0.08), verdict.correlation


def random_photographs(patches: Patches, device: torch.device) -> tuple[Problem, Tensor]:
    rng = patches.rng
    sigma, pairs = log_uniform(rng, 1.3, 18) / 255, []
    for _ in range(COUNT):
        top, left = rng.integers(SLACK + 1, size=2)
        pair = cameras.photograph(
            rng, _scene(patches, SIDE + SLACK), sigma * rng.lognormal(0, 0.15)
        )
        pairs.append(np.rot90(np.stack(pair)[:, top:, left:][:, :SIDE, :SIDE], top, (1, 2)))
    y, x = torch.tensor(np.stack(pairs, 1)).float().permute(0, 1, 4, 2, 3).contiguous().to(device)
    is_assessed = rng.random() < ASSESSED
    described = [
        (is_assessed and _assessed(rng, one)) or _roughly_described(rng, error)
        for one, error in zip(y, y - x, strict=True)
    ]
    gain = log_uniform(rng, 1, 4) if rng.random() < 0.15 else 1  # a dark picture is stretched
    gain = min(gain, 1.2 / float(y.max() + 0.1)) if gain > 1 else 1
    y, x = y * gain, x * gain
    levels = gain * y.new_tensor([level for level, _ in described]).clamp_min(0.3 / 255)
    level, brightness = float(levels.mean()), float(x.mean())
    noise: Noise = Gaussian(255 * level)
    if rng.random() < 0.25:
        noise = PoissonGaussian(255 * level * 0.7, 2 * (brightness + 0.01) / level**2)
    spectra = [correlation.spectrum(y) for _, correlation in described]
    scales = (levels / level).view(-1, 1, 1, 1)
    identity = blur_operator(y.new_ones(1, 1), (SIDE, SIDE))
    return Problem(y, identity, noise, brightness, None, None, scales, torch.cat(spectra)), x


def developing_loss(net: nn.Module, patches: Patches, progress: float) -> Tensor:
    problem, x = random_photographs(patches, device_of(net))
    (restored,) = deque(net(problem, CAMERA_STAGES), maxlen=1)
    return log_error((restored - x)[..., 2:-2, 2:-2], problem.noise_level / 3)


def developing_scores(net: nn.Module, held_out: Tensor) -> dict[str, float]:
    patches, gains = Patches.of_batch(held_out), []
    for _ in range(VALIDATION_BATCHES):
        problem, x = random_photographs(patches, held_out.device)
        gains.append(psnr(deque(net(problem, CAMERA_STAGES), maxlen=1)[0], x) - psnr(problem.y, x))
    return {"gain": float(np.mean(gains))}
