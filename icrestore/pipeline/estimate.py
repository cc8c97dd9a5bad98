"""Step 3: estimates whatever is still unknown."""

import dataclasses
from collections.abc import Callable

import numpy as np

from icrestore.degradation import AUTO, LINEAR, STARS, Degradation
from icrestore.estimate import impulses
from icrestore.networks.registry import Priors
from icrestore.pipeline import defects, estimate_blur, estimate_noise, sensor, sky_noise, stars
from icrestore.pipeline.estimate_response import with_response
from icrestore.pipeline.read import Measurement
from icrestore.psf.stars import Sources

FILLED = "were filled from around them; --keep-spots keeps them"


def estimate(
    measurement: Measurement,
    known: Degradation,
    priors: Priors,
    in_one_pass: Callable[[Measurement, Degradation], bool],
) -> list[tuple[Measurement, Degradation]]:
    """Its degradation, followed by any milder reading to fall back on, each with the measurement
    that is to be solved under it.

    Defects mislead the estimates, but can be told from the scene only once those are made. Where
    a reading is solved `in_one_pass`, the denoiser gets the picture with its defects.
    """
    sources: list[Sources] = []
    if known.kernel_grid is None and known.response == LINEAR:  # the star layer knows no other
        measurement, sources = stars.survey(measurement, known)
    # Colours are restored together only under one blur, in a plane, and in one layer.
    if known.channel_kernels is not None or known.is_volumetric or measurement.is_starry:
        alone = [slice(channel, channel + 1) for channel in range(measurement.channels)]
        measurement = dataclasses.replace(measurement, groups=alone)
    if not (known.is_volumetric or measurement.is_starry):
        measurement = _without_pasted(measurement, known)
    plain = dataclasses.replace(
        measurement, notes=[*measurement.notes], warnings=[*measurement.warnings]
    )

    def for_denoiser(reading: Degradation) -> tuple[Measurement, Degradation] | None:
        reading = dataclasses.replace(reading, noise_is_read=not known.noise_parameters)
        return (plain, reading) if in_one_pass(plain, reading) else None

    noise = _noise(measurement, known, priors)
    if known.kernel_name not in (AUTO, STARS) and (taken := for_denoiser(noise)):
        return [taken]
    if (mended := _without_sensor_faults(measurement, noise)) is not measurement:
        measurement, noise = mended, _noise(mended, known, priors)
    measurement = _without_impulses(measurement, noise, priors)
    notes, warnings = len(measurement.notes), len(measurement.warnings)
    readings = _blur(measurement, noise, priors, sources)
    plain.notes.extend(measurement.notes[notes:])
    plain.warnings.extend(measurement.warnings[warnings:])
    if (mended := _without_streaks(measurement, readings[0])) is not measurement:
        measurement = mended
        readings = _blur(mended, _noise(mended, known, priors), priors, sources)
    if readings[0].kernel.size > 1:  # then it is denoised after all, for the kernel's error
        measurement.warnings[:] = [w for w in measurement.warnings if w != estimate_noise.UNSURE]
    return [for_denoiser(reading) or (measurement, reading) for reading in readings]


def _noise(measurement: Measurement, known: Degradation, priors: Priors) -> Degradation:
    given = known.noise and not known.missing_parameters
    if given and not estimate_noise.lacks_offset(known, measurement):
        return known
    return sky_noise.refined(measurement, estimate_noise.with_noise(measurement, known, priors))


def _blur(
    measurement: Measurement, found: Degradation, priors: Priors, sources: list[Sources]
) -> list[Degradation]:
    if sources and found.kernel_name in (AUTO, STARS):
        found = stars.with_psf(measurement, found, sources)
    elif found.kernel_name == AUTO:
        return estimate_blur.readings(measurement, found, priors)
    if found.kernel.size == 1:
        return [found]
    found = estimate_blur.with_kernel_error(measurement, found, estimate_blur.GIVEN_KERNEL_ERROR)
    return [with_response(measurement, found, priors)]


def _channels(measurement: Measurement, found: Degradation) -> list[tuple[int, int, Degradation]]:
    """Each channel that is worked on and has no impulse noise, with its own degradation."""
    parts = ((p, g, measurement.seen_by(p, g, found)) for p, g in measurement.parts())
    return [
        (plane, channel, own)
        for plane, group, own in parts
        if not own.is_harmless and not own.noise_model.outlier_rate
        for channel in range(group.start, group.stop)
    ]


def _without_pasted(measurement: Measurement, known: Degradation) -> Measurement:
    """Under a known blur, marks whose edges are sharp were made after the lens."""
    if known.kernel.max() >= defects.SOFT:
        return measurement
    outside, lost, count = dict(measurement.outside), dict(measurement.lost), 0
    for plane, group in measurement.parts():
        for channel, counts in enumerate(measurement.counts(plane, group), group.start):
            if (mask := defects.pasted(counts)) is not None:
                regions, specks = defects.regions_and_specks(mask)
                lost[plane, channel] = specks | lost.get((plane, channel), False)
                outside[plane] = regions | outside.get(plane, False)
                count += 1
    if not count:
        return measurement
    notes = [*measurement.notes, "flat marks that are too sharp for this blur were left out"]
    return dataclasses.replace(measurement, outside=outside, lost=lost, notes=notes)


def _without_sensor_faults(measurement: Measurement, found: Degradation) -> Measurement:
    """Dead lines are left for the solver to fill. Stuck pixels take their neighbours' median."""
    planes, lost, lines, stuck = measurement.planes, dict(measurement.lost), 0, 0
    for plane, channel, _ in _channels(measurement, found):
        counts = measurement.counts(plane, slice(channel, channel + 1))[0]
        if (dead := sensor.dead_lines(counts)) is not None:
            lost[plane, channel] = dead | lost.get((plane, channel), False)
            lines += dead.sum()
        if not measurement.keep_spots and (mask := sensor.stuck_pixels(counts)) is not None:
            planes, stuck = planes if stuck else planes.copy(), stuck + mask.sum()
            defects.fill_from_neighbours(planes[plane, channel], mask)
    notes = [f"{lines} values in dead rows or columns were filled from around them"] * bool(lines)
    notes += [f"{stuck} hot pixel(s), or dead ones, {FILLED}"] * bool(stuck)
    if not notes:
        return measurement
    return dataclasses.replace(
        measurement, planes=planes, lost=lost, notes=measurement.notes + notes
    )


def _without_impulses(measurement: Measurement, found: Degradation, priors: Priors) -> Measurement:
    """Impulses are left for the solver to fill."""
    lost, variance = dict(measurement.lost), {}
    for plane, group in measurement.parts():
        if measurement.seen_by(plane, group, found).noise_model.outlier_rate:
            counts = measurement.counts(plane, group)
            struck, variance[plane, group.start] = impulses.graded(priors.impulses, counts)
            for channel, mask in enumerate(struck, group.start):
                lost[plane, channel] = mask | lost.get((plane, channel), False)
    return dataclasses.replace(measurement, lost=lost, impulse_variance=variance)


def _without_streaks(measurement: Measurement, found: Degradation) -> Measurement:
    if measurement.keep_spots:
        return measurement
    planes, count = measurement.planes, 0
    for plane, channel, own in _channels(measurement, found):
        mended, hot = defects.mend(planes[plane, channel], own)
        if measurement.is_starry and own.kernel.size > 1 and own.scale == 1:
            deviation = (
                sky_noise.modelled(own, mended.astype(np.float64), measurement.full_scale) ** 0.5
            )
            mended, mask = mended.copy(), defects.spikes(mended, own.kernel, deviation)
            defects.fill_from_neighbours(mended, mask)
            hot += int(mask.sum())
        if hot:
            planes, count = planes if count else np.copy(planes), count + hot
            planes[plane, channel] = mended
    if not count:
        return measurement
    note = f"{count} hot pixel(s), too sharp for this blur, {FILLED}"
    return dataclasses.replace(measurement, planes=planes, notes=[*measurement.notes, note])
