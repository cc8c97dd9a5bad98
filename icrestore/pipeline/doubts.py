"""Holds the user's noise and kernel against the picture. They are obeyed whatever is found."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from icrestore.degradation import FLAG, SRGB, Degradation
from icrestore.estimate import choice
from icrestore.networks.registry import Priors
from icrestore.pipeline import estimate_response, trial
from icrestore.pipeline.estimate_noise import Survey, sampled_planes
from icrestore.pipeline.read import Measurement

NOISE_FACTOR = 1.8  # four times the assessor's usual error in the level
FEWEST = 48 * 48  # values; the assessor's reading of fewer is too uncertain
WINDOW, STAGES = 96, 3  # of the trial restorations
UNLIKE = 0.9  # a turned kernel is tried if it correlates with the given one less than this
CLEANER = 0.97  # the share of the roughness under which a turned kernel is the better one
WORTH_A_TRIAL = 1.025  # the same at a glance; no wrong kernel passed it on training photographs
QUIET = 0.03  # under more noise, a tone curve makes little difference
TONED = 0.98  # the share of the edges under which a tone curve is plainly the better model
TURNS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "turned by 180°": np.flip,
    "flipped top to bottom": np.flipud,
    "flipped left to right": np.fliplr,
    "transposed": np.transpose,
}


def of_noise(measurement: Measurement, used: Degradation, priors: Priors) -> Iterator[str]:
    """Compares noise that the flags give with what the assessor reads."""
    is_given = FLAG in map(used.sources.get, ("noise", *used.noise_parameters))
    if used.is_harmless or used.noise_is_read or not is_given:
        return
    planes, advice = sampled_planes(measurement), "leave out the noise flags to have them estimated"
    for group in measurement.groups:
        survey = Survey.of(measurement, planes, group, used.offset, priors, 4)
        if survey is None or survey.sample.crops.size < FEWEST or survey.verdict is None:
            continue
        own = measurement.seen_by(planes[0], group, used)
        excess, noisy = survey.excess(own), survey.verdict.noisy
        matters = choice.strength(survey.in_own_units(own), survey.sample) > choice.FAINT
        times = f"about {math.exp(abs(float(np.median(excess)))):.1f} times"
        if survey.verdict.noise["impulse"] > choice.PROBABLY:  # its level is then hard to read
            if not own.noise_model.outlier_rate:
                yield f"the picture seems to hold impulses: give --noise impulse, or {advice}"
        elif matters and noisy < choice.MAYBE and not own.noise_model.outlier_rate:
            yield f"the picture looks free of noise, so detail may be lost: {advice}"
        elif matters and excess.min() > math.log(NOISE_FACTOR):
            yield f"the noise given is {times} what the picture shows, so detail is lost: {advice}"
        elif noisy > choice.PROBABLY and np.median(excess) < -math.log(NOISE_FACTOR):
            yield f"the picture shows {times} the noise given, so some is left in it: {advice}"


def of_strength(used: Degradation, strength: float) -> Iterator[str]:
    """Noise that is fitted as if it were the scene leaves a small residual, so no check sees it."""
    if used.kernel.size > 1 and strength * NOISE_FACTOR < 1:
        yield (
            f"at --strength {strength:g}, noise is sharpened with the scene, and may become "
            "ripples: compare with a strength nearer 1"
        )


def _likeness(a: np.ndarray, b: np.ndarray) -> float:
    """The normalised cross-correlation, at the best shift."""
    shape = np.add(a.shape, b.shape).tolist()
    overlaps = np.fft.irfft2(np.fft.rfft2(a, shape) * np.fft.rfft2(b, shape).conj(), shape)
    return float(overlaps.max() / np.linalg.norm(a) / np.linalg.norm(b))


def of_orientation(measurement: Measurement, used: Degradation, priors: Priors) -> Iterator[str]:
    """Programs disagree on which way up a kernel is stored. A mirrored one explains the picture as
    well as the true one, so no residual shows it, but it leaves ghosts beside every edge."""
    plane, group = len(measurement.planes) // 2, measurement.groups[0]
    own = measurement.seen_by(plane, group, used)
    side = max(WINDOW, 2 * max(own.kernel.shape))
    small = min(measurement.planes.shape[2:]) < side
    plain = used.scale == 1 and not used.is_volumetric and used.kernel_grid is None
    if used.sources.get("kernel") != FLAG or small or not plain:
        return
    tried: dict[str, np.ndarray] = {}
    for name, turn in TURNS.items():
        kernel = np.ascontiguousarray(turn(own.kernel))
        if all(_likeness(kernel, other) < UNLIKE for other in (own.kernel, *tried.values())):
            tried[name] = kernel
    if not tried or (crop := trial.Crop.of(measurement, used, priors, WINDOW)) is None:
        return

    def cleanest(part: trial.Crop, stages: int) -> tuple[float, str]:
        """The turn with the least roughness, as a share of the given kernel's."""
        given, *turned = part.roughness(own, [own.kernel, *tried.values()], stages)
        return min((value / given, name) for value, name in zip(turned, tried, strict=True))

    if cleanest(crop.one_channel(), 1)[0] > WORTH_A_TRIAL:
        return
    share, name = cleanest(crop, STAGES)
    if share < CLEANER:
        yield f"the kernel gives a cleaner result when it is {name}: check which way it is stored"


def of_response(measurement: Measurement, used: Degradation, priors: Priors) -> Iterator[str]:
    """A photograph that has lost its profile is taken for linear, and then rings."""
    is_shown = measurement.planes.dtype == np.uint8 and measurement.layout.rgb
    is_plain = used.kernel.ndim == 2 and used.kernel.size > 1 and used.scale == 1
    if used.knows_response or not (is_shown and is_plain) or measurement.is_starry:
        return
    if used.noise_model.total > QUIET:
        return
    if counted := estimate_response.edges(measurement, used, priors, SRGB):
        toned, plain = counted
        if toned < TONED * plain:
            yield "it seems to have been blurred before a tone curve: try --response srgb"
