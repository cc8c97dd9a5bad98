"""Takes a camera's offset and noise out of a measured PSF, judging both from its rim.

The wings of a clean kernel fall steadily, from the middle of each side to the corners. A camera's
background is flat but for its noise. The thresholds are chosen, not fitted; the tests hold them
against families of clean kernels and of simulated beads.
"""

import dataclasses

import numpy as np
from scipy import ndimage

from icrestore.psf.remarks import Remarks

SMALLEST = 7  # pixels a side: a smaller kernel has no rim apart from its core
SIGNIFICANT = 4  # standard deviations, which noise passes in 1 pixel of 30,000
CLEAR_PEAK, BRIGHT_PEAK = 8, 15  # deviations: to be told from the noise, and to keep its shape
FLAT = 0.1  # the rim's spread over its level. Wings as slow as 1 / r^2 give more
FLAT_IF_NOISY = 1 / 3  # an offset is set to keep the noise three deviations clear of zero
CONTAINED = 0.03  # the rim's slope over the peak. A Gaussian cut at 2.2 sigma has about as much
WHITE = 1.5  # the rim's spread over its noise, which is 1 for noise alone
ROUGH = 0.05  # the rim's noise over its spread, below which it is a smooth curve
NEGATIVE = 0.2  # of the rim: half of it is below zero once a background has been subtracted
NEGLIGIBLE, NOTICEABLE, DOMINANT = 0.002, 0.15, 0.4  # shares of the kernel's sum
QUIET = 2**-16  # noise over the peak: less than one count of a 16-bit camera
FEWEST_LEVELS = 50  # with fewer up to the peak, the gap between two is not a rounding step
CHANCE = 3.5  # steps, over the root of a rim's size: how much rougher than usual rounding can be
WING_BLUR = 2.0  # pixels: wings too faint to see in one pixel are averaged over so many


@dataclasses.dataclass(frozen=True)
class Rim:
    level: float  # where it is furthest from the peak
    spread: float  # the standard deviation of its values, from noise and from slope
    noise: float  # 0 if it is smooth, symmetric or only rounded
    step: float  # between the values that the file could hold
    negative: float  # the share of it that is below zero

    @property
    def slope(self) -> float:
        return max(self.spread**2 - self.noise**2, 0) ** 0.5

    @property
    def is_white(self) -> bool:
        return self.spread < self.noise * WHITE


def _deviation(residuals: np.ndarray) -> float:
    """Without the largest tenth, which may be a hot pixel or the end of a streak."""
    squares = np.sort(residuals.ravel() ** 2)
    return float(squares[: round(0.9 * squares.size)].mean() ** 0.5 / 0.789)  # 1 for N(0, 1)


def _strips(kernel: np.ndarray) -> list[np.ndarray]:
    """The four sides, an eighth of the kernel deep, each lying along its last axis."""
    depth = max(min(kernel.shape) // 8, 1)
    return [kernel[:depth], kernel[-depth:], kernel.T[:depth], kernel.T[-depth:]]


def _on_rim(kernel: np.ndarray) -> np.ndarray:
    return np.concatenate([strip.ravel() for strip in _strips(kernel)])


def rim_of(kernel: np.ndarray) -> Rim:
    values = _on_rim(kernel)
    spread = _deviation(values - np.median(values))
    gaps = np.diff(np.unique(kernel))
    # Levels count from zero: the top of a wide spot spans few, and is rounded all the same.
    step = float(min(gaps.min(initial=np.inf), np.abs(kernel).max() / FEWEST_LEVELS))
    # Diffraction rings are as rough as noise, but symmetric about the middle or about size // 2.
    odd = kernel[1 - kernel.shape[0] % 2 :, 1 - kernel.shape[1] % 2 :]
    asymmetry = min(_deviation(_on_rim(k - k[::-1, ::-1])) for k in (kernel, odd)) / 2**0.5
    fourth = np.concatenate([np.diff(strip, 4).ravel() for strip in _strips(kernel)])
    noise = min(_deviation(fourth) / 70**0.5, spread)  # the norm of (1, -4, 6, -4, 1)
    rounding = step * max(0.5, 12**-0.5 + CHANCE / values.size**0.5)
    if min(noise, asymmetry) <= max(ROUGH * spread, rounding):
        noise = 0.0
    if spread >= WHITE * noise:  # the wings reach the rim, and are faintest in the corners
        rows, columns = np.indices(kernel.shape)
        peak = np.unravel_index(ndimage.uniform_filter(kernel, 3).argmax(), kernel.shape)
        distance = _on_rim(np.hypot(rows - peak[0], columns - peak[1]))
        far = values[distance >= np.quantile(distance, 0.75)]
    else:
        far = values
    middle = np.quantile(far, 0.5, method="lower")
    level = far[np.abs(far - middle) <= SIGNIFICANT * noise].mean()
    return Rim(float(level), spread, noise, step, float((values < 0).mean()))


def _without_noise(light: np.ndarray, noise: float) -> np.ndarray:
    """The core as it is, faint wings smoothed, and zero where there is only noise."""
    neighbours = np.ones((3, 3), bool)
    neighbours[1, 1] = False
    lit = light > SIGNIFICANT * noise
    alone = lit & ~ndimage.binary_dilation(lit, neighbours)
    if (lit & ~alone).any():  # so these are hot pixels, and not an undersampled spot
        light, lit = np.where(alone, 0, light), lit & ~alone
    core = ndimage.binary_dilation(lit, np.ones((3, 3), bool))
    total = ndimage.gaussian_filter(np.where(core, 0, light), WING_BLUR, mode="constant")
    weight = ndimage.gaussian_filter(1.0 - core, WING_BLUR, mode="constant").clip(min=1e-6)
    wings = total / weight
    wing_noise = noise / (2 * np.pi**0.5 * WING_BLUR * weight**0.5)
    kept = ndimage.binary_propagation(core, mask=core | (wings > wing_noise))
    return np.where(core, light, wings * kept).clip(min=0)


def _is_background(rim: Rim, share: float) -> bool:
    """Whether the rim is surely not the PSF's own wings."""
    if not rim.noise:
        return rim.spread <= FLAT * abs(rim.level) and abs(rim.level) > 1.5 * rim.step
    if rim.spread <= FLAT_IF_NOISY * rim.level or rim.level < -rim.noise:  # no light is negative
        return True
    return rim.is_white and (rim.negative > NEGATIVE or share > DOMINANT)


def _share(kernel: np.ndarray, level: float) -> float:
    return float(abs(level) * kernel.size / np.abs(kernel).sum())


def has_background(kernel: np.ndarray, rim: Rim, remarks: Remarks) -> bool:
    """False if it is clean; and, with a warning, if there is doubt."""
    peak, share = kernel.max() - rim.level, _share(kernel, rim.level)
    if share < NEGLIGIBLE and rim.noise < QUIET * peak:
        return False
    if peak <= CLEAR_PEAK * max(rim.noise, rim.step):
        if rim.is_white and rim.spread <= FLAT_IF_NOISY * rim.level:
            remarks.warn(
                "the kernel has no spot that stands clear of its background and noise: "
                "measure a brighter one, or average several"
            )
        return False
    contained = rim.is_white or rim.slope <= CONTAINED * peak
    if contained and _is_background(rim, share):
        return True
    if share > NOTICEABLE and (rim.is_white or (rim.noise and rim.level > rim.spread)):
        remarks.warn(
            f"the kernel's rim may be a background, which would be {min(share, 1):.0%} of its "
            "light: subtract any background, or crop it with a wider margin"
        )
    return False


def warn_if_faint(peak: float, noise: float, remarks: Remarks) -> None:
    if peak < BRIGHT_PEAK * noise:
        remarks.warn(
            f"the kernel's peak is only {peak / noise:.0f} times its noise, so its shape is "
            "uncertain: measure a brighter one, or average several"
        )


def tell(kernel: np.ndarray, rim: Rim, level: float, unit: float, remarks: Remarks) -> None:
    """That this level and the rim's noise are taken out. `unit` turns them into the file's."""
    if _share(kernel, level) >= NEGLIGIBLE and abs(level) > rim.noise / SIGNIFICANT:
        remarks.note(f"a background of {level * unit:.4g} was subtracted from the kernel")
    if rim.noise:
        warn_if_faint(kernel.max() - level, rim.noise, remarks)
        remarks.note(f"noise of {rim.noise * unit:.2g} was cleared from around the kernel")


def without_background(kernel: np.ndarray, remarks: Remarks) -> np.ndarray:
    """The very same array if it is clean, or if there is doubt."""
    if min(kernel.shape) < SMALLEST:
        return kernel
    unit = np.abs(kernel).max()
    scaled = kernel / unit
    rim = rim_of(scaled)
    if not has_background(scaled, rim, remarks):
        return kernel
    tell(scaled, rim, rim.level, unit, remarks)
    light = scaled - rim.level
    return _without_noise(light, rim.noise) if rim.noise else light.clip(min=0)
