"""A measurement and everything that is known about how it was made."""

import dataclasses
import math

import torch
from torch import Tensor

from icrestore.engine.noise import Gaussian, Noise
from icrestore.engine.operators import Blur, Operator


def gaussian_tail(a: Tensor) -> Tensor:
    """E[n | n > a] for a standard normal n."""
    near = a.clamp(-6, 5)
    exact = math.sqrt(2 / math.pi) * (-(near**2) / 2).exp() / torch.erfc(near / math.sqrt(2))
    return exact + (a - 5).clamp_min(0)


@dataclasses.dataclass(frozen=True)
class Problem:
    """y = noise(A x). Open borders, missing and clipped pixels just change how a pixel counts."""

    y: Tensor
    operator: Operator
    noise: Noise
    brightness: float  # the whole picture's mean, so that all its tiles are treated alike
    seen: Tensor | None = None  # 0 where nothing was measured; y holds a guess there
    clipped: Tensor | None = None  # +1 for "at least y", -1 for "at most y", else 0
    spread: Tensor | float = 1.0  # each channel's multiple of the noise's standard deviation
    spectrum: Tensor | None = None  # of correlated noise: see Grain

    @property
    def deviation(self) -> float:
        """The noise's standard deviation at the mean brightness."""
        return float(self.noise.variance(torch.tensor(self.brightness)).sqrt())

    def as_gaussian(self) -> "Problem":
        """The same measurement, with its noise taken for Gaussian of the same strength."""
        return dataclasses.replace(self, noise=Gaussian(255 * self.deviation))

    def unclipped(self, z: Tensor) -> Tensor:
        """y, with each clipped sample replaced by its expectation given the prediction z.

        A light may be far past white, but nothing is far below black. Without such bounds, a
        picture that is mostly clipped would leave the solution free to swing wildly.
        """
        if self.clipped is None:
            return self.y
        z = z.clamp(self.y - 0.02 - 9 * (self.clipped > 0), self.y + 0.5 + 9 * (self.clipped < 0))
        signed = self.clipped * self.noise.variance(z.detach()).sqrt() * self.spread
        beyond = (self.y - z) / torch.where(self.clipped == 0, 1, signed)
        expected = z + signed * gaussian_tail(beyond)
        expected = expected.maximum(self.y.minimum(z) - self.noise.undershoot)
        return torch.where(self.clipped == 0, self.y, expected)

    def masked(self, values: Tensor) -> Tensor:
        return values if self.seen is None else values * self.seen

    def to(self, device: torch.device) -> "Problem":
        moved = {k: v.to(device) for k, v in vars(self).items() if isinstance(v, Tensor)}
        blur = self.operator
        if isinstance(blur, Blur):
            blur = Blur(blur.kernel.to(device), blur.shape, blur.scale)
        return dataclasses.replace(self, operator=blur, **moved)  # type: ignore[arg-type]
