"""The optics of one channel of a microscope, and the flags that state them. No SciPy."""

import dataclasses
import math
from typing import Any

import numpy as np

from icrestore.errors import SettingError
from icrestore.io.optics import MEDIA
from icrestore.options import flag

WIDEFIELD, CONFOCAL, TWO_PHOTON = KINDS = ("widefield", "confocal", "two-photon")
FLAGS = ("na", "wavelength", "excitation", "immersion", "sample_index", "pinhole", "depth", "voxel")
PER_CHANNEL = ("wavelength", "excitation", "pinhole")
_INDEX = (1, 2, f"a refractive index from 1 to 2, or one of {', '.join(MEDIA)}")
_LIGHT = (200, 2500, "nanometres, from 200 to 2500")
# Each is wider than any light microscope needs, and narrow enough to catch a wrong unit.
RANGES = {
    "na": (0.01, 1.8, "the numerical aperture that is written on the objective, such as 1.4"),
    "wavelength": _LIGHT,
    "excitation": _LIGHT,
    "immersion": _INDEX,
    "sample_index": _INDEX,
    "pinhole": (0, 20, "its diameter in Airy units, up to 20, and not in micrometres"),
    "depth": (-1000, 1000, "micrometres from the coverslip, up to 1000"),
    "voxel": (1e-3, 1e3, "micrometres, as Z,Y,X or Y,X"),
}


@dataclasses.dataclass(frozen=True)
class Microscope:
    kind: str  # one of KINDS
    na: float
    wavelength: float  # nanometres: the emission if it is widefield, and else the excitation
    immersion: float  # refractive indices
    sample_index: float
    depth: float = 0.0  # micrometres from the coverslip; negative if the planes run towards it
    emission: float | None = None  # nanometres, and Airy units of it, for a confocal microscope
    pinhole: float | None = None

    @property
    def wavelengths(self) -> tuple[float, ...]:
        return (self.wavelength, self.emission) if self.emission else (self.wavelength,)

    @property
    def airy_radius(self) -> float:
        """To the first dark ring, in micrometres."""
        return 0.61e-3 * self.wavelength / self.na

    @property
    def axial_width(self) -> float:
        """To the first dark point on the axis, in micrometres."""
        return 1e-3 * self.wavelength / (self.immersion - math.sqrt(self.immersion**2 - self.na**2))

    @property
    def nyquist(self) -> tuple[float, float]:
        """The largest axial and lateral steps that lose nothing. Squaring the focus doubles its
        band, but a pinhole of over half an Airy unit passes next to none of the upper half."""
        doubled = self.kind == TWO_PHOTON or (self.kind == CONFOCAL and (self.pinhole or 0) < 0.5)
        steps = self.axial_width / 2, 1e-3 * self.wavelength / (4 * self.na)
        return steps[0] / (1 + doubled), steps[1] / (1 + doubled)


def words(value: Any) -> str:
    """As a flag takes it."""
    return ",".join(f"{number:.4g}" for number in np.ravel(value))


def _numbers(name: str, value: Any) -> list[float]:
    low, high, wanted = RANGES[name]
    if isinstance(value, str):
        medium = RANGES[name] is _INDEX and MEDIA.get(value.strip().lower())
        parts = [medium] if medium else value.split(",")
    else:
        parts = value
    try:
        numbers = np.array(parts, float).ravel().tolist()
    except (TypeError, ValueError):
        raise SettingError(f"{flag(name)} is {value}: give {wanted}") from None
    counts = (1, 2, 3) if name == "voxel" else (len(numbers) or 1,) if name in PER_CHANNEL else (1,)
    if len(numbers) not in counts or not all(low <= number <= high for number in numbers):
        raise SettingError(f"{flag(name)} is {words(numbers) or 'empty'}: give {wanted}")
    return numbers


def checked(settings: dict[str, Any]) -> dict[str, Any]:
    """The optics among the settings, as numbers: a list for the voxel and for the channels."""
    given: dict[str, Any] = {}
    for name in FLAGS:
        if name in settings:
            numbers = _numbers(name, settings[name])
            given[name] = numbers if name in (*PER_CHANNEL, "voxel") else numbers[0]
    if len(given.get("voxel", ())) == 1:
        given["voxel"] *= 2
    if given.get("na", 0) >= given.get("immersion", math.inf):
        raise SettingError(impossible(given["na"], given["immersion"]))
    return given


def impossible(na: float, immersion: float) -> str:
    return (
        f"an NA of {na:g} is impossible, as it must be below the immersion's refractive index, "
        f"{immersion:g}: check --na and --immersion"
    )
