"""Weighs the evidence that a picture is blurred everywhere, and not just soft in places."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fft import irfft2, rfft2

from icrestore.engine.operators import laplacian, otf
from icrestore.psf.grey import Grey

TILE = 48
FINE = (2 * TILE, 2 * TILE)  # the grid of the spectra that a tile's is worked out from
LEAK = 2e-4  # of the scene's power, which passes even at a kernel's zeros
LONGEST_REACH = 16  # of a kernel whose spectrum a tile resolves
SECTORS = 8
SLOPES = (0.9, 1.2, 1.5)  # a sharp scene's power falls as frequency^(-2 x slope)


def _corners(shape: Sequence[int], most: int | None) -> Tensor:
    """Of tiles that overlap by half, or of `most` a side that are spread over the picture."""
    sides = [torch.arange(0, max(n - TILE, 0), TILE // 2) for n in shape]
    if most:
        sides = [s[torch.linspace(0, len(s) - 1, min(len(s), most)).round().long()] for s in sides]
    return torch.cartesian_prod(*sides)


class Evidence:
    """Called with a kernel, it says how much likelier each tile's spectrum is than under no blur.

    The scene is a power law of unknown slope, with an unknown strength in each direction
    (Whittle's likelihood). The picture is first reduced by `ratio`, so that a long kernel fits in a
    tile. `quick` tries one slope, for searches.
    """

    def __init__(
        self, grey: Grey, ratio: float = 1.0, most: int | None = None, quick: bool = False
    ) -> None:
        grey, self.ratio, self.rounds = grey.reduced(ratio), ratio, 5 if quick else 12
        window = torch.outer(*[torch.hann_window(TILE + 2, periodic=False)[1:-1]] * 2)
        window /= window.norm()
        self.overlap = irfft2(rfft2(window, FINE).abs() ** 2, s=FINE)
        corners, steps = _corners(grey.y.shape, most), torch.arange(TILE + 1)
        index = (corners[:, 0, None] + steps)[:, :, None], (corners[:, 1, None] + steps)[:, None]
        noise = grey.variance[index].mean((1, 2))
        y, self.centres = grey.y[index][noise.isfinite()], corners[noise.isfinite()] + TILE / 2
        self.centres /= ratio  # at full size

        rough = 4 * laplacian(torch.empty(FINE))
        self.band = (rough[::2, ::2] > 0.05) & (rough[::2, ::2] < 3)
        slopes = torch.stack([y.diff(dim=1)[:, :, 1:], y.diff(dim=2)[:, 1:]])  # these leak less
        power = rfft2(F.pad(slopes * window, (0, 0, 0, 0, 0, 1))).abs().square().sum(0)
        self.seen = power[:-1, None, self.band]  # the extra tile is for the FFT, which needs one
        self.floor = noise[noise.isfinite(), None, None] * self._windowed(rough * grey.spectrum)
        self.scenes = torch.stack([(rough + 0.01) ** (1 - s) for s in SLOPES[quick : 3 - quick]])

        angle = torch.atan2(torch.fft.fftfreq(TILE)[:, None], torch.fft.rfftfreq(TILE))[self.band]
        sector = (angle / torch.pi * SECTORS).round() % SECTORS
        self.together = (sector[:, None] == torch.arange(SECTORS)).float()
        self.sharp = self._likelihood(torch.ones(1, 1, 1))

    def _windowed(self, power: Tensor) -> Tensor:
        """The periodogram to expect in a tile, from a spectrum on a grid twice as fine."""
        expected = rfft2(irfft2(power, s=FINE) * self.overlap).real[..., ::2, ::2]
        return expected.clamp_min(1e-9)[..., self.band]

    def _likelihood(self, passed: Tensor) -> Tensor:
        shape, seen, together = self._windowed(self.scenes * passed), self.seen, self.together
        strength = (seen @ together) / (shape @ together)
        for _ in range(self.rounds):
            model = strength @ together.T * shape + self.floor
            pull = shape / model**2
            strength = strength * ((pull * seen) @ together) / ((pull * model) @ together)
        model = strength @ together.T * shape + self.floor
        return -(model.log() + seen / model).sum(2).amin(1)

    def __call__(self, kernel: Tensor) -> Tensor:
        """For one kernel at full size, or a stack of one for each tile."""
        shape = [round(n / self.ratio) for n in FINE]
        power = otf(kernel, shape).abs().square()[..., : FINE[1] // 2 + 1]
        power = torch.cat([power[..., :TILE, :], power[..., -TILE:, :]], -2)
        return self._likelihood(power[..., None, :, :] + LEAK) - self.sharp
