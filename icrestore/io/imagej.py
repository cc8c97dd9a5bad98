"""What ImageJ keeps in a TIFF, and what a restoration changes in it."""

import re
from typing import Any

from icrestore.io.optics import Spacing, positive
from icrestore.io.picture import INCH

_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames")
_DISPLAY = ("min", "max", "Ranges")
_UNITS_PER_INCH = {"nm": 2.54e7, "um": 2.54e4, "micron": 2.54e4, "mm": 25.4, "cm": 2.54, "inch": 1}


def units_per_inch(metadata: dict[str, Any]) -> float | None:
    unit = re.sub(r"(?i)\\u00b5|\\u03bc|[\xb5\u03bc]", "u", str(metadata.get("unit")))
    return _UNITS_PER_INCH.get(unit.removesuffix("s"))


def spacing(metadata: dict[str, Any], dpi: tuple[float, float] | None) -> Spacing | None:
    """Of a calibrated picture. Its z and y have x's unit unless they name their own."""
    if not (per_inch := units_per_inch(metadata)) or not dpi or min(dpi) <= 0:
        return None
    down, deep = (
        units_per_inch({"unit": metadata.get(f"{a}unit", metadata["unit"])}) for a in "yz"
    )
    in_seconds = metadata.get("tunit", "sec") in ("s", "sec")
    return Spacing(
        positive(metadata.get("spacing"), INCH / deep) if deep else None,
        positive(INCH / dpi[1], per_inch / down) if down else None,
        positive(INCH / dpi[0]),
        positive(metadata.get("finterval")) if in_seconds else None,
    )


def update(metadata: dict[str, Any], zoom: float, retyped: bool) -> dict[str, Any]:
    kept = {k: v for k, v in metadata.items() if k not in _LAYOUT + _DISPLAY * retyped}
    for key, value in kept.items():
        if key in ("xorigin", "yorigin") and isinstance(value, int | float):  # in pixels
            kept[key] = value * zoom
        elif isinstance(value, str) and key.islower():  # the description is ASCII, with escapes
            kept[key] = re.sub(r"[^\0-\x7f]", lambda found: f"\\u{ord(found[0]):04X}", value)
    return kept
