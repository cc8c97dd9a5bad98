"""A run's parameters: the user's, else the paper preset's or those that the noise implies.

Every constant and exponent here was chosen on pictures held out of the training set.
"""

import dataclasses
from collections.abc import Sequence

from icrestore.engine.data_term import DataTerm
from icrestore.engine.operators import laplacian
from icrestore.engine.priors.base import Denoiser, Prior
from icrestore.engine.priors.gradient_step import Task
from icrestore.engine.priors.tv import TotalVariation
from icrestore.engine.problem import Problem
from icrestore.engine.solvers import presets
from icrestore.engine.solvers.loop import Stop
from icrestore.engine.solvers.methods import Method, Setup
from icrestore.options import Options

# A second network's sigma as a share of the first's, and TV's weight in either place as a share of
# the sigma that a network would have there.
SECOND = 0.15
TV_FIRST, TV_SECOND = 0.6, 0.03

# What `gs` is trained for, as a Method's weight and rho. They are about the paper's own. A heavy
# fidelity and a strong denoiser converge in a fraction of the steps that light ones take.
TRAINED_WEIGHT, TRAINED_RHO = 6.0, 1.8


def task_of(problem: Problem, step: float = 1.0) -> Task:
    a = problem.operator
    return Task(1 - min(a.noise_gain, 1) ** 0.5, a.scale, step)


def trained_balance(problem: Problem, task: Task) -> tuple[float, float]:
    """The weight of the negative log-likelihood in gamma psi, and sigma_1, that `gs` expects."""
    noise_level = problem.noise_level / problem.operator.flux_gain**0.5
    size = task.step * task.scale**0.7
    weight = size * TRAINED_WEIGHT**task.ill_posedness * noise_level**2
    return weight, size**0.5 * TRAINED_RHO**task.ill_posedness * noise_level * _coarse(problem)


def set_up(
    method: Method, problem: Problem, denoisers: Sequence[Denoiser], options: Options, warm: bool
) -> Setup:
    a, paper = problem.operator, options.preset == "paper"
    scale, flux_gain = a.scale, a.flux_gain
    mixed = options.fidelity == "mixed" if options.fidelity else method.mixed
    noise = problem.noise if mixed else problem.as_gaussian().noise
    given = options.weights
    if paper:
        given = presets.paper_preset(method.family, problem.noise, scale) | given

    ill_posedness = 1 - min(a.noise_gain, 1) ** 0.5  # 0 for denoising: weight = rho = 1 is exact
    weight = method.weight**ill_posedness * scale**0.7 * problem.noise_level**2 / flux_gain
    fidelity = noise.fidelity(weight / method.gamma, problem.brightness)
    lambdas = {name: given[name] for name in vars(fidelity) if name in given}

    noise_level = problem.noise_level / flux_gain**0.5
    rho = method.rho * (noise_level / 0.05) ** 0.08  # heavy noise wants more
    level = rho**ill_posedness * scale**0.6 * noise_level * _coarse(problem)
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
    if paper or options.iterations:
        stop = Stop(options.iterations or presets.ITERATIONS)
    data = DataTerm(problem, dataclasses.replace(fidelity, **lambdas))
    return Setup(data, priors, given.get("gamma", method.gamma), given.get("eta"), stop, paper)


def _coarse(problem: Problem) -> float:
    """The paper's fidelities are for white noise. Correlated noise is met with a stronger prior."""
    if problem.noise_spectrum is None:
        return 1.0
    band = (-4 * laplacian(problem.y)).exp()
    return max(float((problem.noise_spectrum.mean(1) * band).sum() / band.sum()), 1) ** 0.5
