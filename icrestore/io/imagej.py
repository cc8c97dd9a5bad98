"""What ImageJ keeps in a TIFF, and what a restoration changes in it."""

import re
from typing import Any

_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames")
_DISPLAY = ("min", "max", "Ranges")
_UNITS_PER_INCH = {"nm": 2.54e7, "um": 2.54e4, "micron": 2.54e4, "mm": 25.4, "cm": 2.54, "inch": 1}


def units_per_inch(metadata: dict[str, Any]) -> float | None:
    unit = re.sub(r"(?i)\\u00b5|\\u03bc|[\xb5\u03bc]", "u", str(metadata.get("unit")))
    return _UNITS_PER_INCH.get(unit.removesuffix("s"))


def update(metadata: dict[str, Any], zoom: float, retyped: bool) -> dict[str, Any]:
    kept = {k: v for k, v in metadata.items() if k not in _LAYOUT + _DISPLAY * retyped}
    for key, value in kept.items():
        if key in ("xorigin", "yorigin") and isinstance(value, int | float):  # in pixels
            kept[key] = value * zoom
        elif isinstance(value, str) and key.islower():  # the description is ASCII, with escapes
            kept[key] = re.sub(r"[^\0-\x7f]", lambda found: f"\\u{ord(found[0]):04X}", value)
    return kept
