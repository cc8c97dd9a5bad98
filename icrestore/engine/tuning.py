"""Settles a run's weights: the user's, else the printed ones or those that the noise implies."""

import dataclasses
from collections.abc import Sequence

from icrestore.engine import presets
from icrestore.engine.data_term import DataTerm
from icrestore.engine.denoisers import Denoiser, Prior
from icrestore.engine.loop import Stop
from icrestore.engine.methods import Method, Setup
from icrestore.engine.operators import Blur, roughness
from icrestore.engine.problem import Problem
from icrestore.engine.tv import TotalVariation
from icrestore.options import Options

# A second network's sigma as a share of the first's, and TV's weight in either place as a share of
# the sigma that a network would have there.
SECOND = 0.15
TV_FIRST, TV_SECOND = 0.6, 0.03


def settle(
    method: Method, problem: Problem, denoisers: Sequence[Denoiser], options: Options, warm: bool
) -> Setup:
    a, printed = problem.operator, options.preset == "paper"
    scale = a.scale if isinstance(a, Blur) else 1
    mixed = options.fidelity == "mixed" if options.fidelity else method.mixed
    noise = problem.noise if mixed else problem.as_gaussian().noise
    given = options.weights
    if printed:
        given = presets.printed(method.family, problem.noise, scale) | given

    gain = 1.0 if isinstance(a, Blur) else a.squared_norm
    ill = 1 - _passed(problem) ** 0.5  # 0 for denoising, where weight = rho = 1 is exact
    weight = method.weight**ill * scale**0.7 * problem.deviation**2 / gain
    fidelity = noise.fidelity(weight / method.gamma, problem.brightness)
    lambdas = {name: given[name] for name in vars(fidelity) if name in given}

    rho = method.rho * (problem.deviation / gain**0.5 / 0.05) ** 0.08  # heavy noise wants more
    level = rho**ill * scale**0.6 * problem.deviation * _coarse(problem) / gain**0.5
    priors = []
    for place, denoiser in enumerate(denoisers):
        sigma = level * (1, SECOND)[place]
        if isinstance(denoiser, TotalVariation):
            sigma *= (TV_FIRST, TV_SECOND)[place]
        if (ratio := given.get(f"rho{place + 1}")) is not None:
            sigma = ratio * problem.noise.total
        priors.append(Prior(denoiser, sigma * options.strength))

    stop = method.stop
    if method.warm and not warm:
        stop = Stop(presets.ITERATIONS, stop.tolerance / 100)
    if printed or options.iterations:
        stop = Stop(options.iterations or presets.ITERATIONS)
    data = DataTerm(problem, dataclasses.replace(fidelity, **lambdas))
    return Setup(data, priors, given.get("gamma", method.gamma), given.get("eta"), stop, printed)


def _passed(problem: Problem) -> float:
    """The share of white noise's power that the operator lets through."""
    a = problem.operator
    return min(float(a.kernel.square().sum()) / a.scale**2, 1) if isinstance(a, Blur) else 0.0


def _coarse(problem: Problem) -> float:
    """The paper's fidelities are for white noise. Correlated noise is met with a stronger prior."""
    if problem.spectrum is None:
        return 1.0
    band = (-4 * roughness(problem.y)).exp()
    return max(float((problem.spectrum.mean(1) * band).sum() / band.sum()), 1) ** 0.5
