"""A picture as the search for its blur sees it."""

import dataclasses
import functools
import math

import torch
import torch.nn.functional as F
from torch import Tensor

MOSTLY_SPOILT = 0.1  # past this share, saturated pixels are paper or sky, and not lights
GUARD = 4  # pixels round a light that are not used either


def resized(y: Tensor, ratio: float) -> Tensor:
    if ratio == 1:
        return y
    size = [max(round(n * ratio), 1) for n in y.shape]
    return F.interpolate(y[None, None], size, mode="bicubic", antialias=True)[0, 0]


@dataclasses.dataclass(frozen=True)
class Grey:
    """Its (row, column) planes are on the CPU. Averaging the colours has lowered the noise."""

    y: Tensor
    variance: Tensor  # the noise's, or NaN where a pixel is saturated or missing
    spectrum: Tensor | float = 1.0  # the noise's shape, on the grid `evidence.FINE`

    @functools.cached_property
    def sigma(self) -> float:
        return math.sqrt(float(self.variance.nanmedian().nan_to_num()))

    @functools.cached_property
    def usable(self) -> Tensor:
        """1 where edges tell of the blur, and else 0."""
        spoilt = self.variance.isnan().float()
        if not 0 < spoilt.mean() < MOSTLY_SPOILT:
            return torch.ones_like(spoilt)
        return 1 - F.max_pool2d(spoilt[None], 2 * GUARD + 1, 1, GUARD)[0]

    def cut(self, *window: slice) -> "Grey":
        """That part, stretched to span about 0 to 1."""
        smooth = F.avg_pool2d(self.y[window][None], 3)
        low, high = smooth.quantile(torch.tensor([0.005, 0.995])).tolist()
        span = max(high - low, 1e-3)
        return Grey((self.y[window] - low) / span, self.variance[window] / span**2, self.spectrum)

    def middle(self, side: int) -> "Grey":
        return self.cut(*(slice(max(n - side, 0) // 2, (n + side) // 2) for n in self.y.shape))

    def reduced(self, ratio: float) -> "Grey":
        """Its noise is then taken for white, at the power of its coarser frequencies."""
        if ratio == 1:
            return self
        power = self.spectrum
        if isinstance(power, Tensor):
            band = round(len(power) * ratio / 4) + 1
            power = float(power[:band, :band].mean())
        variance = resized(self.variance.nan_to_num(), ratio) * (ratio**2 * power)
        spoilt = resized(self.variance.isnan().float(), ratio) > 0.3
        return Grey(resized(self.y, ratio), variance.clamp_min(1e-12).where(~spoilt, torch.nan))
