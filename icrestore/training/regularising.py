"""Trains `gs` as a regulariser: for the fixed points of the paper's iteration, with L under 1."""

import dataclasses
import functools
from collections import deque

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from icrestore.engine.data_step import dot
from icrestore.engine.data_term import DataTerm
from icrestore.engine.operators import fourier_filter
from icrestore.engine.precision import full_float32
from icrestore.engine.priors import spectrum
from icrestore.engine.priors.base import Prior
from icrestore.engine.priors.gradient_step import DENOISING, Adapted, GradientStepNet
from icrestore.engine.problem import Problem
from icrestore.engine.solvers.defaults import STEPS, task_of, trained_balance
from icrestore.engine.solvers.recursions import Map
from icrestore.engine.solvers.unrolled import UnrolledNet
from icrestore.networks import checkpoints, registry, winograd
from icrestore.training.pictures import Patches
from icrestore.training.problems import random_problem, validation_problems
from icrestore.training.scores import device_of, floored_error, log_error, psnr
from icrestore.training.synthetic import log_uniform

DENOISING_FIRST = 0.1  # of the schedule: random weights have no fixed points to improve
DENOISING_SHARE = 0.4  # of the loss, after that
FORWARD_STEPS, ADJOINT_STEPS = 11, 7
# The target is mostly the result of `fast`, which is near the posterior mean. That has nearly the
# same minimiser as the clean patch gives, with a fifth of the variance in the gradient.
TRUTH_SHARE = 0.15
# One wild gradient can wreck the network. So a run is left out if it ends this many times further
# from `fast` than the truth is, in squares; and an adjoint is cut to this many times its error.
UNSTABLE, LONGEST_ADJOINT = 4, 15
# The Hessian's eigenvalues are penalised outside this range. It is narrower than -1 to 1, since a
# whole picture has worse places than a few patches do.
LEAST, GREATEST, GREATEST_UNDER_NOISE = -0.7, 0.87, 0.81
PROBE_STEPS = 16
BATCHES = ((5, 40), (4, 48), (3, 56), (2, 72))  # patches, and their side


@dataclasses.dataclass(frozen=True)
class FixedPoint:
    """F(w) = D(w) - w - grad psi(D(w)) = 0: where PnP-PGD rests, and PnP-DYS with one prior."""

    prior: Prior
    data: DataTerm
    step: float

    @classmethod
    def of(cls, net: GradientStepNet, problem: Problem, step: float = 1.0) -> "FixedPoint":
        task = task_of(problem, step)
        weight, sigma = trained_balance(problem, task)
        data = DataTerm(problem, problem.noise.fidelity(weight, problem.brightness))
        return cls(Prior(Adapted(net, task), sigma), data, step)

    def residual(self, w: Tensor) -> Tensor:
        x = self.prior(w)
        return x - w - self.data.gradient(x)

    def solve(self, residual: Map, start: Tensor, near: Tensor, steps: int) -> Tensor:
        """A zero of F or of its linearisation, by Polyak's heavy ball, which avoids saddles."""
        multiplier = 1 / (0.6 + 0.9 * self.data.curvature(near))
        momentum, move = 1 - 0.5 * self.step**0.4, torch.zeros_like(start)
        for _ in range(round(steps / self.step**0.4)):
            move = momentum * move + fourier_filter(residual(start), multiplier)
            start = start + move
        return start

    def adjoint(self, w: Tensor, error: Tensor, near: Tensor) -> Tensor:
        """The b for which b . dD is the change in error . x, when D changes by dD at w and the
        fixed point x follows. By the implicit function theorem, it solves F'(w) b = -error."""
        here = self.residual(w)

        def linearised(b: Tensor) -> Tensor:
            length = spectrum.nudge(b, self.prior.sigma)
            return error + (self.residual(w + length * b) - here) / length

        return self.solve(linearised, 2 * error, near, ADJOINT_STEPS)


@functools.cache
def _teacher(device: torch.device) -> UnrolledNet:
    path = registry.bundled_path("fast")
    net = checkpoints.install(UnrolledNet(), checkpoints.read(path), path, device)
    winograd.accelerate(net)
    return net.train()  # for its fewer conjugate-gradient steps


def fixed_point_loss(net: GradientStepNet, patches: Patches) -> tuple[Tensor, Tensor]:
    """A surrogate whose gradient is that of the fixed points' log error, and the penalty there."""
    rng, device = patches.rng, device_of(net)
    count, size = BATCHES[rng.integers(len(BATCHES))]
    problem, x, scored = random_problem(patches, count, size, device)
    step = log_uniform(rng, *((STEPS[0], 0.7) if rng.random() < 0.15 else (0.7, STEPS[1])))
    point = FixedPoint.of(net, problem, step)
    with torch.no_grad():
        (taught,) = deque(_teacher(device)(problem), maxlen=1)
        # So few steps fall short of the fixed point. Coming from both sides cancels the bias.
        coldness = x.new_tensor(rng.uniform(-0.6, 1, (len(x), 1, 1, 1)).clip(0))
        warm = taught - point.data.gradient(taught)
        start = warm.lerp(problem.operator.start(problem.y), coldness)
        w = point.solve(point.residual, start, taught, FORWARD_STEPS)
        stable = dot(w - warm, w - warm) < UNSTABLE * dot(warm - x, warm - x)
        w = w.where(stable, warm)
    restored = point.prior(w)
    with torch.no_grad():
        error = (restored - taught.lerp(x, TRUTH_SHARE)) * scored
        adjoint = point.adjoint(w, error, taught).nan_to_num(0, 0, 0)
        growth = (dot(adjoint, adjoint) / dot(error, error).clamp_min(1e-30)).sqrt()
        adjoint *= stable / (step * growth / LONGEST_ADJOINT).clamp_min(1)
        usual = floored_error((restored - x) * scored, problem.noise_level)
    loss = (2 * (adjoint * restored).mean((1, 2, 3)) / usual).mean()
    return loss, lipschitz_penalty(point.prior, w[:1])


def denoising_loss(net: GradientStepNet, patches: Patches, batches: int) -> tuple[Tensor, Tensor]:
    """The log error under white Gaussian noise, and on average the penalty on one patch."""
    rng = patches.rng
    count, size = BATCHES[rng.integers(len(BATCHES))]
    size -= int(rng.integers(8) * rng.integers(2))  # sizes that the U-Net has to pad
    x = patches.draw(batches * count, size, grey=rng.random() < 0.15).to(device_of(net))
    levels = [log_uniform(rng, *((0.5, 130) if rng.random() < 0.35 else (4, 45))) for _ in x]
    sigma = x.new_tensor(levels) / 255
    noisy = x + sigma.view(-1, 1, 1, 1) * torch.randn_like(x)
    loss = log_error(net(noisy, sigma) - x, sigma * (sigma / 0.1).clamp_max(1) / 2)
    if rng.random() < 0.5:
        return loss, x.new_zeros(())
    probed = noisy[:1].lerp(x[:1], max(rng.uniform(-3, 1), 0))  # a second prior meets clean ones
    prior = Prior(Adapted(net, DENOISING), levels[0] / 255)
    return loss, 2 * lipschitz_penalty(prior, probed, GREATEST_UNDER_NOISE)


def lipschitz_penalty(prior: Prior, x: Tensor, greatest: float = GREATEST) -> Tensor:
    """How far the Hessian's extreme eigenvalues pass their bounds.

    x must be of the sizes that the loss sees. On cheaper, smaller crops the network learns to tell
    the two apart by their borders, and then passes the bounds by far on whole pictures.
    """
    with torch.no_grad():
        values, vectors = spectrum.extremes(prior, x, prior.sigma, torch.randn_like(x), PROBE_STEPS)
        excess = torch.stack([(LEAST - values[0]) / 4, values[1] - greatest])
    end, picture = (excess > 0).nonzero().T
    if not len(end):
        return x.new_zeros(())
    x, v = x[picture], vectors[end, picture]
    length = spectrum.nudge(v, prior.sigma)
    ahead, behind = prior(torch.cat([x + length * v, x - length * v])).chunk(2)
    quotient = 1 - (dot(v, ahead - behind) / (2 * length)).flatten()
    over = torch.where(end == 0, (LEAST - quotient) / 4, quotient - greatest).relu()
    return F.smooth_l1_loss(over, 0 * over, reduction="sum", beta=0.08) / values.shape[1]


@full_float32()
def prior_loss(net: nn.Module, patches: Patches, progress: float) -> Tensor:
    assert isinstance(net, GradientStepNet)
    if progress < DENOISING_FIRST:
        return denoising_loss(net, patches, 4)[0]
    restoring, penalty = fixed_point_loss(net, patches)
    denoising, other = denoising_loss(net, patches, 1)
    firmness = 0.15 + 0.8 * progress**2
    return restoring + DENOISING_SHARE * denoising + firmness * (penalty + other)


@full_float32()
def prior_scores(net: nn.Module, x: Tensor) -> dict[str, float]:
    """PSNR as a denoiser and at the fixed points, and L at the first of them."""
    assert isinstance(net, GradientStepNet)
    unit = torch.randn(x.shape, generator=torch.Generator().manual_seed(0)).to(x)
    scores = {"sigma 25": psnr(net(x + 25 / 255 * unit, 25 / 255), x)}
    x, unit = x[::2, :, -80:, -80:], unit[::2, :, -80:, -80:]
    for name, problem in validation_problems(x).items():
        point, start = FixedPoint.of(net, problem), problem.operator.start(problem.y)
        w = point.solve(point.residual, start, start, 3 * FORWARD_STEPS)
        scores[name] = psnr(point.prior(w), x)
        if "L" not in scores:
            values, _ = spectrum.extremes(point.prior, w, point.prior.sigma, unit, 2 * PROBE_STEPS)
            scores["L"] = float(values.abs().max())
    return scores
