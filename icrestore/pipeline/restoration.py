"""The way through, and `restore`, which takes an array along it."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from icrestore.degradation import AUTO, Degradation
from icrestore.engine.precision import plain_torch
from icrestore.errors import DivergenceError, SettingError
from icrestore.io.picture import Picture
from icrestore.io.tasks import Task
from icrestore.pipeline import check, denoising, rounding
from icrestore.pipeline.describe import describe, from_flags
from icrestore.pipeline.estimate import estimate
from icrestore.pipeline.estimate_blur import OF_THE_KERNEL
from icrestore.pipeline.history import Progress
from icrestore.pipeline.read import Measurement, read
from icrestore.pipeline.request import DEGRADATION, Request
from icrestore.pipeline.result import Result
from icrestore.pipeline.solve import OPERATOR_METHOD, solve, solve_physics
from icrestore.pipeline.solver import Solution, Solver
from icrestore.pipeline.summary import gathered, summarised
from icrestore.pipeline.write import write
from icrestore.psf import instrument, saving


def _soundest(
    known: Degradation,
    readings: list[tuple[Measurement, Degradation]],
    attempt: Callable[[Measurement, Degradation], Solution],
) -> tuple[Measurement, Degradation, Solution]:
    """The first reading whose solution passes its check; failing that, the mildest."""
    first = ""  # what was wrong with the first
    for measurement, reading in readings[:-1]:
        solution = None
        with contextlib.suppress(DivergenceError):
            solution = attempt(measurement, reading)
        if not (reason := check.against_blur(reading, solution)) and solution:
            measurement.warnings.extend([check.SOFTENED.format(first)] * bool(first))
            return measurement, reading, solution
        first = first or reason
    measurement, used = readings[-1]
    if first:
        others = [warning for warning in measurement.warnings if warning not in OF_THE_KERNEL]
        measurement.warnings[:] = [*others, check.GIVEN_UP.format(first)]
    solution = attempt(measurement, used)
    if milder := check.without_failed_noise(measurement, known, used, solution):
        return measurement, milder, attempt(measurement, milder)
    return measurement, denoising.as_read(used, solution, measurement), solution


def _with_kernel(result: Result, known: Degradation) -> Result:
    """With what its name does not say of a kernel in the report."""
    facts: dict[str, Any] = {"volumetric": True} if known.is_volumetric else {}
    facts |= {"optics": known.optics} if known.optics else {}
    return dataclasses.replace(result, report=result.report | facts)


@plain_torch()
def run(
    picture: Picture,
    request: Request,
    reference: Picture | None,
    progress: Progress | None,
    task: Task | None = None,
    as_floats: bool = False,
    revised: Callable[[Degradation], Degradation] | None = None,
) -> Result:
    """Restores a picture, from a file or not. With a `task`, the result is written too.

    `as_floats` lets a result become floats where the picture's type cannot hold it. `revised`
    changes each reading of the degradation before it is solved.
    """
    solver = Solver(request.options, request.priors(), progress)
    measurement = read(picture, "keep_spots" in request.settings)
    known, source_type = describe(measurement, request)
    if known.is_volumetric and request.save_kernel:
        saving.check_holds_volumes(request.save_kernel)
    readings = estimate(measurement, known, solver.priors, partial(denoising.takes, solver))
    readings = [(seen, revised(reading)) for seen, reading in readings] if revised else readings
    floats = as_floats or (task is not None and task.format(picture) in rounding.FLOAT_FORMATS)
    attempt = partial(solve, solver, reference, bool(request.residual), floats)
    measurement, used, solution = _soundest(known, readings, attempt)
    warnings = check.check(measurement, used, solution, solver.priors)
    result = _with_kernel(gathered(measurement, used, solution, reference), known)
    result = result.remarked(request.notes, [*request.warnings, *warnings])
    return write(result, picture, request, task, source_type) if task else result


@plain_torch()
def restore(
    image: Any,
    *,
    kernel: Any = AUTO,
    na: float | None = None,
    wavelength: float | Sequence[float] | None = None,
    excitation: float | Sequence[float] | None = None,
    immersion: float | str | None = None,
    sample_index: float | str | None = None,
    pinhole: float | Sequence[float] | None = None,
    depth: float | None = None,
    voxel: Sequence[float] | None = None,
    scale: int = 1,
    response: str | float | None = None,
    noise: Any = None,
    gain: float | None = None,
    read_noise: float | None = None,
    offset: float | None = None,
    channel_noise: Sequence[float] | None = None,
    correlation: Sequence[float] | None = None,
    boundary: str = "auto",
    keep_spots: bool = False,
    method: str | None = None,
    denoiser: Any = None,
    preset: str | None = None,
    strength: float = 1.0,
    iterations: int | None = None,
    cold_start: bool = False,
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
    residual: bool = False,
    operator: Any = None,
    reference: Any = None,
    axes: str | None = None,
    reference_axes: str | None = None,
    device: str = "auto",
    progress: Progress | None = None,
    **noise_parameters: float,
) -> Result:
    """Restores a NumPy array or a tensor. Whatever is not given is estimated from the picture.

    Arguments mean what the flags of the same names do. Beyond those:

    - `noise` is a model such as `PoissonGaussian(7.65, 40)`, a family's name, or a mapping such as
      `{"name": "pg", "sigma_g": 7.65}` whose missing parameters are estimated.
    - `kernel` may be a 2-D or 3-D array, and `denoiser` any `f(x, sigma)` on tensors, or a pair.
    - `residual` asks for `Result.residual`.
    - `operator` is a linear deepinv `Physics` to use in place of `kernel` and `scale`.
    - `axes` names the axes, as in "ZYX" or "YXS". Without it, an axis of up to four is colour and
      alpha if it is an array's last, or comes just before a tensor's rows; any other is a stack.
    - `progress` is called after each iteration with the share done and the history's latest row.

    Raises `IcrestoreError` for a bad picture or setting, and if the iteration diverges.
    """
    settings = dict(locals())
    for name in (
        "image",
        "operator",
        "reference",
        "axes",
        "reference_axes",
        "progress",
        "residual",
    ):
        del settings[name]
    settings |= settings.pop("noise_parameters") | {"scale": None if scale == 1 else scale}
    clean = None if reference is None else Picture(reference, reference_axes or axes or "")
    if operator is None:
        request = Request.of(settings, residual=residual)
        return run(Picture(image, axes or ""), request, clean, progress)
    if residual:
        raise SettingError("residual=True is for blurs: with an operator, apply it to the result")
    replaced = [
        name
        for name in (*DEGRADATION, *instrument.FLAGS, "keep_spots")
        if _is_given(settings[name])
    ]
    settings |= dict.fromkeys(replaced) | {"kernel": None}
    request = Request.of(settings | {"method": method or OPERATOR_METHOD})
    degradation = dataclasses.replace(from_flags(request, 1.0), kernel_name="operator")
    solver = Solver(request.options, request.priors(), progress)
    restored = solve_physics(image, operator, degradation, solver, clean)
    result = summarised(Picture(restored, axes or ""), degradation, solver, clean)
    reason = "was not used, as the operator describes the whole measurement: leave it out"
    return result.remarked(warnings=(f"{name}= {reason}" for name in replaced))


def _is_given(value: Any) -> bool:
    return not (value is None or value is False or (isinstance(value, str) and value == AUTO))
