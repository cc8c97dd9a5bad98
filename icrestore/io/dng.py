"""Writes the least DNG that LibRaw reads: for its demosaicking, and for simulated captures."""

import io
from collections.abc import Iterable
from typing import Any

import numpy as np
import tifffile

CFA, LINEAR_RAW = 32803, 34892  # photometric interpretations
VERSION, BASELINE_EXPOSURE = 50706, 50730
BLACK_REPEAT, BLACK_LEVEL, WHITE_LEVEL = 50713, 50714, 50717
COLOUR_MATRIX, AS_SHOT_NEUTRAL = 50721, 50728
MAKE, MODEL, CFA_REPEAT, CFA_PATTERN = 271, 272, 33421, 33422

Tag = tuple[int, str, int, Any]  # as tifffile takes it: code, type, count and value


def fractions(code: int, values: Any, signed: bool = False) -> Tag:
    numbers = np.ravel(values)
    pairs = [part for number in numbers for part in (round(float(number) * 10_000), 10_000)]
    return code, "2i" if signed else "2I", len(numbers), pairs


def encode(counts: np.ndarray, pattern: np.ndarray | None, tags: Iterable[Tag] = ()) -> bytes:
    """`counts` are uint16: a mosaic whose `pattern` has 0, 1 and 2 for red, green and blue, or
    without one, grey or (row, column, colour)."""
    own: list[Tag] = [(VERSION, "B", 4, (1, 4, 0, 0)), (MAKE, "s", 0, "icrestore")]
    own.append((MODEL, "s", 0, "sensor"))
    if pattern is not None:
        own.append((CFA_REPEAT, "H", 2, pattern.shape))
        own.append((CFA_PATTERN, "B", pattern.size, pattern.ravel().tolist()))
    buffer = io.BytesIO()
    tifffile.imwrite(
        buffer,
        counts,
        photometric=LINEAR_RAW if counts.ndim == 3 else CFA,
        planarconfig="contig" if counts.ndim == 3 else None,
        extratags=[(*tag, True) for tag in (*own, *tags)],
        metadata=None,
    )
    if pattern is None and counts.ndim == 2:  # tifffile wants three samples for that
        buffer.seek(0)
        with tifffile.TiffFile(buffer) as tiff:
            tiff.pages.first.tags["PhotometricInterpretation"].overwrite(LINEAR_RAW)
    return buffer.getvalue()
