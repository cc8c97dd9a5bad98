"""Gathers what was done into a `Result`."""

import dataclasses
import math
import statistics
from typing import Any

from icrestore.degradation import Degradation
from icrestore.engine.solvers import defaults
from icrestore.engine.solvers.certificate import Certificate
from icrestore.engine.solvers.unrolled import UnrolledNet
from icrestore.engine.solvers.volume import VolumeNet
from icrestore.evaluation import Scores, evaluate
from icrestore.fast.denoiser import DenoiserNet
from icrestore.io.picture import Picture
from icrestore.options import flag
from icrestore.pipeline import hedging, history
from icrestore.pipeline.read import Measurement
from icrestore.pipeline.result import Result
from icrestore.pipeline.solver import Solution, Solver

WEIGHTS_FOR = {
    UnrolledNet: "ordinary pictures",
    VolumeNet: "volumes and star fields",
    DenoiserNet: "pictures with no blur",
}
LISTED_PARTS = 6  # the notes name no more than this; the report has them all


def _margin(found: Certificate) -> tuple[bool, float]:
    """A picture solved in pieces reports its weakest certificate."""
    return found.certified, found.descent_constant or -math.inf


def score(image: Picture, clean: Picture | None) -> Scores | None:
    if clean is None:
        return None
    return evaluate(image.pixels, clean.pixels, axes=image.axes, reference_axes=clean.axes)


def summarised(
    restored: Picture, used: Degradation, solver: Solver, reference: Picture | None
) -> Result:
    scores = score(restored, reference)
    weakest = min(solver.certificates, key=_margin, default=None)
    rows, method = history.merge(solver.traces), solver.options.method
    result = Result.of(restored.pixels, rows, method, solver.seconds, used, scores, weakest)
    warnings = [*solver.priors.warnings, *defaults.unused(solver.options, used.noise_model)]
    if defaults.ran_out(solver.options, len(rows)):
        warnings.append(f"it had not settled after {len(rows)} iterations: give more --iterations")
    if solver.options.certified and not all(found.certified for found in solver.certificates):
        warnings.append("the run could not be certified: see its certificate, or try --denoiser gs")
    if solver.ran_denoiser:
        result = dataclasses.replace(result, report=result.report | {"one_pass": True})
    if solver.priors.given_kind and solver.traces and not solver.ran_given_weights:
        kind = WEIGHTS_FOR[solver.priors.given_kind]
        warnings.append(f"--denoiser holds weights for {kind}, so the bundled ones were used")
        result = dataclasses.replace(result, report=result.report | {"ignored_weights": True})
    return result.remarked(warnings=warnings)


def parts_from(report: dict[str, Any], used: Degradation) -> dict[tuple[int, int], Degradation]:
    """The parts that a report lists, as `gathered` wrote them."""
    parts, plain = {}, {"offset": 0.0, "channel_noise": None, "correlation": None}
    for listed in report.get("parts", ()):
        own: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in listed.items()}
        place, rest = (
            (own.pop("plane"), own.pop("channel")),
            {k: own.pop(k, v) for k, v in plain.items()},
        )
        parts[place] = dataclasses.replace(
            used, noise=own.pop("noise"), noise_parameters=own, **rest
        )
    return parts


def _notes_on_parts(used: Degradation) -> list[str]:
    """Planes that share one estimate share a note."""
    notes, sharing = [], dict[tuple[int, int], list[int]]()
    for (plane, channel), part in used.parts.items():
        if part.noise_settings != used.noise_settings:
            sharing.setdefault((id(part), channel), []).append(plane)
    for (_, channel), planes in list(sharing.items())[:LISTED_PARTS]:
        part = used.parts[planes[0], channel]
        named = f"{planes[0]}" + f" and {len(planes) - 1} more" * (len(planes) > 1)
        words = (
            f"{flag(key)} {','.join(map(str, value)) if isinstance(value, tuple) else value}"
            for key, value in part.noise_settings.items()
        )
        notes.append(f"plane {named}, channel {channel} has noise of its own: {' '.join(words)}")
    if (more := len(sharing) - LISTED_PARTS) > 0:
        notes.append(f"so do {more} more; --json lists them")
    return notes


def gathered(
    measurement: Measurement, used: Degradation, solution: Solution, reference: Picture | None
) -> Result:
    restored = Picture(measurement.assembled(solution.planes), measurement.picture.axes)
    result = summarised(restored, used, solution.solver, reference)
    if used.parts:
        parts = [{"plane": p, "channel": c} | v.noise_settings for (p, c), v in used.parts.items()]
        result = dataclasses.replace(result, report=result.report | {"parts": parts})
    if solution.residual is not None:
        residual = measurement.assembled(solution.residual, as_array=True)
        result = dataclasses.replace(result, residual=residual)
    notes = [*measurement.notes, *_notes_on_parts(used), *solution.notes]
    result = dataclasses.replace(result, report=result.report | hedging.reported(notes))
    if widths := solution.solver.star_widths:
        before, after = (round(statistics.median(each), 2) for each in zip(*widths, strict=True))
        both = {"fwhm_before": before, "fwhm_after": after}
        result = dataclasses.replace(result, report=result.report | both)
        notes.append(f"its stars had a FWHM of {before} pixels, and now have {after}")
    return result.remarked(notes, [*measurement.warnings, *solution.warnings])
