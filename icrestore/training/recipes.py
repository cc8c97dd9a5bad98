"""What each bundled network is trained to do, and how it is validated."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from icrestore.engine.priors.gradient_step import GradientStepNet
from icrestore.engine.solvers.unrolled import UnrolledNet
from icrestore.engine.solvers.volume import VolumeNet
from icrestore.estimate.assessor_net import AssessorNet
from icrestore.estimate.impulses import ImpulseNet
from icrestore.fast.denoiser import DenoiserNet
from icrestore.training.assessing import assessing_loss, assessing_scores
from icrestore.training.deconvolving import deconvolving_loss, deconvolving_scores
from icrestore.training.denoising import denoising_batch, denoising_error, denoising_scores
from icrestore.training.detecting import detecting_loss, detecting_scores
from icrestore.training.grey import grey_loss, grey_scores
from icrestore.training.pictures import Patches
from icrestore.training.regularising import prior_loss, prior_scores
from icrestore.training.restoring import restoring_loss, restoring_scores
from icrestore.training.scores import device_of
from icrestore.training.skies import sky_loss, sky_scores
from icrestore.training.soap import DECAY


@dataclasses.dataclass(frozen=True)
class Batched:
    """A loss in two parts, whose batches are made on the device and all have one shape."""

    draw: Callable[[Patches, torch.device], Any]
    error: Callable[[nn.Module, Any], Tensor]

    def __call__(self, net: nn.Module, patches: Patches, progress: float) -> Tensor:
        return self.error(net, self.draw(patches, device_of(net)))


@dataclasses.dataclass(frozen=True)
class Recipe:
    build: Callable[[], nn.Module]
    loss: Callable[[nn.Module, Patches, float], Tensor]  # the float runs from 0 to 1
    validate: Callable[[nn.Module, Tensor], dict[str, float]]
    rate: float
    winograd: bool = True  # whether its 3x3 convolutions are of the kind that this speeds up
    unit: str = " dB"  # of its scores
    decay: float = DECAY  # of the convolutions' weights, for each unit of the rate
    stored_as: torch.dtype | None = None  # in its file, if not as it is trained


RECIPES = {
    "gs": Recipe(GradientStepNet, prior_loss, prior_scores, 8e-4, unit=""),
    "fast": Recipe(UnrolledNet, restoring_loss, restoring_scores, 1e-3),
    "grey": Recipe(UnrolledNet, grey_loss, grey_scores, 1e-3),
    "denoiser": Recipe(
        DenoiserNet,
        Batched(denoising_batch, denoising_error),
        denoising_scores,
        7e-4,
        decay=0.05,
        stored_as=torch.float16,
    ),
    "volume": Recipe(VolumeNet, deconvolving_loss, deconvolving_scores, 2e-3),
    "sky": Recipe(VolumeNet, sky_loss, sky_scores, 1.5e-3),
    "assessor": Recipe(AssessorNet, assessing_loss, assessing_scores, 3e-3, False, ""),
    "impulses": Recipe(ImpulseNet, detecting_loss, detecting_scores, 5e-3, False, ""),
}
