"""How noise is correlated between neighbouring pixels and between colours."""

from typing import NamedTuple

import torch
from torch import Tensor

from icrestore.engine.operators import otf

LONGEST_LAG = 8  # pixels: a correlation of 0.8 has fallen under 0.01 by then
DECAY = 1.5  # see `spectrum`
FLOOR = 0.04  # of the mean power: no frequency is taken to be free of noise


class NoiseCorrelation(NamedTuple):
    """Correlation with the next pixel across and down, for luma and for chroma, and chroma's
    standard deviation as a multiple of luma's. The defaults are white noise."""

    across: float = 0.0
    down: float = 0.0
    chroma_across: float = 0.0
    chroma_down: float = 0.0
    chroma: float = 1.0

    @classmethod
    def of(cls, numbers: tuple[float, ...] | None) -> "NoiseCorrelation | None":
        return cls(*numbers) if numbers else None

    def spectrum(self, like: Tensor, decay: float = DECAY) -> Tensor:
        """The noise's power on the grid of `like`, with mean 1, along each opponent axis.

        Correlation falls with distance d as r^(d^decay): usually between an exponential and a
        Gaussian, and more abruptly in interpolated noise.
        """
        lags = torch.arange(-LONGEST_LAG, LONGEST_LAG + 1).abs().to(like)

        def profile(r: float) -> Tensor:
            return abs(r) ** lags**decay * torch.where(lags % 2 == 1, -1 if r < 0 else 1, 1)

        def power(across: float, down: float) -> Tensor:
            taps = profile(down)[:, None] * profile(across)
            return otf(taps, (like.shape[-2], like.shape[-1])).real

        planes = [power(self.across, self.down)]
        if like.shape[1] == 3:
            planes += [power(self.chroma_across, self.chroma_down) * self.chroma**2] * 2
            planes = [plane * 3 / (1 + 2 * self.chroma**2) for plane in planes]
        return torch.stack(planes)[None].clamp_min(FLOOR)
