"""Describes a restoration: as JSON keys, and as the flags that would repeat it."""

import shlex
from collections.abc import Collection
from typing import Any

from icrestore.files import kernels
from icrestore.library.restoration import Result
from icrestore.options import flag

_SETTINGS = ("kernel", "scale", "boundary", "noise", "sigma_g", "sigma_l", "sigma_p")
_REFINEMENTS = ("offset", "channel_noise", "correlation")
_SOURCES = {"flag": "from flags", "record": "from the record", "estimate": "estimated"}


def fields(result: Result, given: Collection[str], recorded: Collection[str]) -> dict[str, Any]:
    found: dict[str, Any] = {"method": result.method, "noise": result.noise.name}
    found |= dict.fromkeys(("sigma_g", "sigma_l", "sigma_p")) | vars(result.noise)
    found |= {"kernel": result.kernel_name, "scale": result.scale, "boundary": result.boundary}
    found |= {key: getattr(result, key) for key in _REFINEMENTS}
    sources = dict.fromkeys(recorded, "record") | dict.fromkeys(given, "flag")
    sources |= dict.fromkeys(result.estimated, "estimate")
    found["sources"] = {key: sources[key] for key in (*_SETTINGS, *_REFINEMENTS) if key in sources}
    found |= {"iterations": result.iterations, "seconds": result.seconds}
    if result.scores:
        found |= vars(result.scores)
    if proof := result.certificate:
        found |= vars(proof) | {
            "descent_constant": proof.descent_constant,
            "certified": proof.certified,
        }
    return found


def _word(value: Any) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_word, value))
    return f"{value:.10g}" if isinstance(value, float) else shlex.quote(str(value))


def notes(result: Result, found: dict[str, Any]) -> list[str]:
    """Where each setting came from, and anything else that the user should know."""
    lines = []
    for source, label in _SOURCES.items():
        keys = [
            key
            for key, where in found["sources"].items()
            if where == source and found[key] is not None
        ]
        if keys:
            lines.append(
                f"{label}: " + " ".join(f"{flag(key)} {_word(found[key])}" for key in keys)
            )
    if "kernel" in result.estimated and result.kernel_name == kernels.NONE:
        lines.append(
            "the evidence for blur is weak, so it was only denoised; --kernel overrides this"
        )
    elif "kernel" in result.estimated:
        lines.append(
            "found a blur of {1}x{0} pixels; --save-kernel keeps it".format(*result.kernel.shape)
        )
    return lines + list(result.notes) + ([str(result.certificate)] if result.certificate else [])
