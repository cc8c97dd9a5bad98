"""Values from a FITS header, whose cards may hold anything."""

import contextlib
import re
from typing import Any

_ABSURD = 1e100  # chosen: past any measurement, and far from overflowing when it is rescaled


def _value(header: Any, key: str) -> Any:
    try:
        return header.get(key)
    except Exception:  # a card that astropy cannot parse
        return None


def text(key: str, *headers: Any) -> str:
    """In capitals, from the first header that has it as text; else empty."""
    values = (_value(header, key) for header in headers)
    return next((v.strip().upper() for v in values if isinstance(v, str) and v.strip()), "")


def number(key: str, *headers: Any) -> float | None:
    """From the first header that has it as a finite number, in quotes or not."""
    for header in headers:
        with contextlib.suppress(TypeError, ValueError):
            if not isinstance(value := _value(header, key), bool) and abs(float(value)) < _ABSURD:
                return float(value)
    return None


def matching(header: Any, pattern: str) -> list[str]:
    return [key for key in dict.fromkeys(header) if re.fullmatch(pattern, key)]


def drop(header: Any, pattern: str) -> None:
    for index, key in reversed([*enumerate(header)]):
        if re.fullmatch(pattern, key):
            del header[index]
