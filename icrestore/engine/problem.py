"""A measurement and everything that is known about how it was made."""

import dataclasses
import functools
import math

import torch
from torch import Tensor

from icrestore.engine.noise import Gaussian, Noise
from icrestore.engine.operators import Operator

UNDER_BLACK, OVER_WHITE = 0.02, 0.5  # how far past its limit a clipped pixel is believed to lie


def gaussian_tail(a: Tensor) -> Tensor:
    """E[n | n > a] for a standard normal n."""
    near = a.clamp(-6, 5)
    exact = math.sqrt(2 / math.pi) * (-(near**2) / 2).exp() / torch.erfc(near / math.sqrt(2))
    return exact + (a - 5).clamp_min(0)


@dataclasses.dataclass(frozen=True)
class Problem:
    """y = noise(A x), shaped (batch, channel, *space), in working units of about 0 to 1.

    Open borders, missing and clipped pixels just change how a pixel counts.
    """

    y: Tensor
    operator: Operator
    noise: Noise
    brightness: float  # the whole picture's mean, so that all its tiles are treated alike
    mask: Tensor | None = None  # 0 where nothing was measured; y holds a guess there
    clipped: Tensor | None = None  # +1 for "at least y", -1 for "at most y", else 0
    noise_scale: Tensor | float = 1.0  # each channel's multiple of the noise's deviation
    noise_spectrum: Tensor | None = None  # of correlated noise: see NoiseCorrelation
    trust: Tensor | None = None  # the share of its usual weight that each measurement has
    levels: tuple[float, float] = (0.0, 1.0)  # a whole volume's floor and top, without the noise
    least: float = 0.0  # the least that a volume may be: under zero if its offset is uncertain

    @property
    def is_volume(self) -> bool:
        return len(self.operator.shape) == 3

    @property
    def noise_level(self) -> float:
        """The noise's standard deviation at the mean brightness."""
        return float(self.noise.variance(torch.tensor(self.brightness)).sqrt())

    def as_gaussian(self) -> "Problem":
        """The same measurement, with its noise taken for Gaussian of the same strength."""
        return dataclasses.replace(self, noise=Gaussian(255 * self.noise_level))

    def unclipped(self, z: Tensor) -> Tensor:
        """y, with each clipped sample replaced by its expectation given the prediction z.

        A light may be far past white, but nothing is far below black. Without such bounds, a
        picture that is mostly clipped would leave the solution free to swing wildly.
        """
        if self.clipped is None:
            return self.y
        scale = self.y.new_ones(()) * self.noise_scale
        parts = torch.broadcast_tensors(self.y, z, self.clipped, scale)
        if not self.y.is_cpu:  # picking the clipped ones out would mean waiting for the device
            return torch.where(self.clipped == 0, self.y, self._expected(*parts))
        where = self._clipped_places
        expected = self._expected(*(part.take(where) for part in parts))
        return self.y.flatten().scatter(0, where, expected).view(self.y.shape)

    def _expected(self, y: Tensor, z: Tensor, side: Tensor, scale: Tensor) -> Tensor:
        z = z.clamp(y - (UNDER_BLACK + 9 * (side > 0)), y + (OVER_WHITE + 9 * (side < 0)))
        signed = side * self.noise.variance(z.detach()).sqrt() * scale
        expected = z + signed * gaussian_tail((y - z) / torch.where(side == 0, 1, signed))
        return expected.maximum(y.minimum(z) - self.noise.undershoot)

    @functools.cached_property
    def _clipped_places(self) -> Tensor:
        assert self.clipped is not None
        return self.clipped.expand_as(self.y).flatten().nonzero()[:, 0]

    def trusting(self, share: Tensor) -> "Problem":
        """With each measurement at that share of the weight that it has now."""
        return dataclasses.replace(self, trust=share if self.trust is None else share * self.trust)

    def weighted(self, precision: Tensor) -> Tensor:
        """Each measurement's weight, from its weight under the noise alone."""
        return self.masked(precision if self.trust is None else precision * self.trust)

    def masked(self, values: Tensor) -> Tensor:
        return values if self.mask is None else values * self.mask
