"""Step 5: judges a solution. An estimate that fails gives way; a failed setting gets a warning."""

import dataclasses

from icrestore.degradation import AUTO, ESTIMATE, Degradation
from icrestore.engine.misfit import Misfit
from icrestore.engine.solvers.unrolled import STAGES
from icrestore.networks.registry import Priors
from icrestore.options import FAST, RICHARDSON_LUCY
from icrestore.pipeline import doubts
from icrestore.pipeline.estimate_noise import silence
from icrestore.pipeline.read import Measurement
from icrestore.pipeline.solver import Solution

# Limits on the figures in Misfit. Each lies just beyond what right settings gave on simulations of
# the training photographs and of drawn scenes, apart from the pictures of `make measure`.
LOUDEST, LOUDEST_COARSE, PERIODIC = 2.0, 2.5, 0.025
OVERSHOOT, RIPPLE = 0.006, 0.017
LEEWAY = 2.5  # for ringing and patterns: up to here an estimate more often helps, so it stays
GIVEN = 0.75  # under a kernel that was given, ringing past this is far more often from a wrong one
UNEXPLAINED = 0.01  # chosen: no model of a microscope is exact, and a bright stack shows it
LOST_FLUX, LEAST_CONTRAST = 0.02, 0.7
FEWEST_EDGES = 3.2  # any smooth random field is the blurred image of a rougher one
GIVEN_UP = (
    "it looks blurred, but was not sharpened, because with the best kernel found {}: give --kernel "
    "if you know it"
)
SOFTENED = (
    "it was sharpened only mildly, because with the best kernel found {}: compare it with the "
    "input, and give --kernel if you know it"
)
SATURATED = (
    "its saturated parts may be far brighter than was recorded, so rings, holes and streaks near "
    "them can be false: compare with the input there, or take a shorter exposure"
)
FEWEST = 24 * 24  # values; the figures of a smaller part are too uncertain


def faults(found: Misfit, used: Degradation, leeway: float = 1.0) -> list[str]:
    """What is wrong with one part's solution, as clauses."""
    if found.count < FEWEST:
        return []
    matters, blurred = found.unexplained > UNEXPLAINED, used.kernel.size > 1
    tests = {
        "it rings": blurred and found.overshoot / OVERSHOOT + found.ripple / RIPPLE > leeway,
        "its residual is far larger than the noise": matters and found.power > LOUDEST,
        "its residual holds part of the scene": matters and found.coarse_power > LOUDEST_COARSE,
        "it has lost a regular pattern": not blurred and found.periodic > leeway * PERIODIC,
        "it has lost or gained light": abs(found.lost_flux) > LOST_FLUX,
        "it has lost contrast": found.contrast < LEAST_CONTRAST,
    }
    return [fault for fault, is_there in tests.items() if is_there]


def _listed(solution: Solution, used: Degradation, leeway: float = 1.0) -> str:
    each = (faults(misfit, used, leeway) for misfit in solution.misfits.values())
    return " and ".join(list(dict.fromkeys(fault for found in each for fault in found))[:2])


def against_blur(used: Degradation, solution: Solution | None) -> str:
    """Why an estimated blur must be given up, if it must. No solution means that it diverged."""
    reason = _listed(solution, used, LEEWAY) if solution else "it diverges"
    if solution and not reason and all(m.edges < FEWEST_EDGES for m in solution.misfits.values()):
        reason = "it shows no sharp edges, so the scene itself may be soft"
    return reason


def without_failed_noise(
    measurement: Measurement, known: Degradation, used: Degradation, solution: Solution
) -> Degradation | None:
    """Where nothing was acted on but an estimate of the noise, and that failed: a degradation that
    leaves those parts as they were."""
    failed = [part for part, misfit in solution.misfits.items() if faults(misfit, used, LEEWAY)]
    is_asked = known.speaks_of_noise or solution.solver.options.strength > 1
    if not failed or is_asked or used.kernel.size > 1:
        return None
    measurement.warnings.append(
        "it looks noisy, but was left as it was, because when it is denoised "
        f"{_listed(solution, used)}: give --noise to denoise it anyway"
    )
    quiet = silence(known)
    if len(failed) < len(solution.misfits):
        return dataclasses.replace(used, parts=used.parts | dict.fromkeys(failed, quiet))
    if known.kernel_name != AUTO:
        return quiet
    return quiet.updated(ESTIMATE, kernel=used.kernel, kernel_name=used.kernel_name)


def check(
    measurement: Measurement, used: Degradation, solution: Solution, priors: Priors
) -> list[str]:
    """The warnings about a solution that stands."""
    warnings = [*doubts.of_noise(measurement, used, priors)]
    warnings += doubts.of_strength(used, solution.solver.options.strength)
    if solution.solver.left_lamps or solution.solver.saturated_by_shadows:
        warnings.append(SATURATED)
    if not solution.solver.left_lamps:  # their rings would pass for a turned kernel's ghosts
        warnings += doubts.of_orientation(measurement, used, priors)
    warnings += doubts.of_response(measurement, used, priors)
    if used.gamma and solution.solver.certificates:
        warnings.append(
            "the theorem is for a linear blur, so this certificate proves nothing under a tone "
            "curve: give --response linear"
        )
    is_given = used.kernel.size > 1 and used.sources.get("kernel") != ESTIMATE
    if reason := _listed(solution, used, GIVEN if is_given else 1.0):
        advice = "check the noise flags and --strength"
        if is_given:
            advice = "check the kernel's size and orientation, --response, the noise and --strength"
            advice = advice.replace(" --response,", "") if used.is_volumetric else advice
        elif used.kernel.size > 1:
            advice = "try a higher --strength, or give --kernel"
        options = solution.solver.options
        if options.method == RICHARDSON_LUCY:
            advice = "try more or fewer --iterations, or check the kernel"
        elif options.method == FAST and (options.iterations or STAGES) < STAGES:
            advice = f"give more --iterations, or {advice}"
        warnings.append(f"the result is doubtful, as {reason}: {advice}, and see --residual")
    return warnings
