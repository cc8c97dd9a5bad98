"""`fast` for volumes: Douglas-Rachford splitting, unrolled with a small 3-D network.

Each stage takes a few steps towards the x that minimises

    sum W (A x - y)^2  +  sum P (x - v)^2  +  |T (x - v)|^2,   x >= 0,

where the network has given the scene v that it expects, and its precision P at each voxel. A x and
x are both split off. So the noise's weights W, open borders, P and the bound are all pointwise,
and what is left is one division in the Fourier domain, where the filter T lives.
"""

import dataclasses
import math
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from icrestore.engine.operators.fourier import dft, inverse_dft, laplacian
from icrestore.engine.priors.unet import EMBEDDING
from icrestore.engine.priors.volume_unet import VolumeUNet
from icrestore.engine.problem import Problem

STAGES, STEPS = 6, 3  # and the steps in each stage
QUIETEST_LEVEL = 0.01  # of the noise in working units, which keeps it clear of the models' floor
CONTEXT = (2, 4, 4)  # voxels beyond the measured ones that the network sees


@dataclasses.dataclass
class _State:
    """In deviations of the noise at the mean brightness, above the floor."""

    x: Tensor
    z: Tensor  # A x
    v: Tensor
    certainty: Tensor  # the logit of P / (P + rho), less the stage's own
    # The splitting's governing sequences, less z and x, and times their penalties mu and rho.
    data_dual: Tensor
    prior_dual: Tensor


class VolumeNet(nn.Module):
    """One U-Net serves every stage. A small network reads the PSF, the noise, the stage's place
    in the run and the last misfit, and sets the splitting and the U-Net's thresholds from them.

    The U-Net sees values over the local noise, through a logarithm, so that a bright spot does not
    set the scale of the rest.
    """

    def __init__(self) -> None:
        super().__init__()
        self.describe = nn.Sequential(nn.Linear(13, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU())
        self.embed = nn.Linear(64, EMBEDDING)
        self.splitting = nn.Linear(64, 8)
        self.prior = VolumeUNet(6, 4)
        self.misfits = nn.Linear(2, 64, bias=False)
        for parameter in (*self.splitting.parameters(), *self.misfits.parameters()):
            nn.init.zeros_(parameter)

    def forward(
        self, problem: Problem, stages: int = STAGES, bfloat16: bool = False
    ) -> Iterator[Tensor]:
        """Yields each stage's estimate of one (1, 1, depth, row, column) volume. `bfloat16` applies
        to the U-Net alone."""
        floor, top = problem.levels
        level, box = _level(problem), seen_by_prior(problem)
        h_dft = problem.operator.adjoint_dft(problem.y.new_ones(())).conj().resolve_conj()
        rough = (4 * laplacian(problem.y) + 0.05).log()
        descriptors, contrast = _descriptors(problem), max((top - floor) / level, 1)
        usual_rho = problem.operator.noise_gain * (contrast / 10) ** -0.6
        x = problem.operator.forward((problem.y - floor) / level)
        zero, misfit = x.new_zeros(()), x.new_zeros(2)
        state, memory = _State(x, x, x, zero, zero, zero), dict[int, Tensor]()
        for stage in range(stages):
            when = [
                (stage + 1) / stages,
                stage == 0,
                stage == stages - 1,
                math.log(stages / STAGES),
            ]
            hidden = self.describe[0](x.new_tensor([[*descriptors, *when]])) + self.misfits(misfit)
            hidden = self.describe[1:](hidden)
            mu, rho, size, slope, relax, sure, momentum, doubt = 2 * self.splitting(hidden)[0]
            target, weight = _measurements(problem, state.z, doubt.exp())
            penalties = 0.3 * mu.exp(), usual_rho * rho.exp()
            spectrum = usual_rho * (size - 1 + (slope + 0.5) * rough).exp()
            share = (state.certainty + sure - 1).sigmoid()
            steps = (
                h_dft,
                target,
                weight,
                share,
                (problem.least - floor) / level,
                penalties,
                spectrum,
            )
            _split(state, *steps, relaxation=2 * (relax + 0.7).sigmoid())
            del steps, share, spectrum
            fit = (target - state.z)[box] * weight[box].sqrt()
            seen = (weight[box] > 0).to(fit.dtype)
            misfit = _misfit(fit.detach(), state.z[box].detach() * seen)
            del target, weight
            with torch.autocast("cpu", torch.bfloat16, enabled=bfloat16):
                v = self._expect(problem, state, box, fit, seen, penalties[1], hidden, memory)
            yield (
                F.leaky_relu(v * level + floor - problem.least, 0.05 * self.training)
                + problem.least
            )
            state.v = v if stage == 0 else v.lerp(state.v, -momentum)

    def _expect(
        self,
        problem: Problem,
        state: _State,
        box: tuple[slice, ...],
        fit: Tensor,
        seen: Tensor,
        rho: Tensor,
        hidden: Tensor,
        memory: dict[int, Tensor],
    ) -> Tensor:
        """The scene that the network expects. It also sets the state's certainty."""
        level, x, z = _level(problem), state.x[box], state.z[box].detach()
        unit = problem.noise.variance(z * level + problem.levels[0]).sqrt() / problem.noise_level
        unit = unit.clamp_min(0.1) + 0.1 * z.relu()
        change, pull = x - state.v[box], state.prior_dual[box] / rho
        planes = [_log(x / (3 * unit)), _log(change / (2 * unit)), _log(pull / (3 * unit))]
        planes += [_log(fit), unit.log() / 2, seen]
        inputs = torch.stack([plane[0, 0] for plane in planes], 1)
        del planes, pull
        step, undo, fade, certainty = self.prior(inputs, self.embed(hidden), memory).to(x).unbind(1)
        expected = x + step * (2 * unit + 0.3 * x.detach().abs()) - undo.tanh() * change
        v, state.certainty = state.x.clone(), torch.zeros_like(state.x)
        v[box], state.certainty[box] = expected * (3 * fade + 4).sigmoid(), 3 * certainty
        return v


def _level(problem: Problem) -> float:
    return problem.noise_level * float(problem.noise_scale)


def _split(
    state: _State,
    h_dft: Tensor,
    target: Tensor,
    weight: Tensor,
    share: Tensor,
    lowest: float,
    penalties: tuple[Tensor, Tensor],
    spectrum: Tensor,
    relaxation: Tensor,
) -> None:
    """STEPS of the recursion. `share` is P / (P + rho), and `spectrum` is |T|^2."""
    (mu, rho), shape = penalties, state.x.shape[2:]
    inverse = 1 / (mu * (h_dft.real.square() + h_dft.imag.square()) + rho + spectrum)
    from_data, from_prior = (mu * inverse) * h_dft.conj(), (rho * inverse).to(h_dft.dtype)
    anchor, trust = dft(state.v, shape) * (spectrum * inverse), 2 * weight / (weight + mu)
    q, s = state.z + state.data_dual / mu, state.x + state.prior_dual / rho
    del inverse
    for _ in range(STEPS):
        reflected, p = q.lerp(target, trust), s.lerp(state.v, share).clamp_min(lowest)
        x_dft = torch.addcmul(anchor, from_data, dft(reflected, shape))
        x_dft = torch.addcmul(x_dft, from_prior, dft(s.lerp(p, 2.0), shape))
        state.x, state.z = inverse_dft(x_dft, shape), inverse_dft(x_dft * h_dft, shape)
        q = q.lerp(reflected.lerp(state.z, 2.0), relaxation / 2)
        s = torch.addcmul(s, relaxation, state.x - p)
    state.data_dual, state.prior_dual = (q - state.z) * mu, (s - state.x) * rho


def _measurements(problem: Problem, z: Tensor, doubt: Tensor) -> tuple[Tensor, Tensor]:
    """The Gaussian measurement, and its weight, that pulls on z as the mixed fidelity does."""
    level, floor = _level(problem), problem.levels[0]
    predicted = z.detach() * level + floor
    residual, variance = problem.noise.linearise(predicted, problem.unclipped(predicted), doubt)
    weight = (problem.noise_level**2 / variance).clamp_max(100)
    return z.detach() + residual / level, problem.weighted(weight)


def _misfit(fit: Tensor, z: Tensor) -> Tensor:
    """The log of the residual's power at two scales, where the light is. Noise alone gives 0, and a
    wrong PSF far more, which tells the next stage to hold to the data less."""
    powers = []
    for sides in ((1, 2, 2), (2, 3, 3)):
        block = [min(side, n) for side, n in zip(sides, fit.shape[2:], strict=True)]
        fit, z = F.avg_pool3d(fit, block) * math.prod(block) ** 0.5, F.avg_pool3d(z, block)
        light = z.relu() + 0.1
        powers.append(((light * fit**2).sum() / light.sum()).clamp_min(0.3).log())
    return torch.stack(powers)


def _log(t: Tensor) -> Tensor:
    """Linear near zero, and logarithmic far from it on either side."""
    return t.abs().log1p().copysign(t)


def seen_by_prior(problem: Problem) -> tuple[slice, ...]:
    """The measured voxels with their CONTEXT. The margin beyond only has to explain stray light."""
    box = [slice(None)] * 5
    if problem.mask is not None:
        for axis, more in enumerate(CONTEXT, 2):
            others = tuple(i for i in range(5) if i != axis)
            if len(found := problem.mask.amax(others).nonzero()):
                box[axis] = slice(max(int(found[0]) - more, 0), int(found[-1]) + 1 + more)
    return tuple(box)


def _descriptors(problem: Problem) -> list[float]:
    """Nine numbers that describe the PSF, the noise and the light, whatever the volume's size."""
    a, level, (floor, top) = problem.operator, _level(problem), problem.levels
    overlap = inverse_dft(a.gram, a.shape).reshape(a.shape)  # the PSF's autocorrelation
    lags = [(1, 0, 0), (3, 0, 0), (0, 1, 0), (0, 0, 1), (0, 3, 0), (0, 0, 3)]
    values = torch.stack(
        [overlap[*(i % n for i, n in zip(lag, a.shape, strict=True))] for lag in lags]
    )
    z1, z3, y1, x1, y3, x3 = ((1.01 - values / overlap[0, 0, 0]).log() + 1).tolist()
    dark, bright = (
        problem.noise.variance(torch.tensor([floor, top], dtype=torch.float32)).log().tolist()
    )
    heights = (top - floor, problem.brightness - floor, floor - problem.least)
    light = [math.log1p(max(height, 0) / level) / 2 - 1 for height in heights]
    blur = [math.log(a.noise_gain) / 2 + 2.5, z1, z3, (y1 + x1) / 2, (y3 + x3) / 2]
    return [*light, (bright - dark) / 2 - 1, *blur]
