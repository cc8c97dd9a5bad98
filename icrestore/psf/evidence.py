"""Weighs the evidence that a picture is blurred everywhere, and not just soft in places."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.fft import rfft2

from icrestore.engine.operators import laplacian, otf

TILE = 48
SECTORS = 8
SLOPES = (0.9, 1.2, 1.5)  # a sharp scene's power falls as frequency^(-2 x slope)


def _windowed(power: Tensor, window: Tensor) -> Tensor:
    """The periodogram to expect in a tile, from a spectrum on a grid twice as fine."""
    size = (2 * TILE,) * 2
    overlap = torch.fft.irfft2(rfft2(window, size).abs() ** 2, s=size)
    return rfft2(torch.fft.irfft2(power, s=size) * overlap).real[..., ::2, ::2].clamp_min(1e-9)


def log_odds(y: Tensor, variance: Tensor, spectrum: Tensor | float) -> Callable[[Tensor], Tensor]:
    """A function of the kernel: how much likelier each tile's spectrum is than under no blur.

    The scene is a power law of unknown slope, with an unknown strength in each direction
    (Whittle's likelihood). `variance` is the
    noise's at each pixel, NaN where the pixel should not be used, and `spectrum` its shape on a
    grid of side 2 TILE.
    """
    window = torch.outer(*[torch.hann_window(TILE + 2, periodic=False)[1:-1]] * 2)
    window /= window.norm()

    def tiles(x: Tensor) -> Tensor:
        return x.unfold(0, TILE, TILE // 2).unfold(1, TILE, TILE // 2).flatten(0, 1)

    noise = tiles(variance[1:, 1:]).mean((1, 2))
    slopes = (y[1:, 1:] - y[:-1, 1:], y[1:, 1:] - y[1:, :-1])  # these leak less than values do
    seen = sum(rfft2(tiles(slope) * window).abs() ** 2 for slope in slopes)
    seen, noise = torch.as_tensor(seen)[noise.isfinite()], noise[noise.isfinite()]
    rough = 4 * laplacian(torch.empty(2 * TILE, 2 * TILE))
    band = (rough[::2, ::2] > 0.05) & (rough[::2, ::2] < 3)
    seen = seen[:, None, band]
    floor = noise[:, None, None] * _windowed(rough * spectrum, window)[band]

    angle = torch.atan2(torch.fft.fftfreq(TILE)[:, None], torch.fft.rfftfreq(TILE))[band]
    sector = (angle / torch.pi * SECTORS).round() % SECTORS
    together = (sector[:, None] == torch.arange(SECTORS)).float()

    def likelihood(passed: Tensor | float) -> Tensor:
        scenes = torch.stack([(rough + 0.01) ** (1 - slope) for slope in SLOPES])
        shape = _windowed(scenes * passed, window)[:, band]
        strength = (seen @ together) / (shape @ together)
        for _ in range(12):
            model = strength @ together.T * shape + floor
            pull = shape / model**2
            strength = strength * ((pull * seen) @ together) / ((pull * model) @ together)
        model = strength @ together.T * shape + floor
        return -(model.log() + seen / model).sum(2).amin(1)

    sharp = likelihood(1.0)
    return lambda kernel: likelihood(otf(kernel, (2 * TILE, 2 * TILE)).abs() ** 2 + 2e-4) - sharp
