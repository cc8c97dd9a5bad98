"""Estimates the blur, once the assessor has said that there may be one."""

import dataclasses
import math

import numpy as np
import torch

from icrestore.degradation import AUTO, ESTIMATE, NONE, Degradation
from icrestore.engine.noise.correlation import NoiseCorrelation
from icrestore.engine.solvers.solve import without_highlights
from icrestore.estimate import assessor, choice, regions
from icrestore.networks.registry import Priors
from icrestore.pipeline.estimate_noise import Survey, rounded, sampled_planes
from icrestore.pipeline.normalisation import is_flat
from icrestore.pipeline.read import Measurement
from icrestore.psf import blind, shapes

# A kernel's error, as noise over the picture's contrast: for one that was given, one that was
# estimated, and the unknown filter of the program that reduced the picture.
GIVEN_KERNEL_ERROR, FOUND_KERNEL_ERROR, REDUCTION_ERROR = 0.018, 0.035, 0.025
SUSPECTED = 0.3  # the assessor's probability of blur, under which none is looked for
PLAINLY = 0.85  # a probability that is worth telling the user of
UNRECOVERED = (
    "it looks shaken, but no kernel explains it, so it was not sharpened: give --kernel, or try a "
    "crop that has one blur throughout"
)


def _with_error(found: Degradation, counts: np.ndarray, unit: float, share: float) -> Degradation:
    if found.sources.get("sigma_g") != ESTIMATE:
        return found
    values = np.stack(regions.crops(counts[None])).astype(np.float64)
    values = values[np.isfinite(values)]
    if not values.size:
        return found
    lowest, low, middle, high, highest = np.quantile(values, [0.005, 0.16, 0.5, 0.84, 0.995])
    # As the unit, so that the solvers' own floor does not count. A page is mostly paper.
    contrast = (high - low) / 2 or (highest - lowest) / 8
    if not contrast:
        return found
    model = found.noise_model.scaled(unit / contrast)
    missing = share**2 - float(model.variance(torch.tensor((middle - found.offset) / contrast)))
    if missing <= 0:
        return found
    sigma_g = math.hypot(found.noise_model.sigma_g, 255 * missing**0.5 * contrast / unit)
    return found.updated(ESTIMATE, sigma_g=rounded(sigma_g))


def with_kernel_error(measurement: Measurement, found: Degradation, share: float) -> Degradation:
    """No real kernel is exact. Where there is hardly any noise, that error is what would ring."""

    def raised(plane: int, group: slice, noise: Degradation) -> Degradation:
        return _with_error(noise, measurement.counts(plane, group), measurement.full_scale, share)

    groups = {group.start: group for group in measurement.groups}
    parts = {(p, c): raised(p, groups[c], part) for (p, c), part in found.parts.items()}
    usual = [(p, g) for p, g in measurement.parts() if (p, g.start) not in parts]
    return dataclasses.replace(raised(*usual[len(usual) // 2], found), parts=parts)


def _kernel(measurement: Measurement, found: Degradation, priors: Priors) -> np.ndarray | None:
    planes, limits = sampled_planes(measurement), measurement.limits
    if measurement.is_mosaic or min(measurement.planes.shape[2:]) < blind.SMALLEST:
        return None
    places = [(plane, group) for plane in planes for group in measurement.groups]
    index, window = regions.most_telling((measurement.counts(*p) for p in places), limits[1])
    plane, group = places[index]
    counts = measurement.counts(plane, group)
    survey = Survey.of(measurement, [plane], group, 0, priors)
    if survey is None or is_flat(counts[:, *window]):
        return None
    sample = survey.sample
    if len(sample.crops) > 1:  # they may all have missed a small, sharp subject
        crops = [*sample.crops[::3], survey.units.to_working(counts[:, *window])]
        verdict = assessor.assess(priors.assessor, crops, (sample.low, sample.high))
    else:
        verdict = survey.verdict
    if verdict is None or verdict.blurred < SUSPECTED:
        if verdict and verdict.enlarged > PLAINLY:
            measurement.notes.append("it looks enlarged, and that softness was not taken for blur")
        return None
    noise = measurement.seen_by(plane, group, found).without_blur()
    noise = _with_error(noise, counts, measurement.full_scale, FOUND_KERNEL_ERROR)
    units = measurement.normalisation(counts, noise)
    problem, frame = units.problem(counts[:, *window], group, limits, noise, priors)
    problem, _ = without_highlights(problem, priors.fast)
    correlation = NoiseCorrelation.of(noise.correlation)
    moved = verdict.blur["shake"] > verdict.blur["defocus"]
    finding = blind.examine(problem, frame, correlation, priors.fast, moved)
    # In a camera's JPEG, the lens, the demosaicking and the noise reduction each add softness.
    from_camera = verdict.compressed > PLAINLY and verdict.blur["shake"] < choice.PROBABLY
    convincing = finding.is_convincing(blind.NARROWEST * (2 if from_camera else 1))
    shaken = verdict.blur["shake"] > PLAINLY
    if not convincing or (shaken and finding.is_lens):  # a round kernel only hardens the ghosts
        measurement.warnings.extend([UNRECOVERED] * shaken)
        return None
    if verdict.compressed > PLAINLY:
        measurement.notes.append("it looks compressed; its original would sharpen better")
    return finding.trimmed()


def with_kernel(
    measurement: Measurement, found: Degradation, kernel: np.ndarray | None
) -> Degradation:
    """With that estimate of the blur at the picture's own size, which may be None."""
    share = REDUCTION_ERROR if kernel is None else FOUND_KERNEL_ERROR
    if found.scale > 1:
        kernel = shapes.enlarged(kernel, found.scale)
    if kernel is None:
        return found.updated(ESTIMATE, kernel=np.ones((1, 1)), kernel_name=NONE)
    blurred = with_kernel_error(measurement, found, share)
    return blurred.updated(ESTIMATE, kernel=kernel, kernel_name=AUTO)


def readings(measurement: Measurement, found: Degradation, priors: Priors) -> list[Degradation]:
    """With the blur that was found, if any, and then without it."""
    kernel = _kernel(measurement, found, priors)
    return [
        with_kernel(measurement, found, k) for k in ([None] if kernel is None else [kernel, None])
    ]
