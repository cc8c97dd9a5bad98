"""Maps a picture's values to the screen's, in one way for the input and the result."""

import dataclasses

import numpy as np

from icrestore.layout import full_scale

SAMPLES = 2**18
# Chosen by eye, on photographs, fluorescence frames and star fields.
# Where the median is under DARK of the range, and nine tenths are under DIM, it is lifted to SKY.
DARK, DIM, SKY = 0.08, 0.35, 0.2
# An input that stays under FAINT of the result's range, as a widefield stack's does, is lifted too.
FAINT, VISIBLE = 0.25, 0.6
SOFTEST = 1e-4  # of the range: the least that asinh may leave linear
WELL_EXPOSED = 0.6  # of full scale, which a photograph's range passes


def _sample(values: np.ndarray) -> np.ndarray:
    step = 1 + int((values.size / SAMPLES) ** 0.5)
    sample = values[..., ::step, ::step].astype(np.float64).ravel()
    sample = sample[np.abs(sample) < 1e36]  # which leaves out NaN, and markers of no data
    return sample if sample.size else np.zeros(1)


def _softening(share: float, shown: float) -> float:
    """With which asinh shows that share of the range as `shown`."""
    choices = np.geomspace(SOFTEST, 1, 41)
    lifted = np.arcsinh(share / choices) / np.arcsinh(1 / choices)
    return float(choices[np.abs(lifted - shown).argmin()])


@dataclasses.dataclass(frozen=True)
class Stretch:
    black: float
    white: float
    softening: float | None = None  # as a share of the range, if it is asinh and not linear

    @classmethod
    def of(cls, before: np.ndarray, after: np.ndarray, colour: bool) -> "Stretch":
        """A photograph is left as it is. Anything else is fitted between its percentiles, and
        where a few bright things stand on a dark ground, asinh shows both."""
        top, result = full_scale(before.dtype), _sample(after)
        low, median, most, high = np.quantile(result, [0.005, 0.5, 0.9, 0.9995]).tolist()
        encoded = colour or before.dtype == np.uint8
        if encoded and low > -0.2 * top and high < 1.3 * top and high - low > WELL_EXPOSED * top:
            return cls(0, top)
        noisy = np.quantile(_sample(before), [0.1, 0.9, 0.9995]).tolist()  # so that its noise shows
        if noisy[0] > low - (high - low) or high == low:  # and it is no marker of missing data
            low = min(low, noisy[0])
        high = max(high, noisy[1])
        if high <= low:
            high = float(result.max())
        if high <= low:
            return cls(0, top) if 0 <= low <= top else cls(low - abs(low), low + abs(low))
        ground, reach = ((level - low) / (high - low) for level in (median, noisy[2]))
        lifts = [_softening(reach, VISIBLE)] if 0 < reach < FAINT else []
        if 0 < ground < DARK and most - low <= DIM * (high - low):
            lifts.append(_softening(ground, SKY))
        return cls(low, high, min(lifts, default=None))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """From 0 to 1. What is missing is black."""
        shares = (values.astype(np.float64) - self.black) / (self.white - self.black)
        shares = np.nan_to_num(shares.clip(0, 1)).astype(np.float32)
        if self.softening is None:
            return shares
        return np.arcsinh(shares / self.softening) / float(np.arcsinh(1 / self.softening))

    def __str__(self) -> str:
        curve = "linear" if self.softening is None else "asinh"
        return f"{curve} from {self.black:.5g} to {self.white:.5g}"
