"""A picture as overlapping 8x8 cosine transforms: flat blocks show the noise by itself."""

import dataclasses

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import dct

SIDE = 8
BASIS = dct(np.eye(SIDE), axis=0, norm="ortho")
ORDER = np.add.outer(np.arange(SIDE), np.arange(SIDE)).ravel()  # how fine each coefficient is
_MOST = 24_000


@dataclasses.dataclass(frozen=True)
class Sample:
    """Crops of a grey or RGB picture, as (crop, channel, row, column)."""

    crops: np.ndarray
    low: float  # the values at which it is clipped
    high: float

    @property
    def rgb(self) -> bool:
        return self.crops.shape[1] == 3

    @property
    def is_binary(self) -> bool:
        """Whether it has just two values, as a mask or a fax has. No sensor's noise leaves that."""
        values = self.crops[np.isfinite(self.crops)]
        return bool(((values == values.min()) | (values == values.max())).all())


@dataclasses.dataclass(frozen=True)
class Blocks:
    coefficients: np.ndarray  # (block, channel, 64)
    clipped: np.ndarray  # (block, channel): the share of pixels at a limit

    @classmethod
    def of(cls, sample: Sample) -> "Blocks":
        """Leaves out blocks with missing pixels, and constant ones, such as a frame or a mask."""
        count, channels, h, w = sample.crops.shape
        stride = max(2, round((count * h * w / _MOST) ** 0.5))
        windows = sliding_window_view(sample.crops, (SIDE, SIDE), (2, 3))[:, :, ::stride, ::stride]
        pixels = windows.transpose(0, 2, 3, 1, 4, 5).reshape(-1, channels, SIDE**2)
        pixels = pixels[np.isfinite(pixels).all((1, 2))]
        clipped = (pixels <= sample.low) | (pixels >= sample.high)
        repeats = ((np.diff(pixels) == 0) & ~clipped[..., 1:]).mean((1, 2))
        usable = (np.ptp(pixels, axis=2) > 0).any(1)
        usable &= repeats <= 0.25 + (np.median(repeats[usable]) if usable.any() else 0)
        transform = np.kron(BASIS, BASIS).T.astype(np.float32)
        return cls(pixels[usable] @ transform, clipped[usable].mean(2))

    @property
    def means(self) -> np.ndarray:
        return self.coefficients[..., 0] / SIDE
