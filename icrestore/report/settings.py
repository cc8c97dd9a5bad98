"""The table of a picture's settings, with where each came from."""

from collections.abc import Iterator, Mapping
from typing import Any

from icrestore.degradation import ESTIMATE, FLAG, RECORD
from icrestore.options import flag
from icrestore.report.entry import Entry

_SOURCES = {FLAG: "given", RECORD: "the file's record", ESTIMATE: "estimated", None: "default"}
_CAMERA = {"sigma_p": "gain", "sigma_g": "read_noise"}
_OTHERS = ("gain", "read_noise", "voxel", "axes", "keep_spots", "denoiser")
Row = tuple[str, str, str]  # a flag, its value and its source


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(_text, value))
    if value is True:
        return "yes"
    if callable(value):
        return "a Python function"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _optics(entry: Entry, given: Mapping[str, Any]) -> Iterator[Row]:
    assumed = entry.assumed
    for key, value in entry.report.get("optics", {}).items():
        if key in given:
            source = _SOURCES[FLAG]
        elif assumed is None:
            source = "the file, or assumed"
        else:
            source = "assumed" if key in assumed else "the file"
        yield flag(key), _text(value), source


def rows(entry: Entry, given: Mapping[str, Any], chosen: Mapping[str, Any]) -> Iterator[Row]:
    """`given` are the request's settings, and `chosen` the solver's options that are not usual."""
    report, sources = entry.report, entry.report["sources"]
    for key in dict.fromkeys(("kernel", "scale", "boundary", "noise", *sources)):
        if report.get(key) is not None:
            source = _SOURCES.get(sources.get(key), sources.get(key))
            camera = _CAMERA.get(key, "")
            yield (
                flag(key),
                _text(report[key]),
                f"from {flag(camera)}" if camera in given else source,
            )
    yield from _optics(entry, given)
    rest = {k: given[k] for k in _OTHERS if k in given and k not in report.get("optics", ())}
    for key, value in (rest | {"method": report["method"]} | dict(chosen)).items():
        source = _SOURCES[FLAG if key in rest or key in chosen else None]
        unused = key == "denoiser" and report.get("ignored_weights")
        yield flag(key), _text(value), "given, but not used" if unused else source
