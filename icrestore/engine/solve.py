"""Solves one problem by any method."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from icrestore.engine import certificate, loop
from icrestore.engine.denoisers import Denoiser
from icrestore.engine.framing import reach
from icrestore.engine.methods import METHODS, Method, Setup
from icrestore.engine.operators import Blur, fourier_filter, roughness
from icrestore.engine.problem import Problem
from icrestore.engine.tuning import settle
from icrestore.engine.unrolled import STAGES, UnrolledNet
from icrestore.options import FAST, Options

# Sees an iteration's number, its estimate and residual, and the energy of a certified run.
Observer = Callable[[int, Tensor, Tensor, float | None], None]
FLUX_RADIUS = 24  # pixels
WIDE_REACH, WIDE_STAGES = 10, 11
BFLOAT16_FROM = 10 / 255  # below this noise, rounding to 8 bits starts to show


def solve(
    problem: Problem,
    options: Options,
    net: UnrolledNet,
    denoisers: Sequence[Denoiser] = (),
    observe: Observer = lambda *_: None,
) -> tuple[Tensor, certificate.Certificate | None]:
    """The restored picture, and its certificate if one was asked for."""
    a, found = problem.operator, None
    start = a.start(problem.y)
    if options.method == FAST:
        taken = problem.as_gaussian() if options.fidelity == "gaussian" else problem
        x = fast(net, taken, options.iterations or _stages(problem), options.strength, observe)
    else:
        method = METHODS[options.method]
        warm = method.warm or problem.seen is not None  # a cold start is slow to fill gaps
        warm = warm and options.preset is None and isinstance(a, Blur)
        if warm:
            start = fast(net, problem, _stages(problem), options.strength)
        if options.certified or (warm and method.family == "gs-pnp"):  # these need a fixed psi
            problem = dataclasses.replace(
                problem, y=problem.unclipped(a.forward(start)), clipped=None
            )
        setup = settle(method, problem, denoisers, options, warm)
        if options.certificate or options.certified:
            x, found = _inspect(method, setup, start, options.certified, observe)
        else:
            x = loop.run(method.begin(setup, start), start, setup.stop, _unrated(observe))
    z = a.forward(x)
    misfit = problem.masked(problem.unclipped(z) - z)
    loop.check(misfit, problem.y, problem.deviation * options.strength)
    if isinstance(a, Blur) and options.preset is None:
        x = x + _lost_flux(problem, a, misfit)
    return x, found


def _stages(problem: Problem) -> int:
    """A wide kernel leaves a broad band at an open border half measured, which settles slowly."""
    a = problem.operator
    wide = problem.seen is not None and isinstance(a, Blur) and max(reach(a.kernel)) >= WIDE_REACH
    return WIDE_STAGES if wide else STAGES


def _unrated(observe: Observer) -> loop.Watcher:
    return lambda count, x, residual: observe(count, x, residual, None)


@functools.cache
def has_bfloat16() -> bool:
    found = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
    return bool(found.get("avx512_bf16") or found.get("amx_bf16"))


def fast(
    net: UnrolledNet,
    problem: Problem,
    stages: int = STAGES,
    strength: float = 1.0,
    observe: Observer = lambda *_: None,
) -> Tensor:
    problem = dataclasses.replace(problem, spread=problem.spread * strength)
    half = problem.y.is_cpu and problem.deviation >= BFLOAT16_FROM and has_bfloat16()
    start = problem.operator.start(problem.y)
    return loop.run(net(problem, stages, half), start, loop.Stop(stages), _unrated(observe))


def _inspect(
    method: Method, setup: Setup, start: Tensor, certified: bool, observe: Observer
) -> tuple[Tensor, certificate.Certificate]:
    """A certified run starts again, more relaxed, if L or beta outgrew its margin on the way."""

    def attempt(chosen: Setup) -> tuple[Tensor, certificate.Certificate]:
        inspector = certificate.Inspector(chosen)

        def watch(count: int, x: Tensor, residual: Tensor) -> None:
            inspector.observe(x)
            observe(count, x, residual, inspector.energy() if certified else None)

        x = loop.run(method.begin(inspector.setup, start), start, chosen.stop, watch)
        return x, inspector.certificate()

    if not certified:
        return attempt(setup)
    lipschitz, beta = certificate.measure(setup, start)
    for _ in range(4):
        x, found = attempt(certificate.certify(setup, lipschitz, beta))
        if found.certified:
            break
        lipschitz, beta = max(lipschitz, found.lipschitz / found.alpha), max(beta, found.beta)
    return x, found


def _lost_flux(problem: Problem, blur: Blur, misfit: Tensor) -> Tensor:
    """The misfit's local mean. A prior may move light between neighbours, but not remove it."""
    smooth = (-2 * FLUX_RADIUS**2 * roughness(misfit)).exp()
    lost = fourier_filter(misfit, smooth)
    if problem.seen is not None:
        lost = lost / fourier_filter(problem.seen, smooth).clamp_min(0.2)
    return blur.start(lost)
