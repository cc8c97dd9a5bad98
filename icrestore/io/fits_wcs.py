"""Keeps a FITS header's coordinates true when its image is enlarged or reduced.

A pixel coordinate p, which FITS counts from 1 in stored order, becomes zoom * p + shift. Whatever
acts on intermediate world coordinates, as TPV, TNX and ZPX do, needs no change.
"""

import re
from typing import Any

from icrestore.io.fits_header import drop, matching, number, text

Shift = dict[int, float]  # by FITS axis: 1 is across, and 2 is along the stored rows

# Keywords, and the power of the zoom that multiplies them.
_POWERS = {
    r"(CDELT[12]|CD\d_[12]|PC[3-9]_[12])[A-Z]?|CD00\d00[12]": -1,
    r"PC[12]_[3-9][A-Z]?|[AB]_DMAX|LTM[12]_[12]|OBJCT[XY]": 1,
    r"[XY]PIXSZ|[XY]PIXELSZ|PIXSCALE?[12]?|PIXELSCL|(PIXSIZE|SECPIX)[12]?": -1,
    r"PIXAR_(SR|A2)": -2,
}
# The distortion paper's functions, and HST's detector-to-image table.
_DISTORTIONS = r"(C[PQ]DIS|D2IMDIS)\d[A-Z]?|AXISCORR"
_THEIR_PARAMETERS = r"(D[PQ]|D2IM)\d[A-Z]?(\..*)?|(C[PQ]|D2IM|DV)ERR\d?[A-Z]?|(D2IM|NPOL)EXT"


def losses(header: Any) -> list[str]:
    """Warnings of what `rescale` cannot keep."""
    if not (keys := matching(header, _DISTORTIONS)):
        return []
    return [
        f"its distortion corrections {', '.join(keys)} cannot be rescaled, and were dropped: "
        "solve the result's astrometry again, or leave out --scale"
    ]


def _linear(header: Any, zoom: float, shift: Shift) -> None:
    """The reference pixel of each world system. Defaults that are about to change are written."""
    keys = matching(header, r"((CTYPE|CRVAL|CRPIX|CDELT)[12]|(CD|PC)[12]_[12])[A-Z]?")
    for system in sorted({key[-1] if key[-1].isalpha() else "" for key in keys}):
        has_cd = matching(header, rf"CD[12]_[12]{system}|CD00[12]00[12]")
        for axis in shift:
            key = f"CRPIX{axis}{system}"
            header[key] = zoom * (number(key, header) or 0.0) + shift[axis]
            if not has_cd and number(key := f"CDELT{axis}{system}", header) is None:
                header[key] = 1.0


def _iraf(header: Any, zoom: float, shift: Shift) -> None:
    """image = LTM * physical + LTV."""
    for axis in shift if matching(header, r"LTV[12]|LTM[12]_[12]") else ():
        header[f"LTV{axis}"] = zoom * (number(f"LTV{axis}", header) or 0.0) + shift[axis]
    if "LTV1" in header and not matching(header, "LTM1_2|LTM2_1"):
        for key in ("LTM1_1", "LTM2_2"):
            header[key] = number(key, header) or 1.0


def _plate(header: Any, zoom: float, shift: Shift) -> None:
    """A DSS solution is a polynomial in (p + CNPIX - 1/2) * PIXELSZ - PPO, in micrometres. CNPIX
    is a whole number, so the plate's centre, PPO, takes up the rest."""
    for axis, size, centre in ((1, "XPIXELSZ", "PPO3"), (2, "YPIXELSZ", "PPO6")):
        corner, step, middle = (number(key, header) for key in (f"CNPIX{axis}", size, centre))
        if corner is not None and step is not None and middle is not None:
            exact = zoom * (corner - 0.5) + 0.5 - shift[axis]
            header[f"CNPIX{axis}"] = round(exact)
            header[centre] = middle + (round(exact) - exact) * step / zoom


def _extents(header: Any, zoom: float) -> None:
    """Sizes and sections that are counted in whole pixels."""
    for key in matching(header, "IMAGE[WH]|[XY]PIXELS"):
        if (size := number(key, header)) is not None:
            header[key] = int(size * zoom)
    for key in matching(header, "(DATA|TRIM|BIAS)SEC[A-D]?"):
        if found := re.fullmatch(r"\[(\d+):(\d+),(\d+):(\d+)\]", text(key, header)):
            ends = [int(end) for end in found.groups()]
            spans = (sorted(pair) for pair in (ends[:2], ends[2:]))
            parts = (f"{int((a - 1) * zoom) + 1}:{max(int(b * zoom), 1)}" for a, b in spans)
            header[key] = f"[{','.join(parts)}]"


def rescale(header: Any, zoom: float, shift: Shift) -> None:
    drop(header, f"{_DISTORTIONS}|{_THEIR_PARAMETERS}")
    for step in (_linear, _iraf, _plate):
        step(header, zoom, shift)
    _extents(header, zoom)
    powers = {key: power for keys, power in _POWERS.items() for key in matching(header, keys)}
    for key in matching(header, r"[AB]P?_\d+_\d+"):  # SIP
        powers[key] = 1 - sum(map(int, key.split("_")[1:]))
    for key, power in powers.items():
        if (value := number(key, header)) is not None:
            header[key] = value * zoom**power
