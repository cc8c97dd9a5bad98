"""Solves one problem by any method."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from icrestore.engine import highlights, lamps, patterns
from icrestore.engine.precision import full_float32, has_bfloat16
from icrestore.engine.priors.base import Denoiser
from icrestore.engine.priors.gradient_step import GradientStepNet
from icrestore.engine.problem import Problem
from icrestore.engine.solvers import certificate, flux, loop, lucy, presets
from icrestore.engine.solvers.defaults import set_up
from icrestore.engine.solvers.methods import METHODS, Method, Setup
from icrestore.engine.solvers.recursions import half_quadratic
from icrestore.engine.solvers.unrolled import STAGES, UnrolledNet
from icrestore.engine.solvers.volume import VolumeNet
from icrestore.options import FAST, RICHARDSON_LUCY, Options

# Sees an iteration's number, its estimate and residual, and the energy of a certified run.
Observer = Callable[[int, Tensor, Tensor, float | None], None]
WIDE_RADIUS, WIDE_STAGES = 10, 11  # worth 0.2 dB on held-out pictures under wide, hollow kernels
ANNEALED_FROM, ANNEALING_STEPS = 0.5, 16  # the strongest noise that `gs` knows
BFLOAT16_FROM = 10 / 255  # below this noise, rounding to 8 bits starts to show


def is_denoising(problem: Problem) -> bool:
    """Whether it asks for nothing else, of a picture."""
    plain = problem.operator.scale == 1 and not problem.operator.support_radius
    return plain and not problem.is_volume


def has_highlights(problem: Problem) -> bool:
    """Whether `without_highlights` may find any."""
    is_linear = not problem.operator.in_light()[1]
    return lamps.may_be_present(problem) or (is_linear and highlights.are_present(problem))


def without_highlights(problem: Problem, net: UnrolledNet) -> tuple[Problem, Tensor | float]:
    """The problem without its highlights, and the highlights to add back."""
    if not has_highlights(problem):
        return problem, 0.0
    if lamps.may_be_present(problem):
        return lamps.separate(problem)

    def restore(dimmed: Problem) -> Tensor:
        rest, lights = without_highlights(dimmed, net)
        return fast(net, rest) + lights

    return highlights.separate(problem, restore)


def solve(
    problem: Problem,
    options: Options,
    net: UnrolledNet | VolumeNet,
    denoisers: Sequence[Denoiser] = (),
    observe: Observer = lambda *_: None,
    keep_flux: bool = True,
) -> tuple[Tensor, certificate.Certificate | None]:
    """The restored picture, and its certificate if one was asked for."""
    a, found = problem.operator, None
    start = a.start(problem.y)
    if options.method == RICHARDSON_LUCY:
        stop = loop.Stop(options.iterations or lucy.ITERATIONS)
        return loop.run(lucy.richardson_lucy(problem), start, stop, _unrated(observe)), None
    if options.method == FAST:
        taken = problem.as_gaussian() if options.fidelity == "gaussian" else problem
        x = fast(net, taken, options.iterations or _stages(problem), options.strength, observe)
        if is_denoising(problem) and problem.noise_spectrum is None:
            x = x + patterns.lost(problem, x)
    else:
        method = METHODS[options.method]
        warm = method.warm or problem.mask is not None  # a cold start is slow to fill gaps
        warm = warm and a.is_blur and not (options.preset or options.cold_start)
        if warm:
            start = fast(net, problem, _stages(problem), options.strength)
        elif not (a.is_blur or options.preset or options.cold_start):
            start = _annealed(method, problem, denoisers[0], start)
        if options.certified or (warm and method.family == "gs-pnp"):  # these need a fixed psi
            y = problem.unclipped(a.forward(start))
            problem = dataclasses.replace(problem, y=y, clipped=None)
        setup = set_up(method, problem, denoisers, options, warm)
        if options.certificate or options.certified:
            x, found = _inspect(method, setup, start, options.certified, observe)
        else:
            x = loop.run(method.begin(setup, start), start, setup.stop, _unrated(observe))
    z = a.forward(x)
    misfit = problem.masked(problem.unclipped(z) - z)
    # A finite volume from `fast` has not diverged: its misfit is the PSF's, and gets a warning.
    if not (problem.is_volume and options.method == FAST and x.isfinite().all()):
        loop.check(misfit, problem.y, problem.noise_level * options.strength)
    if keep_flux and a.is_blur and options.preset is None:
        x = (flux.of_volume if problem.is_volume else flux.of_picture)(problem, x, z, misfit)
    return x, found


def _annealed(method: Method, problem: Problem, denoiser: Denoiser, x: Tensor) -> Tensor:
    """A start under an operator that `fast` cannot take. At its final strength, a denoiser takes
    the holes and streaks of a least-squares start for the scene, and keeps them."""
    if not (method.proximal and isinstance(denoiser, GradientStepNet)):
        return x
    setup = set_up(METHODS["dpir"], problem, [denoiser], Options("dpir"), warm=False)
    last = setup.priors[0].sigma
    levels = np.geomspace(max(ANNEALED_FROM, last), last, ANNEALING_STEPS).tolist()
    schedule = [((sigma / last) ** 2, sigma) for sigma in levels]
    return loop.run(half_quadratic(x, setup.data, denoiser, schedule), x, loop.Stop(len(levels)))


def expected_iterations(options: Options) -> int:
    usual = METHODS[options.method].stop.minimum if options.method in METHODS else STAGES
    usual = lucy.ITERATIONS if options.method == RICHARDSON_LUCY else usual
    return options.iterations or (presets.ITERATIONS if options.preset else usual)


def _stages(problem: Problem) -> int:
    """A wide kernel leaves a broad band at an open border half measured, which is slow to fill."""
    wide = problem.mask is not None and problem.operator.support_radius >= WIDE_RADIUS
    return WIDE_STAGES if wide and not problem.is_volume else STAGES


def _unrated(observe: Observer) -> loop.Watcher:
    return lambda count, x, residual: observe(count, x, residual, None)


def fast(
    net: UnrolledNet | VolumeNet,
    problem: Problem,
    stages: int = STAGES,
    strength: float = 1.0,
    observe: Observer = lambda *_: None,
) -> Tensor:
    problem = dataclasses.replace(problem, noise_scale=problem.noise_scale * strength)
    half = problem.y.is_cpu and problem.noise_level >= BFLOAT16_FROM and has_bfloat16()
    start = problem.operator.start(problem.y)
    return loop.run(net(problem, stages, half), start, loop.Stop(stages), _unrated(observe))


@full_float32()
def _inspect(
    method: Method, setup: Setup, start: Tensor, certified: bool, observe: Observer
) -> tuple[Tensor, certificate.Certificate]:
    """A certified run starts again, more relaxed, if L or beta outgrew its margin on the way."""

    def attempt(chosen: Setup) -> tuple[Tensor, certificate.Certificate]:
        inspector = certificate.Inspector(chosen)

        def watch(count: int, x: Tensor, residual: Tensor) -> None:
            inspector.observe(count, x)
            observe(count, x, residual, inspector.energy() if certified else None)

        x = loop.run(method.begin(inspector.setup, start), start, chosen.stop, watch)
        return x, inspector.certificate()

    if not certified:
        return attempt(setup)
    bounds = certificate.Bounds(setup.data.lipschitz(start))
    for _ in range(4):
        x, found = attempt(chosen := certificate.certify(setup, bounds))
        if found.certified:
            break
        bounds = bounds.after(found, chosen)
    return x, found
