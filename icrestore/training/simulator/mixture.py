"""How often each kind of scene, noise and handling occurs."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from torch import Tensor

from icrestore.training.simulator import cameras, handling, sources
from icrestore.training.simulator.compression import as_jpeg, as_webp, once_a_jpeg
from icrestore.training.simulator.shots import Shots, rounded_at_random
from icrestore.training.simulator.stock import MICROGRAPHS, PHOTOGRAPHS, Stock

Step = tuple[float, Callable[[Shots], Shots]]  # the share of the pictures, and what befalls them

EVERYDAY = {
    PHOTOGRAPHS: 79,
    "thumbnails": 2,
    "print": 5,
    "patterns": 10,
    "soft": 3,
    "sections": 1,
    MICROGRAPHS: 1,
}
ANYTHING = {
    PHOTOGRAPHS: 42,
    "thumbnails": 15,
    "print": 10,
    "patterns": 27,
    "soft": 10,
    "sections": 4,
    MICROGRAPHS: 4,
}
SPECIMENS = {
    PHOTOGRAPHS: 15,
    "print": 2,
    "patterns": 5,
    "soft": 26,
    "sections": 28,
    MICROGRAPHS: 28,
}


@dataclasses.dataclass(frozen=True)
class Family:
    share: float  # of all the pictures
    shelves: Mapping[str, float]  # where its scenes come from, in proportion
    softened: float  # the share of them that are enlarged or blurred
    source: Callable[[Tensor], Shots]
    steps: Sequence[Step]


def _faults(share: float) -> list[Step]:
    """Points that are kept and pixels that are stuck never meet, or neither could be learned."""

    def stuck(shots: Shots) -> Shots:
        changed = handling.with_stuck_pixels(shots).y
        return shots._replace(y=shots.y.where(shots.fact("spots"), changed))

    spots, dead = handling.with_spots_kept, handling.with_dead_line
    return [(share, spots), (share, stuck), (share / 4, dead), (0.05, handling.with_overlay)]


def _stored(eight_bit: float) -> list[Step]:
    return [(0.3, handling.clipped), (eight_bit, handling.in_eight_bits)]


def _compressed(share: float, worst: float) -> list[Step]:
    """About that share are compressed, once or more, at qualities from `worst` up."""

    def stored(step: Callable[[Shots], Shots]) -> Callable[[Shots], Shots]:
        return lambda shots: handling.in_eight_bits(step(shots))

    return [
        (0.3 * share, stored(partial(once_a_jpeg, worst=worst))),
        (0.07 * share, stored(as_webp)),
        (0.04, handling.enlarged),
        (0.78 * share, stored(partial(as_jpeg, worst=worst))),
    ]


def _told(given: float) -> list[Step]:
    return [(1, partial(handling.as_told, given=given)), (0.07, handling.misstated)]


def _everyday(grey: float, compressed: float, worst: float, eight_bit: float) -> list[Step]:
    monochrome: list[Step] = [(grey, handling.one_channel), (0.03, handling.tinted)]
    return [*monochrome, *_compressed(compressed, worst), *_stored(eight_bit)]


def _clean_with_lights(x: Tensor) -> Shots:
    return sources.clean(sources.with_lamps(sources.with_stars(x, 0.05), 0.03))


_PHOTOGRAPHED: list[Step] = [(0.07, handling.desaturated), (0.02, handling.with_stuck_pixels)]
_CLEAN = [(0.1, handling.with_spots_kept), (0.05, handling.with_overlay)]
_BLIND = _told(0)[:1]
_MEASURED = [(0.06, handling.measured), *_told(1)]
FAMILIES = {
    "phone": Family(
        0.18,
        EVERYDAY,
        0.8,
        cameras.plain,
        [*_PHOTOGRAPHED, *_compressed(0.3, 50), *_stored(0.92), *_MEASURED],
    ),
    "camera": Family(
        0.09,
        EVERYDAY,
        0.7,
        cameras.noise_reduced,
        [*_PHOTOGRAPHED, *_compressed(1, 60), *_stored(0.95), *_MEASURED],
    ),
    "white": Family(
        0.23,
        EVERYDAY,
        0.15,
        sources.white,
        [(0.05, handling.enlarged), *_faults(0.04), *_everyday(0.25, 0.08, 40, 0.5), *_told(0.55)],
    ),
    "grain": Family(
        0.07,
        EVERYDAY,
        0.4,
        sources.grain,
        [(0.07, handling.tinted), *_everyday(0.35, 0.3, 50, 0.7), *_told(0.4)],
    ),
    "compressed": Family(
        0.12, EVERYDAY, 0.15, sources.clean, [*_everyday(0.3, 1.2, 5, 1), *_MEASURED]
    ),
    "clean": Family(
        0.07, ANYTHING, 0.25, _clean_with_lights, [*_CLEAN, *_everyday(0.35, 0, 5, 0.7), *_BLIND]
    ),
    "photons": Family(
        0.18,
        SPECIMENS,
        0.25,
        sources.photons,
        [
            (0.88, handling.one_channel),
            (0.25, handling.in_counts),
            *_faults(0.12),
            *_stored(0.35),
            *_told(0.25),
        ],
    ),
    "speckle": Family(
        0.025,
        EVERYDAY,
        0.3,
        sources.speckle,
        [(0.5, handling.one_channel), *_stored(0.2), *_told(0.4)],
    ),
    "impulses": Family(
        0.027,
        EVERYDAY,
        0.15,
        sources.impulses,
        [(0.5, handling.one_channel), *_stored(0.7), *_told(0.25)],
    ),
    "bilevel": Family(
        0.008, {"print": 3, "patterns": 1}, 0.4, sources.bilevel, [*_stored(0.9), *_BLIND]
    ),
}


def of_family(stock: Stock, family: Family, count: int) -> Shots:
    shots = family.source(stock.scenes(count, family.shelves, family.softened))
    for share, step in family.steps:
        shots = shots.sometimes(share, step)
    return shots


def simulate(stock: Stock, count: int) -> Shots:
    """About so many pictures, family by family."""
    stock.refresh(count)
    counts = ((family, rounded_at_random(family.share * count)) for family in FAMILIES.values())
    return Shots.joined([of_family(stock, family, n) for family, n in counts if n])
