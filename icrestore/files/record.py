"""The record: what was done to a picture, as JSON inside its file. It is untrusted input."""

import dataclasses
import json
import math
from typing import Any

import numpy as np

from icrestore.errors import IcrestoreError
from icrestore.files.kernels import normalise
from icrestore.limits import check_record
from icrestore.options import SCALES

VERSION = 1
CORRUPTED, RESTORED = "corrupted", "restored"


@dataclasses.dataclass(frozen=True)
class Record:
    kind: str
    shape: tuple[int, int]  # rows and columns, to notice a picture that has since been resized
    kernel: np.ndarray
    kernel_name: str
    scale: int
    boundary: str
    noise: str
    parameters: dict[str, float]
    offset: float = 0.0  # as a share of full scale
    details: dict[str, Any] = dataclasses.field(default_factory=dict)  # informative only

    def encode(self) -> bytes:
        fields = {"version": VERSION, **vars(self), "kernel": self.kernel.tolist()}
        return json.dumps(fields, allow_nan=False, separators=(",", ":")).encode()


def _number(value: Any) -> float:
    if type(value) not in (int, float) or not math.isfinite(value):
        raise ValueError("a value is not a finite number")
    return float(value)


def _typed(fields: dict[str, Any], key: str, kind: type, allowed: tuple[Any, ...] = ()) -> Any:
    value = fields.get(key)
    if type(value) is not kind or (allowed and value not in allowed):
        raise ValueError(f"no valid {key}")
    return value


def _refuse(constant: str) -> float:
    raise ValueError(f"it holds {constant}")


def parse(text: bytes) -> Record:
    check_record(len(text))
    try:
        fields = json.loads(text, parse_constant=_refuse, parse_float=lambda s: _number(float(s)))
        if not isinstance(fields, dict):
            raise ValueError("not an object")
        if _typed(fields, "version", int) > VERSION:
            raise IcrestoreError(
                "its record is from a newer icrestore: upgrade, or use --no-record"
            )
        rows, columns = (int(_number(n)) for n in _typed(fields, "shape", list))
        kernel = np.array([[_number(v) for v in row] for row in _typed(fields, "kernel", list)])
        try:
            kernel = normalise(kernel)
        except IcrestoreError as error:
            raise ValueError(str(error).partition(":")[0]) from error
        return Record(
            _typed(fields, "kind", str, (CORRUPTED, RESTORED)),
            (rows, columns),
            kernel,
            _typed(fields, "kernel_name", str),
            _typed(fields, "scale", int, SCALES),
            _typed(fields, "boundary", str, ("circular", "open")),
            _typed(fields, "noise", str),
            {key: _number(value) for key, value in _typed(fields, "parameters", dict).items()},
            _number(fields.get("offset")),
            _typed(fields, "details", dict),
        )
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise IcrestoreError(f"its record is damaged ({error}): use --no-record") from error
