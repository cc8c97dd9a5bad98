"""What ImageJ keeps in a TIFF, and what a restoration changes in it."""

import re
from typing import Any

from icrestore.io.optics import MEDIA, Channel, Optics, Spacing, positive
from icrestore.io.picture import INCH

MAX_CHANNELS = 1024  # more than a spectral detector has, in a header that may say anything
_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames")
_DISPLAY = ("min", "max", "Ranges")
_UNITS_PER_INCH = {"nm": 2.54e7, "um": 2.54e4, "micron": 2.54e4, "mm": 25.4, "cm": 2.54, "inch": 1}
# ImageJ has no fields for optics. These are the ends of the keys, in lower case and without spaces
# or numbers, under which importers and people write them in the description or in its Info.
_KEYS = {
    "na": r"^na|lensna|objectivena|numericalaperture",
    "immersion": r"immersion(refractiveindex|index|medium)?|^refractiveindex",
    "emission": r"emissionwavelength|^emission|^wavelength",
    "excitation": r"excitationwavelength|^excitation",
    "pinhole": r"pinhole(size)?airy(units)?",
}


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


def _stated(metadata: dict[str, Any]) -> dict[str, list[float]]:
    lines = re.findall(r"(?m)^([^=\n]{1,200})=(.{1,100})$", str(metadata.get("Info", "")))
    found: dict[str, list[float]] = {name: [] for name in _KEYS}
    for key, text in (*metadata.items(), *lines):
        letters = re.sub("[^a-z]", "", key.lower())
        for name, pattern in _KEYS.items():
            if re.search(f"({pattern})(nm)?$", letters):
                word = str(text).strip().lower()
                values = (
                    MEDIA.get(word) or positive(v.removesuffix("nm")) for v in word.split(",")
                )
                found[name] += filter(None, values)
    return found


def _names(metadata: dict[str, Any], count: int) -> list[str]:
    """The planes' labels name the channels if they repeat with them."""
    labels = metadata.get("Labels")
    if not isinstance(labels, list) or count == 1 or len({*labels[:count]}) != count:
        return [""] * count
    return labels[:count] if labels == labels[:count] * (len(labels) // count) else [""] * count


def optics(metadata: dict[str, Any]) -> Optics | None:
    """Only what is beyond doubt: a value that is always the same, or one for each channel."""
    found, count = _stated(metadata), int(positive(metadata.get("channels")) or 1)
    if count > MAX_CHANNELS or not (any(names := _names(metadata, count)) or any(found.values())):
        return None

    def each(name: str, wanted: int) -> list[Any]:
        values = found[name]
        return (
            values
            if len(values) == wanted
            else [values[0] if len({*values}) == 1 else None] * wanted
        )

    keys = ("emission", "excitation", "pinhole")
    own = zip(names, *(each(key, count) for key in keys), strict=True)
    channels = tuple(Channel(name, em, ex, pinhole=pinhole) for name, em, ex, pinhole in own)
    return Optics(each("na", 1)[0], each("immersion", 1)[0], channels=channels)


def update(metadata: dict[str, Any], zoom: float, retyped: bool) -> dict[str, Any]:
    kept = {k: v for k, v in metadata.items() if k not in _LAYOUT + _DISPLAY * retyped}
    for key, value in kept.items():
        if key in ("xorigin", "yorigin") and isinstance(value, int | float):  # in pixels
            kept[key] = value * zoom
        elif isinstance(value, str) and key.islower():  # the description is ASCII, with escapes
            kept[key] = re.sub(r"[^\0-\x7f]", lambda found: f"\\u{ord(found[0]):04X}", value)
    return kept
