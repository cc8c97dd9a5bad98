"""What a file says of the instrument that made it. None, or an empty string, is unknown."""

import dataclasses
import math
from typing import Any, Literal, NamedTuple

Modality = Literal[
    "",
    "widefield",
    "confocal",
    "spinning-disk",
    "two-photon",
    "light-sheet",
    "brightfield",
    "tirf",
    "sted",
    "sim",
]
# The usual refractive indices, for files that only name the medium.
MEDIA = {"air": 1.0, "water": 1.333, "glycerol": 1.47, "silicone": 1.406, "oil": 1.515}


class Spacing(NamedTuple):
    """Between the samples of the file that was read: micrometres, and seconds for `t`."""

    z: float | None = None
    y: float | None = None
    x: float | None = None
    t: float | None = None


class Position(NamedTuple):
    """Of the stage, in micrometres."""

    z: float | None = None
    y: float | None = None
    x: float | None = None


@dataclasses.dataclass(frozen=True)
class Camera:
    """A camera, or a scanning microscope's detector."""

    model: str = ""
    exposure: float | None = None  # seconds
    gain: float | None = None  # the maker's own setting, such as volts: not electrons a count
    offset: float | None = None  # likewise a setting
    binning: str = ""  # such as "2x2"


@dataclasses.dataclass(frozen=True)
class Channel:
    name: str = ""
    emission: float | None = None  # nanometres
    excitation: float | None = None
    modality: Modality = ""
    pinhole: float | None = None  # its diameter, in Airy units
    pinhole_size: float | None = None  # and in micrometres, after a magnification of the maker's
    camera: Camera = Camera()


@dataclasses.dataclass(frozen=True)
class Optics:
    na: float | None = None
    immersion: float | None = None  # a refractive index
    magnification: float | None = None
    objective: str = ""
    channels: tuple[Channel, ...] = ()  # along the axis C, or one if the picture has none


def number(value: Any, factor: float = 1.0) -> float | None:
    """`value` times `factor`, if it is a finite number. Metadata may hold anything."""
    try:
        found = float(value) * factor
    except (TypeError, ValueError, OverflowError):
        return None
    return float(f"{found:.12g}") if math.isfinite(found) else None


def positive(value: Any, factor: float = 1.0) -> float | None:
    """Likewise, for a quantity that files give as zero when they do not know it."""
    found = number(value, factor)
    return found if found and found > 0 else None
