"""The record: what was done to a picture, as JSON inside its file. It is untrusted input."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from icrestore.degradation import RECORD, Degradation, normalise_kernel
from icrestore.errors import IcrestoreError
from icrestore.io.library_text import brief
from icrestore.limits import check_record
from icrestore.options import SCALES

VERSION = 2  # adds `channel_kernels`. A record without them is still written as version 1
CORRUPTED, RESTORED = "corrupted", "restored"
_STORED = ("kernel", "kernel_name", "scale", "boundary", "noise")


@dataclasses.dataclass(frozen=True)
class Record:
    kind: str
    shape: tuple[int, int]  # rows and columns, to notice a picture that has since been resized
    degradation: Degradation  # once parsed, its offset is a share of full scale
    details: dict[str, Any] = dataclasses.field(default_factory=dict)  # informative only

    def encode(self, full_scale: float = 1.0) -> bytes:
        made = self.degradation
        fields = {"version": 1, "kind": self.kind, "shape": self.shape}
        fields |= {key: getattr(made, key) for key in _STORED} | {"kernel": made.kernel.tolist()}
        fields |= {"parameters": dict(sorted(made.noise_parameters.items()))}
        fields |= {"offset": made.offset / full_scale, "details": self.details}
        if made.channel_kernels is not None:
            fields |= {"version": VERSION, "channel_kernels": made.channel_kernels.tolist()}
        return json.dumps(fields, allow_nan=False, separators=(",", ":")).encode()


def finite(fields: Mapping[str, Any]) -> dict[str, Any]:
    """JSON has no infinity, so the PSNR of a perfect match becomes null."""
    return {k: None if isinstance(v, float) and math.isinf(v) else v for k, v in fields.items()}


def _number(value: Any) -> float:
    if type(value) not in (int, float) or not math.isfinite(value):
        raise ValueError("a value is not a finite number")
    return float(value)


def _typed(fields: dict[str, Any], key: str, kind: type, allowed: tuple[Any, ...] = ()) -> Any:
    value = fields.get(key)
    if type(value) is not kind or (allowed and value not in allowed):
        raise ValueError(f"no valid {key}")
    return value


def _kernel(rows: Any) -> np.ndarray:
    try:
        return normalise_kernel(np.array([[_number(value) for value in row] for row in rows]))
    except IcrestoreError as error:
        raise ValueError(str(error).partition(":")[0]) from error


def _channel_kernels(fields: dict[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    kernels = [_kernel(rows) for rows in _typed(fields, "channel_kernels", list)]
    if len(kernels) < 2 or any(kernel.shape != shape for kernel in kernels):
        raise ValueError("no valid channel_kernels")
    return np.stack(kernels)


def _refuse(constant: str) -> float:
    raise ValueError(f"it holds {constant}")


def parse(text: bytes) -> Record:
    check_record(len(text))
    try:
        fields = json.loads(text, parse_constant=_refuse, parse_float=lambda s: _number(float(s)))
        if not isinstance(fields, dict):
            raise ValueError("not an object")
        if (version := _typed(fields, "version", int)) > VERSION:
            raise IcrestoreError(
                "its record is from a newer icrestore: upgrade, or use --no-record"
            )
        rows, columns = (int(_number(n)) for n in _typed(fields, "shape", list))
        kernel = _kernel(_typed(fields, "kernel", list))
        kind = _typed(fields, "kind", str, (CORRUPTED, RESTORED))
        made = Degradation(
            kernel,
            _typed(fields, "kernel_name", str),
            _typed(fields, "scale", int, SCALES),
            _typed(fields, "boundary", str, ("circular", "open")),
            noise=_typed(fields, "noise", str),
            noise_parameters={k: _number(v) for k, v in _typed(fields, "parameters", dict).items()},
            offset=_number(fields.get("offset")),
            channel_kernels=_channel_kernels(fields, kernel.shape) if version > 1 else None,
        )
        known = ("kernel", "scale", "boundary", "noise", *made.noise_parameters)
        made = dataclasses.replace(made, sources=dict.fromkeys(known, RECORD))
        return Record(kind, (rows, columns), made, _typed(fields, "details", dict))
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise IcrestoreError(f"its record is damaged ({brief(error)}): use --no-record") from error
