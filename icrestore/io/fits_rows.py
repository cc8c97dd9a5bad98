"""Which way up a FITS image is stored, and what turning it upright does to a kernel.

Rows go bottom-up unless ROWORDER says otherwise. Release 0.1.0 took every FITS file as it was
stored, so the kernels in its records, and those that it saved, are in their frame's stored order.
"""

import contextlib
import json
import re
from typing import Any

import numpy as np

from icrestore.errors import IcrestoreError
from icrestore.io import record
from icrestore.io.fits_header import matching, text

BOTTOM_UP, TOP_DOWN = "BOTTOM-UP", "TOP-DOWN"
_STRUCTURE = r"SIMPLE|BITPIX|NAXIS\d*|EXTEND|BSCALE|BZERO|CTYPE3"
FAINT_EDGE = 0.05  # chosen: of a kernel's peak, above the noise of a row's mean in a usable bead


def stated(*headers: Any) -> tuple[bool | None, list[str]]:
    """Whether the rows go bottom-up, or None if ROWORDER does not say; and any warning."""
    value = text("ROWORDER", *headers)
    order = {"BOTTOMUP": True, "TOPDOWN": False}.get(re.sub("[-_ ]", "", value))
    doubt = f"its ROWORDER, {value!r}, means nothing: set it to {TOP_DOWN} if that is how it goes"
    return order, [doubt] * (order is None and bool(value))


def is_bare(header: Any) -> bool:
    """Whether it says no more than release 0.1.0 wrote for a picture from another format."""
    return len(matching(header, _STRUCTURE)) == len(header)


def of_bare_release(pixels: np.ndarray, axes: str, stored: bytes) -> tuple[bool, list[str]]:
    """Whether a bare result of release 0.1.0 goes bottom-up, and any warning. It has its input's
    order, and only colour or 8 bits show that this was not FITS."""
    source = pixels.dtype.name
    with contextlib.suppress(IcrestoreError):
        source = record.parse(stored).details.get("source_type", source)
    if "S" in axes or source == "uint8":
        return False, []
    return True, [
        "an earlier icrestore wrote it without its row order, which is taken to be bottom-up: "
        f"if it was not made from a FITS file, set ROWORDER to {TOP_DOWN}"
    ]


def mirrored(kernel: np.ndarray, lift: int = 0) -> np.ndarray:
    """Upside down about its centre, row `size // 2`, then moved up by `lift` rows. No tap is lost,
    so the height becomes odd."""
    rows = (1 - kernel.shape[-2] % 2, 2 * lift)
    return np.pad(kernel[..., ::-1, :], [*[(0, 0)] * (kernel.ndim - 2), rows, (0, 0)])


def upright_kernel(kernel: np.ndarray) -> np.ndarray:
    """From a bottom-up file, keeping the centre that it has as stored."""
    plane = np.nan_to_num(kernel.reshape(-1, *kernel.shape[-2:]).mean(0, dtype=np.float64))
    light, middle = plane - np.median(plane), len(plane) // 2
    in_fft_order = not plane.argmax() and light[-1].sum() > light[middle].sum()
    # A row of zeros would hide a camera's offset, so there a row of the background wraps round.
    on_offset = plane.min() > 0 and abs(light[0].mean()) < FAINT_EDGE * light.max()
    if in_fft_order or (on_offset and len(plane) % 2 == 0):
        return np.roll(kernel[..., ::-1, :], 1, -2)
    return mirrored(kernel)


def upright_record(stored: bytes) -> tuple[bytes, int]:
    """The record of a bottom-up file of release 0.1.0, for its upright pixels; and the row of the
    clean picture at which those were first sampled, since it sampled from the bottom."""
    try:
        found = record.parse(stored)
    except IcrestoreError:  # reported when the record is used
        return stored, 0
    fields, first = json.loads(stored), found.degradation.scale - 1
    fields["kernel"] = mirrored(np.array(fields["kernel"]), first).tolist()
    if (each := found.degradation.channel_kernels) is not None:
        fields["channel_kernels"] = mirrored(each, first).tolist()
    return json.dumps(fields, separators=(",", ":")).encode(), first


def used_recorded_kernel(stored: bytes | None) -> bool:
    """Whether a result's record says that its kernel came from its input's record."""
    with contextlib.suppress(IcrestoreError, LookupError, TypeError):
        return bool(record.parse(stored or b"").details["report"]["sources"]["kernel"] == "record")
    return False
