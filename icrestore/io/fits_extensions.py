"""Sorts a FITS file's images into science frames, and the extensions that describe each."""

import dataclasses
import enum
import re
from typing import Any

from icrestore.io.fits_header import number, text


class Role(enum.Enum):
    """What an extension holds, and its usual names. The best account of the noise is first."""

    VARIANCE = "VAR|VARIANCE|STAT"
    DEVIATION = "ERR|ERRS|ERROR|SIGMA|RMS|STDDEV|UNC|UNCERT|UNCERTAINTY"
    INVERSE_VARIANCE = "IVAR|INVVAR|IVM"
    WEIGHT = "WHT|WGT|WEIGHTS?"
    MASK = "DQ|PIXELDQ|MASK|MSK|BPM|BADPIX|FLG|FLAGS?|QUAL|QUALITY"
    OTHER = "CTX|CON|AREA|SAMP|TIME|EXP|BKG|SKY|BACKGROUND|WAVELENGTH|VAR_[A-Z]+|OBJMASK"


# astropy's UTYPE, and ESO's HDUCLAS3, say more than the name does.
_DECLARED = {
    "STDDEVUNCERTAINTY": Role.DEVIATION,
    "VARIANCEUNCERTAINTY": Role.VARIANCE,
    "INVERSEVARIANCE": Role.INVERSE_VARIANCE,
    "RMSE": Role.DEVIATION,
    "MSE": Role.VARIANCE,
    "INVMSE": Role.INVERSE_VARIANCE,
}
_SCIENCE = "SCI|SCIENCE|IMAGE|DATA|FLUX"
_LOOKUP_TABLES = "WCSDVARR|D2IMARR"


@dataclasses.dataclass(frozen=True)
class Frame:
    """A science image, by the indices of its HDUs."""

    index: int
    companions: dict[int, Role] = dataclasses.field(default_factory=dict)


def name(hdu: Any) -> str:
    """Early LSST and HSC files have only EXTTYPE, and fpack names whatever has no name."""
    given = text("EXTNAME", hdu.header).removeprefix("COMPRESSED_IMAGE")
    return given or text("EXTTYPE", hdu.header)


def _named(hdu: Any, names: str) -> str | None:
    """If it has one of these names, the detector's before it, as in CHIP1.ERR, or nothing."""
    found = re.fullmatch(rf"(?:(.*?)[._ -])??(?:{names})", name(hdu))
    return found and (found[1] or "")


def _role(hdu: Any) -> Role | None:
    declared = (_DECLARED.get(text(key, hdu.header)) for key in ("UTYPE", "HDUCLAS3"))
    named = (role for role in Role if _named(hdu, role.value) is not None)
    return next(filter(None, (*declared, *named)), None)


def images(hdus: Any) -> list[int]:
    found = (i for i, hdu in enumerate(hdus) if hdu.is_image and len(hdu.shape) >= 2)
    return [i for i in found if not re.fullmatch(_LOOKUP_TABLES, name(hdus[i]))]


def _is_sibling(first: Any, other: Any) -> bool:
    """Whether a later image is another detector's: named alike, or stored alike. One in the
    primary HDU, or compressed from there, has none."""
    if "SIMPLE" in first.header:
        return False
    if _named(first, _SCIENCE) is not None:
        return _named(other, _SCIENCE) is not None
    stems = {re.sub(r"\d", "", name(hdu)) for hdu in (first, other)}
    kinds = {(hdu.shape, number("BITPIX", hdu.header)) for hdu in (first, other)}
    return len(kinds) == 1 or (len(stems) == 1 and stems != {""})


def _owner(hdus: Any, science: list[int], index: int, role: Role) -> int | None:
    """The frame that an extension describes: by its detector, its EXTVER, or its place."""
    hdu = hdus[index]
    able = [i for i in science if hdu.shape in (hdus[i].shape, hdus[i].shape[-2:])]
    if detector := _named(hdu, role.value):
        able = [i for i in able if detector in (name(hdus[i]), _named(hdus[i], _SCIENCE))]
    versions = {i: number("EXTVER", hdus[i].header) or 1 for i in (*science, index)}
    if len({versions[i] for i in science}) > 1 and not detector:
        able = [i for i in able if versions[i] == versions[index]]
    return max((i for i in able if i < index), default=able[0] if able else None)


def frames(hdus: Any) -> list[Frame]:
    """A file that holds only weights, say, has its first image as its frame."""
    roles = {i: _role(hdus[i]) for i in images(hdus)}
    plain = [i for i, role in roles.items() if role is None] or [*roles][:1]
    science = [i for i in plain if i == plain[0] or _is_sibling(hdus[plain[0]], hdus[i])]
    found = {i: Frame(i) for i in science}
    for i, role in roles.items():
        if role and i not in found and (owner := _owner(hdus, science, i, role)) is not None:
            found[owner].companions[i] = role
    return [*found.values()]


def passed_over(hdus: Any, found: list[Frame]) -> list[int]:
    """The images that are no frame, and whose names do not say what else they are."""
    science = {frame.index for frame in found}
    return [i for i in images(hdus) if i not in science and _role(hdus[i]) is None]
