"""Step 5: judges a solution. An estimate that fails gives way; a setting that fails gets a warning."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from icrestore.degradation import ESTIMATE, FLAG, Degradation
from icrestore.engine.misfit import Misfit
from icrestore.estimate import choice
from icrestore.networks.registry import Priors
from icrestore.pipeline.estimate_noise import Survey, sampled_planes, silence
from icrestore.pipeline.read import Measurement
from icrestore.pipeline.solve import Solution

# Each limit lies beyond what right settings gave on simulations of the training pictures.
LOUDEST, LOUDEST_COARSE = 1.6, 2.5  # the whitened residual's power; noise alone has 1
RINGING = 1e-5  # see Misfit
LOST_FLUX, LEAST_CONTRAST = 0.02, 0.7
FEWEST = 24 * 24  # values; the figures of a smaller part are too uncertain
NOISE_FACTOR = 1.8  # given noise that is this far from the assessor's reading is doubted
_NOISE_FLAGS = "leave out the noise flags to have them estimated"


def faults(found: Misfit) -> list[str]:
    """What is wrong with one part's solution, as clauses."""
    if found.count < FEWEST:
        return []
    tests = {
        "its residual is far larger than the noise": found.power > LOUDEST,
        "its residual holds part of the scene": found.coarse_power > LOUDEST_COARSE,
        "it rings": found.ringing > RINGING,
        "it has lost or gained light": abs(found.lost_flux) > LOST_FLUX,
        "it has lost contrast": found.contrast < LEAST_CONTRAST,
    }
    return [fault for fault, is_there in tests.items() if is_there]


def _listed(solution: Solution) -> str:
    found = dict.fromkeys(f for misfit in solution.misfits.values() for f in faults(misfit))
    return " and ".join(list(found)[:2])


def without_failed_noise(
    measurement: Measurement, used: Degradation, solution: Solution
) -> Degradation | None:
    """Where nothing but an estimate of noise was acted on, and it failed, the part stays as it was."""
    failed = [part for part, misfit in solution.misfits.items() if faults(misfit)]
    given = any(used.sources.get(key) != ESTIMATE for key in ("noise", *used.noise_parameters))
    if not failed or given or used.kernel.size > 1:
        return None
    measurement.warnings.append(
        f"it looks noisy, but was left as it was, because when it is denoised {_listed(solution)}: "
        "give --noise to denoise it anyway"
    )
    quiet = silence(dataclasses.replace(used, noise=None, noise_parameters={}, parts={}))
    if len(failed) == len(solution.misfits):
        kept = {key: source for key, source in used.sources.items() if source != ESTIMATE}
        none = Degradation(used.kernel, used.kernel_name, boundary=used.boundary, sources=kept)
        return none.updated(
            ESTIMATE,
            kernel=None if "kernel" in kept else used.kernel,
            noise="gaussian",
            sigma_g=0.0,
        )
    return dataclasses.replace(used, parts=used.parts | dict.fromkeys(failed, quiet))


def blur_fails(measurement: Measurement, solution: Solution) -> bool:
    """Whether an estimated blur must be given up."""
    if reason := _listed(solution):
        measurement.warnings.append(
            f"it looks blurred, but was not sharpened, because with the best kernel found {reason}: "
            "give --kernel if you know it"
        )
    return bool(reason)


def _doubts_of_noise(measurement: Measurement, used: Degradation, priors: Priors) -> Iterator[str]:
    """Compares noise that the flags give with what the assessor reads."""
    if used.is_harmless or FLAG not in map(used.sources.get, ("noise", *used.noise_parameters)):
        return
    planes = sampled_planes(measurement)
    for group in measurement.groups:
        survey = Survey.of(measurement, planes, group, used.offset, priors, 4)
        if survey is None or survey.verdict is None or survey.sample.crops.size < 4 * FEWEST:
            continue
        own = measurement.seen_by(planes[0], group, used)
        excess, noisy = survey.excess(own), survey.verdict.noisy
        matters = choice.strength(survey.in_own_units(own), survey.sample) > choice.FAINT
        factor = math.exp(abs(float(np.median(excess))))
        if matters and excess.min() > math.log(NOISE_FACTOR):
            yield f"the noise given is about {factor:.1f} times what the picture shows, so detail is lost: {_NOISE_FLAGS}"
        elif matters and noisy < choice.MAYBE:
            yield f"the picture looks free of noise, so detail is lost: {_NOISE_FLAGS}"
        elif noisy > choice.PROBABLY and excess.max() < -math.log(NOISE_FACTOR):
            yield f"the picture shows about {factor:.1f} times the noise given, so noise is left or amplified: {_NOISE_FLAGS}"


def check(
    measurement: Measurement, used: Degradation, solution: Solution, priors: Priors
) -> list[str]:
    """The warnings about a solution that stands."""
    warnings = list(_doubts_of_noise(measurement, used, priors))
    if reason := _listed(solution):
        advice = "check the noise flags and --strength"
        if used.kernel.size > 1:
            advice = "check the kernel's size and orientation, and the noise"
        warnings.append(f"the result is doubtful, as {reason}: {advice}, and see --residual")
    return warnings
