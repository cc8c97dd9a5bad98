"""The bundled gradient-step denoiser, D = Id - grad g (Hurault, Leclaire and Papadakis, 2022)."""

import dataclasses
import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from icrestore.engine.priors.unet import EMBEDDING, UNet, fold


@dataclasses.dataclass(frozen=True)
class Task:
    """What a denoiser is the prior for. The default is plain denoising.

    Inside a converged iteration it does not meet white noise, but the residual blurred by A^T.
    """

    ill_posedness: float = 0.0  # from 0 with no blur, to 1 where no detail passes
    scale: int = 1
    step: float = 1.0  # gamma psi as a share of its usual size; sigma goes with its square root

    def features(self) -> list[float]:
        return [self.ill_posedness, math.log(self.scale), math.log(self.step) / 2]


DENOISING = Task()
FAINTEST = 1e-5  # a sigma below this sets the thresholds as this does; at 0, D is the identity
TASK_GAIN = 4  # speeds the learning of the weights that read a task, which start from zero


class GradientStepNet(nn.Module):
    """g = sigma^2 |r|^2 / 2, where r is a smooth network with eight values a pixel, for x of shape
    (batch, channel, row, column). x and the noise level sigma are on a full scale of 1.

    An r wider than the picture learns about 1 dB more in a given time than r = x - N(x) does.
    """

    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Sequential(nn.Linear(2, EMBEDDING), nn.SiLU())
        self.unet = UNet(16, (48, 64, 80), 32, F.silu)
        self.tasks = nn.Linear(len(DENOISING.features()), EMBEDDING, bias=False)
        nn.init.zeros_(self.tasks.weight)
        # The share of g that is left out, with no blur and under the worst. Removing all of a flat
        # region's noise takes L = 1, and no penalty held it quite under that.
        self.relaxation: Tensor
        self.register_buffer("relaxation", torch.zeros(2))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        unaware = torch.zeros_like(self.tasks.weight)  # as weights before version 3 are
        state.setdefault(prefix + "tasks.weight", unaware)
        state.setdefault(prefix + "relaxation", torch.zeros(2))  # and those before version 4
        super()._load_from_state_dict(state, prefix, *rest)

    @property
    def knows_tasks(self) -> bool:
        """Whether it was trained for its fixed points, and not only to denoise."""
        return bool(self.tasks.weight.any())

    def potential(self, x: Tensor, sigma: Tensor | float, task: Task = DENOISING) -> Tensor:
        """g(x), one value a picture, for grey or RGB. Other channels each count as grey."""
        if x.shape[1] not in (1, 3):
            return torch.stack([self.potential(one, sigma, task) for one in x.split(1, 1)]).sum(0)
        sigma = torch.as_tensor(sigma, dtype=x.dtype).to(x.device, copy=True)
        sigma = sigma.reshape(-1, 1).expand(len(x), 1)
        grey = torch.full_like(sigma, x.shape[1] == 1)
        linear, activation = self.embed
        embedding = linear(torch.cat([(10 * sigma.clamp_min(FAINTEST)).log(), grey], 1))
        embedding = activation(embedding + self.tasks(TASK_GAIN * x.new_tensor(task.features())))
        sigma = sigma[..., None, None]
        rgb = (x.expand(-1, 3, -1, -1) - 0.45) / (2 * (sigma**2 + 0.03**2).sqrt())
        frame = torch.ones_like(x[:, :1])  # lets the network tell the border from a dark edge
        # Zero padding: copies of the edge would each add their gradient to it.
        r, _ = self.unet(fold(torch.cat([rgb, frame], 1), "constant"), embedding)
        r = r[..., : (x.shape[2] + 1) // 2, : (x.shape[3] + 1) // 2]
        relaxed = 1 - self.relaxation[0].lerp(self.relaxation[1], task.ill_posedness)
        return relaxed * (sigma * r).square().sum((1, 2, 3)) * x.shape[1] / 6

    def forward(self, x: Tensor, sigma: Tensor | float, task: Task = DENOISING) -> Tensor:
        learned = x.requires_grad or (torch.is_tensor(sigma) and sigma.requires_grad)
        differentiable = torch.is_grad_enabled() and (self.training or learned)
        with torch.inference_mode(False), torch.enable_grad():
            z = x.clone() if x.is_inference() else x
            z = z if differentiable and z.requires_grad else z.detach().requires_grad_()
            g = self.potential(z, sigma, task).sum()
            (gradient,) = torch.autograd.grad(g, z, create_graph=differentiable)
        return x - gradient


@dataclasses.dataclass(frozen=True)
class Adapted:
    """The network as the denoiser for one task."""

    net: GradientStepNet
    task: Task

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        return self.net(x, sigma, self.task)

    def potential(self, x: Tensor, sigma: float) -> Tensor:
        return self.net.potential(x, sigma, self.task)
