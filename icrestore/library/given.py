"""What the user has said about the degradation, checked."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from icrestore.errors import SettingError
from icrestore.files import kernels
from icrestore.library.known_noise import KnownNoise
from icrestore.options import SCALES, choose, positive


@dataclasses.dataclass(frozen=True)
class Given:
    """Valid settings, with None for those to estimate."""

    noise: KnownNoise
    kernel: tuple[np.ndarray, str] | None
    scale: int
    boundary: str
    offset: float | None
    channel_noise: tuple[float, ...] | None
    correlation: tuple[float, ...] | None

    @classmethod
    def of(
        cls,
        noise: KnownNoise,
        kernel: Any,
        scale: int,
        boundary: str,
        offset: float | None,
        channel_noise: Sequence[float] | None,
        correlation: Sequence[float] | None,
    ) -> "Given":
        choose("scale", scale, SCALES)
        choose("boundary", boundary, ("auto", "circular", "open"))
        if not math.isfinite(offset or 0):
            raise SettingError(f"--offset is {offset}: give a number of counts")
        for value in channel_noise or ():
            positive("channel_noise", value, 1e4)
        if correlation is not None:
            if len(correlation) not in (2, 5) or not all(abs(r) < 1 for r in correlation[:4]):
                raise SettingError(
                    "--correlation takes two numbers between -1 and 1, or five: see --help"
                )
            positive("correlation", correlation[4] if len(correlation) == 5 else None, 100)
            correlation = (*correlation, *correlation, 1.0)[:5]
        automatic = kernel is None or (isinstance(kernel, str) and kernel.lower() == kernels.AUTO)
        return cls(
            noise,
            None if automatic else kernels.load(kernel),
            scale,
            "open" if boundary == "auto" else boundary,
            offset,
            tuple(channel_noise) if channel_noise else None,
            tuple(correlation) if correlation else None,
        )
