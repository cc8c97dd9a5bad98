"""`restore`: the one call behind the command of that name."""

import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from icrestore.engine.certificate import Certificate
from icrestore.engine.noise import Noise
from icrestore.evaluation import Reference, Scores, evaluate
from icrestore.files import kernels
from icrestore.layout import Layout, full_scale
from icrestore.library import defects, history, levels, physics
from icrestore.library.given import Given
from icrestore.library.known_noise import KnownNoise, NoiseLike
from icrestore.library.measurement import Degradation
from icrestore.library.priors import Priors
from icrestore.library.runner import Runner
from icrestore.library.settling import settle
from icrestore.limits import check_size
from icrestore.options import FAST, WEIGHTS, Options


@dataclasses.dataclass(frozen=True)
class Result:
    """A restored picture, and the settings that would repeat it."""

    image: Any  # like the input: an array or a tensor, of its type, range and axes
    history: list[
        dict[str, float]
    ]  # iteration, residual; psnr with a reference; energy if certified
    method: str
    seconds: float  # solving only
    noise: Noise
    kernel: np.ndarray
    kernel_name: str  # as given; "auto" if estimated, or "none" if no blur was found
    scale: int
    boundary: str
    offset: float
    channel_noise: tuple[float, ...] | None
    correlation: tuple[float, ...] | None
    estimated: tuple[str, ...]  # the names of the settings that were estimated
    scores: Scores | None
    certificate: Certificate | None
    notes: tuple[str, ...] = ()  # anything unusual that was done to the picture

    @property
    def iterations(self) -> int:
        return len(self.history)


@torch.no_grad()
def restore(
    image: Any,
    *,
    kernel: Any = kernels.AUTO,
    scale: int = 1,
    noise: NoiseLike = None,
    gain: float | None = None,
    read_noise: float | None = None,
    offset: float | None = None,
    channel_noise: Sequence[float] | None = None,
    correlation: Sequence[float] | None = None,
    boundary: str = "auto",
    method: str | None = None,
    denoiser: Any = None,
    preset: str | None = None,
    strength: float = 1.0,
    iterations: int | None = None,
    fidelity: str | None = None,
    lambda_g: float | None = None,
    lambda_l: float | None = None,
    lambda_p: float | None = None,
    rho1: float | None = None,
    rho2: float | None = None,
    gamma: float | None = None,
    eta: float | None = None,
    certificate: bool = False,
    certified: bool = False,
    operator: Any = None,
    reference: Any = None,
    axes: str | None = None,
    reference_axes: str | None = None,
    device: str = "auto",
    progress: history.Progress | None = None,
) -> Result:
    """Restores a NumPy array or a tensor. Whatever is not given is estimated from the picture.

    Arguments mean what the flags of the same names do. Beyond those:

    - `noise` is a model such as `PoissonGaussian(7.65, 40)`, a family's name, or a mapping such as
      `{"name": "pg", "sigma_g": 7.65}` whose missing parameters are estimated.
    - `kernel` may be an array, and `denoiser` any `f(x, sigma)` on tensors, or a pair of them.
    - `operator` is a linear deepinv `Physics` to use in place of `kernel` and `scale`.
    - `axes` names the axes, as in "ZYX" or "YXS". Without it, an axis of up to four is colour and
      alpha if it is an array's last, or comes just before a tensor's rows; any other is a stack.
    - `progress` is called after each iteration with the share done and the history's latest row.

    Raises `IcrestoreError` for a bad picture or setting, and if the iteration diverges.
    """
    values = (lambda_g, lambda_l, lambda_p, rho1, rho2, gamma, eta)
    weights = {
        name: value for name, value in zip(WEIGHTS, values, strict=True) if value is not None
    }
    method = method or (FAST if operator is None else physics.METHOD)
    options = Options(
        method, preset, strength, iterations, fidelity, certificate, certified, weights
    )
    runner = Runner(options, Priors.of(options, denoiser, device), progress)
    estimated: tuple[str, ...] = ()
    notes = []
    if operator is not None:
        model = KnownNoise.of(noise, gain, read_noise).require()
        how = Degradation(model, np.ones((1, 1)), "operator", 1, "open", 0.0, None, None)
        started = time.perf_counter()
        restored = physics.restore(runner, operator, image, model, reference)
    else:
        layout, planes = Layout.of(image, axes)
        known = KnownNoise.of(noise, gain, read_noise, full_scale(planes.dtype))
        given = Given.of(known, kernel, scale, boundary, offset, channel_noise, correlation)
        shape = (len(planes), layout.colours, planes.shape[2] * scale, planes.shape[3] * scale)
        check_size(shape, "ZSYX")
        truth = None
        if reference is not None:
            truth = Reference(reference, reference_axes or axes, shape, planes.dtype)
        planes = defects.without_markers(planes)
        colours = planes[:, : layout.colours]
        grey = layout.rgb and np.array_equal(colours[:, 1:], colours[:, :2], equal_nan=True)
        limits, groups = levels.limits(colours), [slice(0, 1 if grey else 3)]
        if not layout.rgb:
            groups = [slice(channel, channel + 1) for channel in range(layout.colours)]
        how, estimated = settle(given, planes, groups, limits, runner.priors)
        planes, hot = defects.mend(planes, groups[-1].stop, how)
        if hot:
            notes.append(
                f"{hot} hot pixel(s), too sharp for this blur, were filled from around them"
            )
            how, estimated = settle(given, planes, groups, limits, runner.priors)
        started = time.perf_counter()
        solved = runner.picture(planes, groups, limits, how, truth, layout.colours)
        if runner.dithered:
            notes.append(
                "the counts are low, so they were dithered to keep the flux; floats are not"
            )
        if grey:
            solved[:, 1:3] = solved[:, :1]
        restored = layout.undo(solved)
    seconds, scores = time.perf_counter() - started, None
    if reference is not None:
        scores = evaluate(restored, reference, axes=axes, reference_axes=reference_axes)
    return Result(
        restored,
        history.merge(runner.traces),
        method,
        seconds,
        **vars(how),
        estimated=estimated,
        scores=scores,
        certificate=min(runner.certificates, key=_margin, default=None),
        notes=tuple(notes),
    )


def _margin(found: Certificate) -> float:
    """A picture solved in pieces reports its weakest certificate."""
    value = found.descent_constant
    return -math.inf if value is None else value
