"""The table of a picture's settings, with where each came from."""

from collections.abc import Iterator, Mapping
from typing import Any

from icrestore.degradation import ESTIMATE, FLAG, RECORD
from icrestore.options import flag

_SOURCES = {FLAG: "given", RECORD: "the file's record", ESTIMATE: "estimated", None: "default"}


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(_text, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def rows(report: Mapping[str, Any], given: Mapping[str, Any]) -> Iterator[tuple[str, str, str]]:
    """A flag, its value and its source. `given` are the solver's options that were chosen."""
    sources = report["sources"]
    for key in dict.fromkeys(("kernel", "scale", "boundary", "noise", *sources)):
        if report.get(key) is not None:
            yield flag(key), _text(report[key]), _SOURCES.get(sources.get(key), sources.get(key))
    for key, value in ({"method": report["method"]} | dict(given)).items():
        yield (
            flag(key),
            "yes" if value is True else _text(value),
            _SOURCES[FLAG if key in given else None],
        )
