"""Finds whether a picture was blurred in linear light, as by a camera, or in its own values."""

import dataclasses

from icrestore.degradation import ESTIMATE, LINEAR, RECORD, Degradation
from icrestore.io.tone import stated_curve
from icrestore.networks.registry import Priors
from icrestore.pipeline import trial
from icrestore.pipeline.read import Measurement

SIDE, STAGES = 160, 6  # of the trial restorations
CLEANER = 0.95  # where the two have about as many edges, the file is believed


def candidate(measurement: Measurement, found: Degradation) -> str | None:
    """The file's curve, unless the response is known or no curve can apply."""
    if "response" in found.sources or RECORD in found.sources.values():
        return None
    if found.scale > 1 and found.sources.get("kernel") == ESTIMATE:  # editors reduce the values
        return None
    if found.is_volumetric or measurement.is_starry or measurement.is_mosaic:
        return None
    return stated_curve(measurement.picture)


def with_response(measurement: Measurement, found: Degradation, priors: Priors) -> Degradation:
    if found.kernel.size == 1 or not (curve := candidate(measurement, found)):
        return found
    if (crop := trial.Crop.of(measurement, found, priors, SIDE)) is None:
        return found.updated(ESTIMATE, response=curve)
    toned, plain = (
        crop.edges(dataclasses.replace(crop.degradation, response=response), STAGES)
        for response in (curve, LINEAR)
    )
    return found.updated(ESTIMATE, response=LINEAR if plain < CLEANER * toned else curve)
