"""A run's parameters: the user's, else the paper preset's or those that the noise implies.

Every constant and exponent here was chosen on pictures held out of the training set.
"""

import dataclasses
from collections.abc import Sequence

from icrestore.engine.data_term import DataTerm
from icrestore.engine.noise import Gaussian, Noise
from icrestore.engine.operators import laplacian
from icrestore.engine.priors.base import Denoiser, Prior
from icrestore.engine.priors.gradient_step import Adapted, GradientStepNet, Task
from icrestore.engine.priors.tv import TotalVariation
from icrestore.engine.problem import Problem
from icrestore.engine.solvers import presets
from icrestore.engine.solvers.loop import Stop
from icrestore.engine.solvers.methods import METHODS, Method, Setup
from icrestore.options import Options, flag

# A second network's sigma as a share of the first's, and TV's weight in either place as a share of
# the sigma that a network would have there.
SECOND = 0.15
TV_FIRST, TV_SECOND = 0.6, 0.03

# What `gs` is trained for, as a Method's weight and rho. They are about the paper's own. A heavy
# fidelity and a strong denoiser converge in a fraction of the steps that light ones take.
TRAINED_WEIGHT, TRAINED_RHO = 6.0, 1.8
STEPS = 0.04, 1.15  # the range of Task.step in its training
CONVERGED, CERTIFIED_STOP = Stop(400, 1e-7), Stop(2000, 1e-9)


def task_of(problem: Problem, step: float = 1.0) -> Task:
    a = problem.operator
    return Task(1 - min(a.noise_gain, 1) ** 0.5, a.scale, step)


def trained_balance(problem: Problem, task: Task) -> tuple[float, float]:
    """The weight of the negative log-likelihood in gamma psi, and sigma_1, that `gs` expects."""
    noise_level = problem.noise_level / problem.operator.flux_gain**0.5
    quiet = (0.05 / max(noise_level, 0.004)) ** 0.4  # little noise would leave the prior faint
    size = task.step * task.scale**0.7 * quiet**task.ill_posedness
    weight = size * TRAINED_WEIGHT**task.ill_posedness * noise_level**2
    return weight, size**0.5 * TRAINED_RHO**task.ill_posedness * noise_level * _coarse(problem)


def _plain_balance(method: Method, problem: Problem, task: Task) -> tuple[float, float]:
    """The same two for any other denoiser."""
    noise_level = problem.noise_level / problem.operator.flux_gain**0.5
    weight = method.weight**task.ill_posedness * task.scale**0.7 * noise_level**2
    rho = method.rho * (noise_level / 0.05) ** 0.08  # heavy noise wants more
    level = rho**task.ill_posedness * task.scale**0.6 * noise_level * _coarse(problem)
    lighter, weaker = (share ** (1 - task.ill_posedness) ** 3 for share in method.unblurred)
    return lighter * weight, weaker * level


def _is_mixed(method: Method, options: Options) -> bool:
    return options.fidelity == "mixed" if options.fidelity else method.mixed


def _is_trained(method: Method, first: Denoiser, options: Options) -> bool:
    trained = isinstance(first, GradientStepNet) and first.knows_tasks
    return trained and method.proximal and options.preset is None


def _stop(method: Method, options: Options, trained: bool, warm: bool, noise: float) -> Stop:
    if options.preset or options.iterations:
        return Stop(options.iterations or presets.ITERATIONS)
    if options.certified:
        return CERTIFIED_STOP
    if trained:
        quiet = min(max(noise / 0.05, 0.1), 1)  # a better result needs a finer stop
        return Stop(CONVERGED.limit, CONVERGED.tolerance * quiet**2)
    if method.warm and not warm:
        return Stop(presets.ITERATIONS, method.stop.tolerance / 100)
    return method.stop


def set_up(
    method: Method, problem: Problem, denoisers: Sequence[Denoiser], options: Options, warm: bool
) -> Setup:
    mixed = _is_mixed(method, options)
    noise = problem.noise if mixed else problem.as_gaussian().noise
    given, paper, task = options.weights, options.preset == "paper", task_of(problem)
    if paper:
        given = presets.paper_preset(method.family, problem.noise, task.scale) | given

    weight, level = _plain_balance(method, problem, task)
    levels = [level, SECOND * level]
    if trained := _is_trained(method, denoisers[0], options):
        if given.keys() - {"rho2"}:  # a weight then means the same beside any denoiser
            task = task_of(problem, weight / trained_balance(problem, task)[0])
        weight, levels[0] = trained_balance(problem, task)

    priors = []
    for place, (denoiser, sigma) in enumerate(zip(denoisers, levels, strict=False)):
        if isinstance(denoiser, TotalVariation):
            sigma *= (TV_FIRST, TV_SECOND)[place]
        if (ratio := given.get(f"rho{place + 1}")) is not None:
            sigma = ratio * problem.noise.total
        priors.append(Prior(denoiser, sigma))
    main = priors[0]
    if trained:
        main = max((p for p in priors if p.denoiser is main.denoiser), key=lambda p: p.sigma)
        step = task.step * (main.sigma / levels[0]) ** 2
        assert isinstance(main.denoiser, GradientStepNet)
        main.denoiser = Adapted(main.denoiser, task_of(problem, min(max(step, STEPS[0]), STEPS[1])))
    for prior in priors:
        prior.sigma *= options.strength

    fidelity = noise.fidelity(weight / method.gamma, problem.brightness)
    lambdas = {name: given[name] for name in vars(fidelity) if name in given}
    data = DataTerm(problem, dataclasses.replace(fidelity, **lambdas))
    gamma = given.get("gamma", method.gamma)
    stop = _stop(method, options, trained, warm, problem.noise_level)
    return Setup(data, priors, gamma, given.get("eta"), stop, paper, trained, main is not priors[0])


def ran_out(options: Options, iterations: int) -> bool:
    """Whether a run that was meant to converge met its limit first."""
    limit = (CERTIFIED_STOP if options.certified else CONVERGED).limit
    return iterations >= limit and not (options.iterations or options.preset)


def unused(options: Options, noise: Noise) -> list[str]:
    """A warning for each setting that was given and has no effect."""
    method, reasons = METHODS.get(options.method), {}
    if options.cold_start and (method is None or options.preset):
        reasons["cold_start"] = f"{'the preset' if method else options.method} always starts cold"
    if method is not None:
        mixed = _is_mixed(method, options)
        has = vars((noise if mixed else Gaussian(1)).fidelity(1, 0.5))
        kind = f"the fidelity for {noise.name} noise" if mixed else "the Gaussian fidelity"
        reasons |= dict.fromkeys({"lambda_l", "lambda_p"} - has.keys(), f"{kind} has none")
        if len(method.denoisers) < 2:
            reasons["rho2"] = f"{options.method} has one denoiser"
        if not method.relaxed:
            reasons["eta"] = f"{options.method} has no relaxation"
    given = [name for name in (*options.weights, "cold_start") if name in reasons]
    return [f"{flag(name)} was not used, as {reasons[name]}: leave it out" for name in given]


def _coarse(problem: Problem) -> float:
    """The paper's fidelities are for white noise. Correlated noise is met with a stronger prior."""
    if problem.noise_spectrum is None:
        return 1.0
    band = (-4 * laplacian(problem.y)).exp()
    return max(float((problem.noise_spectrum.mean(1) * band).sum() / band.sum()), 1) ** 0.5
