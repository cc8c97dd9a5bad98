"""Clean, sharp pictures of many kinds, for measuring harm. Nothing is trained or tuned on them.

A picture is named by its kind and number, as in "text/03", and the name alone seeds it.
"""

import dataclasses
import zlib
from collections.abc import Callable

import numpy as np

from icrestore.errors import IcrestoreError
from icrestore.paper import data
from icrestore.paper.content import drawings, patterns, photographs, scenes
from icrestore.paper.content.canvas import Shape

PER_KIND = 12
SIDES = (176, 256)  # the least leaves 160 pixels once a blur's borders are cut off


@dataclasses.dataclass(frozen=True)
class Kind:
    make: Callable[[np.random.Generator, Shape, int], np.ndarray]  # the last is its number
    needs: str | None = None  # a folder under ICRESTORE_DATA


KINDS = {
    "photograph": Kind(photographs.photograph, photographs.CBSD68),
    "building": Kind(photographs.building, photographs.BUILDINGS),
    "sample": Kind(photographs.sample),
    "texture": Kind(photographs.texture),
    "letterbox": Kind(photographs.letterbox, photographs.CBSD68),
    "soft-background": Kind(photographs.soft_background, photographs.CBSD68),
    "jpeg": Kind(photographs.jpeg, photographs.CBSD68),
    "text": Kind(drawings.text),
    "line-art": Kind(drawings.line_art),
    "plan": Kind(drawings.plan),
    "chart": Kind(drawings.chart),
    "halftone": Kind(patterns.halftone),
    "dither": Kind(patterns.dither),
    "lattice": Kind(patterns.lattice),
    "gradient": Kind(patterns.gradient),
    "labels": Kind(scenes.labels),
    "cells": Kind(scenes.cells),
    "sky": Kind(scenes.sky),
    "lamps": Kind(scenes.lamps),
}
NAMES = tuple(f"{kind}/{number:02}" for kind in KINDS for number in range(PER_KIND))


def seeded(name: str) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(name.encode()))


def missing() -> dict[str, str]:
    """The kinds whose data is absent, and why."""
    reasons = {}
    for name, kind in KINDS.items():
        try:
            if kind.needs:
                data.folder(kind.needs)
        except IcrestoreError as error:
            reasons[name] = str(error)
    return reasons


def picture(name: str) -> np.ndarray:
    """Grey or RGB, as uint8, uint16 or linear float32."""
    kind, _, number = name.partition("/")
    rng = seeded(name)
    height, width = rng.integers(*SIDES, size=2, endpoint=True).tolist()
    return np.ascontiguousarray(KINDS[kind].make(rng, (height, width), int(number)))
