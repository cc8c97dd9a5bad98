"""A picture as a measurement: its values, and how they were degraded."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from icrestore.engine import framing
from icrestore.engine.grain import Grain
from icrestore.engine.noise import Noise
from icrestore.engine.problem import Problem
from icrestore.library.levels import Levels


@dataclasses.dataclass(frozen=True)
class Degradation:
    """The settled settings, in the picture's own units."""

    noise: Noise
    kernel: np.ndarray
    kernel_name: str
    scale: int
    boundary: str
    offset: float
    channel_noise: tuple[float, ...] | None
    correlation: tuple[float, ...] | None

    @property
    def grain(self) -> Grain | None:
        return Grain(*self.correlation) if self.correlation else None


def pose(
    counts: np.ndarray,
    channels: slice,
    limits: tuple[float, float],
    levels: Levels,
    how: Degradation,
    device: torch.device,
    circular: bool = False,
) -> tuple[Problem, framing.Window]:
    """The engine's problem for some (channel, row, column) counts, which are those `channels`."""

    def tensor(array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array, np.float32))[None].to(device)

    sides = ((counts >= limits[1]).astype(np.int8) - (counts <= limits[0])) * np.isfinite(counts)
    spread: Tensor | float = 1.0
    if how.channel_noise:
        spread = tensor(np.reshape(how.channel_noise[channels], (-1, 1, 1)))
    return framing.pose(
        tensor(levels.to_working(counts)),
        torch.from_numpy(how.kernel),
        levels.noise(how.noise),
        levels.brightness,
        scale=how.scale,
        circular=circular,
        clipped=tensor(sides) if sides.any() else None,
        spread=spread,
        grain=how.grain,
    )
