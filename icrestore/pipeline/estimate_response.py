"""Finds whether a picture was blurred in linear light, as by a camera, or in its own values."""

import dataclasses

from icrestore.degradation import ESTIMATE, LINEAR, Degradation
from icrestore.io.tone import stated_curve
from icrestore.networks.registry import Priors
from icrestore.pipeline import trial
from icrestore.pipeline.read import Measurement

SIDE, STAGES = 160, 6  # of the trial restorations
# Where the two have about as many edges, the file is believed. Under a given kernel, no held-out
# photograph that was blurred in linear light gave under 1. An estimate's errors favour `linear`.
CLEANER, CLEANER_IF_ESTIMATED = 0.985, 0.95


def candidate(measurement: Measurement, found: Degradation) -> str | None:
    """The file's curve, unless the response is known or no curve can apply."""
    if found.knows_response:
        return None
    if found.scale > 1 and found.sources.get("kernel") == ESTIMATE:  # editors reduce the values
        return None
    if found.is_volumetric or measurement.is_starry or measurement.is_mosaic:
        return None
    return stated_curve(measurement.picture)


def edges(
    measurement: Measurement, found: Degradation, priors: Priors, curve: str
) -> tuple[float, float] | None:
    """In trial restorations under that curve and under none. None if the picture is flat."""
    if (crop := trial.Crop.of(measurement, found, priors, SIDE)) is None:
        return None
    toned, plain = (dataclasses.replace(crop.degradation, response=r) for r in (curve, LINEAR))
    return crop.edges(toned, STAGES), crop.edges(plain, STAGES)


def with_response(measurement: Measurement, found: Degradation, priors: Priors) -> Degradation:
    if found.kernel.size == 1 or not (curve := candidate(measurement, found)):
        return found
    if (counted := edges(measurement, found, priors, curve)) is None:
        return found.updated(ESTIMATE, response=curve)
    toned, plain = counted
    share = CLEANER_IF_ESTIMATED if found.sources.get("kernel") == ESTIMATE else CLEANER
    return found.updated(ESTIMATE, response=LINEAR if plain < share * toned else curve)
