"""Trains `grey`: `fast`, specialised for denoising one channel. Most of what it sees is as soft and
as finely mottled as a microscope's frames are, which a prior for photographs paints over."""

from collections import deque

import numpy as np
import torch
from PIL import Image
from scipy.ndimage import gaussian_filter
from torch import Tensor, nn

from icrestore.engine.noise import Noise, PoissonGaussian
from icrestore.engine.noise.correlation import DECAY, NoiseCorrelation
from icrestore.engine.operators import blur_operator, fourier_filter
from icrestore.engine.problem import Problem
from icrestore.engine.solvers.unrolled import GREY_STAGES
from icrestore.training import problems, sensors
from icrestore.training.pictures import Patches
from icrestore.training.scores import device_of, log_error, psnr
from icrestore.training.synthetic import log_uniform

COUNT, SIDE, RIM = 5, 72, 4  # the RIM is cut off after resizing and smoothing
MICROSCOPES, VALIDATION_BATCHES = 0.65, 24  # the first is their share of the batches


def _specimen(patches: Patches) -> np.ndarray:
    """A drawn section, a real frame at another magnification, or any scene as if it glowed under
    an objective."""
    rng, side, kind = patches.rng, SIDE + 2 * RIM, patches.rng.random()
    if kind < 0.45:
        x = gaussian_filter(patches.section(side), 0.45)  # hides its rounding
    elif kind < 0.9:
        shrunk = log_uniform(rng, 0.7, 2.2)
        x = patches.micrograph(round(side * shrunk))[..., None]
        x = sensors.resized(np.ascontiguousarray(x), side, Image.Resampling.BICUBIC)[..., 0]
        x = gaussian_filter(x, rng.uniform(0.3, 0.7) / min(shrunk, 1))  # hides its own noise
    else:
        x = patches.draw(1, side, grey=True)[0, 0].numpy() ** rng.uniform(1, 3)
        width = log_uniform(rng, 0.6, 2)
        x = gaussian_filter(x, width) + rng.uniform(0, 1) * gaussian_filter(x, 4 * width)
    x = x[RIM:-RIM, RIM:-RIM]
    x = (x - rng.choice([0, 1, rng.random()]) * x.min()).clip(0)
    return x / max(x.max(), 0.15) * log_uniform(rng, 0.2, 1.15)


def _detector(rng: problems.Rng, x: Tensor, generator: torch.Generator) -> tuple[Noise, Tensor]:
    """The noise that a solver is told of, and the error. A photomultiplier's gain varies from
    photon to photon, which gives the error a longer tail than the model's."""
    noise = PoissonGaussian(log_uniform(rng, 0.5, 14), log_uniform(rng, 4, 400))
    if rng.random() < 0.6:
        return noise, noise.sample(x, generator) - x
    spread = rng.uniform(0.1, 1)  # the gain's variance over its squared mean
    photons = noise.sigma_p * (1 + spread)
    signal = rng.gamma(rng.poisson(x.numpy() * photons) / spread, spread) / photons
    read = rng.normal(0, noise.sigma_g / 255, x.shape)
    return noise, torch.from_numpy(signal + read).float() - x


def _correlated(rng: problems.Rng, error: Tensor) -> tuple[Tensor, Tensor]:
    """Also returns the spectrum that a solver is told of, whose decay is mostly an estimate."""
    correlation, decay = problems.random_correlation(rng), log_uniform(rng, 1, 3)
    if decay > 2 and max(correlation[:2]) > 0.7:  # no noise is both so smooth and so abrupt
        decay = 2
    told = decay * rng.lognormal(0, 0.1) if decay > 2 or rng.random() < 0.7 else DECAY
    actual = correlation.spectrum(error, decay)
    return fourier_filter(error, actual.sqrt()), correlation.spectrum(error, told)


def random_frames(
    patches: Patches, device: torch.device, microscope: bool
) -> tuple[Problem, Tensor]:
    """A batch, and its clean pictures."""
    rng = patches.rng
    generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
    if microscope:
        x = torch.from_numpy(np.stack([_specimen(patches) for _ in range(COUNT)])).float()[:, None]
    else:
        x = patches.draw(COUNT, SIDE, grey=True)
    x = x * (log_uniform(rng, 0.3, 3) if rng.random() < 0.08 else 1)
    if microscope and rng.random() < 0.7:
        noise, error = _detector(rng, x, generator)
    else:
        noise = problems.random_noise(rng, blurred=False)
        error = noise.sample(x, generator) - x
    kind, spectrum = rng.random(), None
    if kind < 0.27:
        error, spectrum = _correlated(rng, error)
    elif kind < (0.6 if microscope else 0.35):  # too slight for the estimator to report
        error, _ = problems.correlated(rng, error, NoiseCorrelation(*rng.uniform(0, 0.1, 2)))
    scales = torch.tensor(rng.lognormal(0, 0.15, (COUNT, 1, 1, 1))).float()
    y, clipped = x + scales * error, None
    if rng.random() < 0.3 and x.max() < 1.5:
        black = -rng.choice([0, rng.uniform(0, 0.06)])  # under an offset that was taken off
        y, clipped = y.clamp(black, 1), ((y >= 1).float() - (y <= black).float()).to(device)
    if rng.random() < 0.6:  # the noise was estimated
        scales = scales * rng.lognormal(0, 0.05)
    brightness = float(x.mean()) * rng.lognormal(-0.2 * microscope, 0.35)
    identity = blur_operator(torch.ones(1, 1, device=device), (SIDE, SIDE))
    spectrum = None if spectrum is None else spectrum.to(device)
    problem = Problem(
        y.to(device), identity, noise, brightness, None, clipped, scales.to(device), spectrum
    )
    return problem, x.to(device)


def grey_loss(net: nn.Module, patches: Patches, progress: float) -> Tensor:
    problem, x = random_frames(patches, device_of(net), patches.rng.random() < MICROSCOPES)
    (restored,) = deque(net(problem, GREY_STAGES), maxlen=1)
    return log_error(restored - x, problem.noise_level / 2)


def grey_scores(net: nn.Module, held_out: Tensor) -> dict[str, float]:
    scores = {}
    for name, microscope in (("micrographs", True), ("other scenes", False)):
        patches, each = Patches.of_batch(held_out), []
        for _ in range(VALIDATION_BATCHES):
            problem, x = random_frames(patches, held_out.device, microscope)
            each.append(psnr(deque(net(problem, GREY_STAGES), maxlen=1)[0], x.clamp(0, 1)))
        scores[name] = float(np.mean(each))
    return scores
