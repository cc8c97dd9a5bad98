"""What a FITS file says of its pixels: their variance, which are bad, and where they saturate."""

import dataclasses
from typing import Any

import numpy as np

from icrestore.io.fits_extensions import Frame, Role, name
from icrestore.io.fits_header import matching, number, text

# The LSST and HSC mask planes whose pixels were not measured. DETECTED, EDGE and the rest inform.
_BAD_PLANES = ("BAD", "SAT", "INTRP", "CR", "NO_DATA", "UNMASKEDNAN")
_DO_NOT_USE = 1  # JWST's pipeline sums its other flags up in this bit
# HST's flags for pixels that calibration has put right. The infrared channel's ramp fit has
# already left its cosmic rays out.
_WARM, _CTE_TAIL, _REJECTED_READ = 64, 32, 8192
MOST_MASKED = 0.5  # chosen: a mask that flags more probably marks the good pixels, or the sources
SATURATION = ("SATURATE", "SATLEVEL", "SATURLEV", "SAT_LEVL")
# Chosen. A level that more pixels reach, or that the brightest passes by more than a flat field
# could explain, is in other units than the image.
MOST_SATURATED, MOST_OVERSHOOT = 0.1, 4
_POWERS = {Role.VARIANCE: 1, Role.DEVIATION: 2, Role.INVERSE_VARIANCE: -1, Role.WEIGHT: -1}


@dataclasses.dataclass
class Quality:
    """As in `Picture`, but in stored order."""

    variance: np.ndarray | None = None
    variance_is_relative: bool = False
    bad: np.ndarray | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def flag(self, bad: np.ndarray) -> None:
        if bad.any():
            self.bad = bad if self.bad is None else self.bad | bad


def _bad_bits(header: Any, primary: Any) -> int:
    if matching(header, "MP_.*"):
        bits = {number(f"MP_{plane}", header) for plane in _BAD_PLANES}
        return sum(1 << bit for bit in range(63) if bit in bits)
    telescope = text("TELESCOP", header, primary)
    if telescope == "HST":
        infrared = text("DETECTOR", header, primary) == "IR"
        return ~(_WARM | (_REJECTED_READ if infrared else _CTE_TAIL))
    return _DO_NOT_USE if telescope == "JWST" else ~0


def _add_mask(quality: Quality, hdu: Any, primary: Any, pixels: np.ndarray) -> None:
    flags = np.broadcast_to(hdu.data, pixels.shape)
    if flags.dtype.kind == "f":
        flags = np.ceil(np.abs(np.nan_to_num(flags, nan=1))).clip(0, 2**62)
    bad = (flags.astype(np.int64) & _bad_bits(hdu.header, primary)) != 0
    lit = np.isfinite(pixels) & (pixels != 0)  # padding is rightly masked, however wide
    lit &= True if quality.bad is None else ~quality.bad
    if (share := int((bad & lit).sum()) / max(int(lit.sum()), 1)) <= MOST_MASKED:
        quality.flag(bad)
        return
    quality.warnings.append(
        f"its {name(hdu)} extension flags {share:.0%} of the pixels, so it was not used: "
        "if they are bad, set them to NaN"
    )


def _add_noise(quality: Quality, hdu: Any, role: Role, pixels: np.ndarray, unit: str) -> None:
    values = np.broadcast_to(hdu.data, pixels.shape).astype(np.float32)
    with np.errstate(all="ignore"):
        variance = values ** _POWERS[role]
    known = (values > 0) & (variance > 0) & np.isfinite(variance)
    if not known.any():
        quality.notes.append(f"its {name(hdu)} extension holds no usable value, and was ignored")
        return
    quality.flag(~np.isfinite(variance) | (values < 0))
    if quality.variance is None:
        other_unit = role is Role.DEVIATION and text("BUNIT", hdu.header) not in ("", unit)
        quality.variance = np.where(known, variance, np.float32("nan"))
        quality.variance_is_relative = role is Role.WEIGHT or other_unit


def of(hdus: Any, frame: Frame, pixels: np.ndarray, header: Any) -> Quality:
    quality, primary = Quality(), hdus[0].header
    for role in Role:
        for hdu in (hdus[i] for i, own in frame.companions.items() if own is role):
            if role is Role.MASK:
                _add_mask(quality, hdu, primary, pixels)
            elif role in _POWERS:
                _add_noise(quality, hdu, role, pixels, text("BUNIT", header, primary))
    return quality


def saturation(pixels: np.ndarray, *headers: Any) -> float | None:
    """The first level in the headers that these pixels could have been clipped at."""
    for level in (number(key, header) for header in headers for key in SATURATION):
        if level is not None and level > 0:
            finite = pixels[np.isfinite(pixels)].astype(np.float64)
            few = np.count_nonzero(finite >= level) <= MOST_SATURATED * finite.size
            if few and finite.max(initial=0) <= MOST_OVERSHOOT * level:
                return level
    return None
