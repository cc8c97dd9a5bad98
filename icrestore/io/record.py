"""The record: what was done to a picture, as JSON inside its file. It is untrusted input."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from icrestore.degradation import LINEAR, RECORD, Degradation, checked_response, normalise_kernel
from icrestore.errors import IcrestoreError
from icrestore.io import packing
from icrestore.io.library_text import brief
from icrestore.limits import MAX_GRID_NODES, MAX_RECORD_BYTES, check_record
from icrestore.options import SCALES

# Version 2 adds `channel_kernels`, and 3 has `volumes` in place of both them and `kernel`.
# Version 4 adds `response` and `grid`. A record is written as the oldest version that holds it.
VERSION = 4
CORRUPTED, RESTORED = "corrupted", "restored"
# Bytes for 3-D kernels, past which they are rounded. Those of a result are only for looking at.
BUDGETS = {CORRUPTED: 2**23, RESTORED: 2**18}
MOST_VOLUME_BYTES = MAX_RECORD_BYTES - 2**22  # the rest is for `details`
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
        fields |= {key: getattr(made, key) for key in _STORED}
        fields |= {"parameters": dict(sorted(made.noise_parameters.items()))}
        fields |= {"offset": made.offset / full_scale, "details": self.details}
        if made.is_volumetric:
            del fields["kernel"]
            fields |= {"version": 3, "volumes": self._packed(made.kernels)}
        else:
            fields["kernel"] = made.kernel.tolist()
            if made.channel_kernels is not None:
                fields |= {"version": 2, "channel_kernels": made.channel_kernels.tolist()}
        if made.response != LINEAR or made.kernel_grid is not None:
            fields |= {"version": VERSION, "response": made.response}
        if made.kernel_grid is not None:
            fields["grid"] = packing.pack(made.kernel_grid, BUDGETS[self.kind])
        return json.dumps(fields, allow_nan=False, separators=(",", ":")).encode()

    def _packed(self, kernels: np.ndarray) -> dict[str, Any]:
        """A result, which nothing is solved with, keeps the middle of kernels too large."""
        while (
            len((packed := packing.pack(kernels, BUDGETS[self.kind]))["data"]) > MOST_VOLUME_BYTES
        ):
            if self.kind == CORRUPTED:
                raise IcrestoreError("the kernel is too large for the record: crop it")
            kernels = kernels[:, *(slice(n // 4, n - n // 4) for n in kernels.shape[1:])]
        return packed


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


def _normalised(kernel: np.ndarray) -> np.ndarray:
    try:
        return normalise_kernel(kernel)
    except IcrestoreError as error:
        raise ValueError(str(error).partition(":")[0]) from error


def _kernel(rows: Any) -> np.ndarray:
    return _normalised(np.array([[_number(value) for value in row] for row in rows]))


def _channel_kernels(fields: dict[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    kernels = [_kernel(rows) for rows in _typed(fields, "channel_kernels", list)]
    if len(kernels) < 2 or any(kernel.shape != shape for kernel in kernels):
        raise ValueError("no valid channel_kernels")
    return np.stack(kernels)


def _kernels(fields: dict[str, Any], version: int) -> tuple[np.ndarray, np.ndarray | None]:
    """The one kernel or the channels' mean, and the channels' own."""
    if version != 3:
        kernel = _kernel(_typed(fields, "kernel", list))
        each = version == 2 or (version > 3 and "channel_kernels" in fields)
        return kernel, _channel_kernels(fields, kernel.shape) if each else None
    volumes = np.stack([*map(_normalised, packing.unpack(_typed(fields, "volumes", dict)))])
    return volumes.mean(0), volumes if len(volumes) > 1 else None


def _of_a_camera(fields: dict[str, Any], kernel: np.ndarray) -> dict[str, Any]:
    """What version 4 adds."""
    try:
        found: dict[str, Any] = {"response": checked_response(_typed(fields, "response", str))}
    except IcrestoreError as error:
        raise ValueError("no valid response") from error
    if "grid" in fields:
        grid = packing.unpack(_typed(fields, "grid", dict))
        if grid.shape[2:] != kernel.shape or max(grid.shape[:2]) > MAX_GRID_NODES:
            raise ValueError("no valid grid")
        found["kernel_grid"] = np.array([[*map(_normalised, row)] for row in grid])
    return found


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
        kernel, each = _kernels(fields, version)
        kind = _typed(fields, "kind", str, (CORRUPTED, RESTORED))
        made = Degradation(
            kernel,
            _typed(fields, "kernel_name", str),
            _typed(fields, "scale", int, SCALES),
            _typed(fields, "boundary", str, ("circular", "open")),
            noise=_typed(fields, "noise", str),
            noise_parameters={k: _number(v) for k, v in _typed(fields, "parameters", dict).items()},
            offset=_number(fields.get("offset")),
            channel_kernels=each,
            **(_of_a_camera(fields, kernel) if version > 3 else {}),
        )
        known = (
            "kernel",
            "scale",
            "boundary",
            "noise",
            *made.noise_parameters,
            *["response"] * (version > 3),
        )
        made = dataclasses.replace(made, sources=dict.fromkeys(known, RECORD))
        return Record(kind, (rows, columns), made, _typed(fields, "details", dict))
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise IcrestoreError(f"its record is damaged ({brief(error)}): use --no-record") from error
