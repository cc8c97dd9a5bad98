"""Puts right a 3-D PSF as it was saved: its order, its background and its centre.

Its focal plane is a 2-D PSF, and is judged as one. Its first and last planes say little, since a
widefield PSF is as bright there, in sum, as anywhere.
"""

import numpy as np
from scipy import ndimage

from icrestore.degradation import normalise_kernel
from icrestore.psf import background, centring, resampling, wings
from icrestore.psf.remarks import Remarks

HALF = 0.5  # of the peak. Above it, a spot is clear of the lobes that aberrations add along z


def _brightest(kernel: np.ndarray) -> np.ndarray:
    """Each plane's peak, which a hot pixel hardly moves."""
    return ndimage.uniform_filter(kernel, (1, 3, 3)).max((1, 2))


def wrapped_axes(kernel: np.ndarray) -> tuple[int, ...]:
    """Those that are in FFT order. Some programs leave z in its natural order."""
    peaks = ndimage.uniform_filter(kernel, (1, 3, 3), mode="wrap").max((1, 2))
    focus = int(peaks.argmax())
    lateral = centring.is_in_fft_order(kernel[focus])
    axial = centring.is_in_fft_order(peaks[None]) or (
        lateral and peaks[0] > peaks[1:].max(initial=0)
    )
    return (0,) * bool(axial) + (1, 2) * bool(lateral)


def without_background(kernel: np.ndarray, remarks: Remarks) -> np.ndarray:
    """The very same array if it is clean, or if there is doubt."""
    if min(kernel.shape[1:]) < background.SMALLEST:
        return kernel
    unit = np.abs(kernel).max()
    scaled = kernel / unit
    rim = background.rim_of(scaled[_brightest(scaled).argmax()])
    if rim.noise and not rim.is_white:  # a tight crop of a confocal spot is dark at its ends
        ends = (background.rim_of(scaled[end]) for end in (0, -1))
        rim = min(rim, *(end for end in ends if end.is_white), rim, key=lambda own: own.level)
    if not background.has_background(scaled, rim, remarks):
        return kernel
    weights = np.ones(kernel.shape, np.float32)
    light, level, noise = wings.levelled(scaled, weights)
    background.tell(scaled, rim, level, unit, remarks)
    if not rim.noise:
        return light.clip(min=0)
    cooled = wings.without_hot_pixels(light, rim.noise)
    is_spot = cooled.max() < background.CLEAR_PEAK * rim.noise  # what was taken out: undersampled
    return wings.cleared(light if is_spot else cooled, max(noise, rim.noise), weights)


def core(light: np.ndarray) -> np.ndarray:
    """What is above half of the peak and joined to it, less that half."""
    above = (light / light.max() - HALF).clip(min=0)
    pieces, _ = ndimage.label(above, np.ones((3,) * light.ndim))
    return above * (pieces == pieces.flat[above.argmax()])


def _axial_offset(kernel: np.ndarray, from_camera: bool) -> float:
    """Aberrations part a PSF's peak from its centroid, and a model may have centred neither. So a
    clean one is moved only if it is symmetric, or if the middle plane misses its core."""
    peaks, middle = _brightest(kernel), len(kernel) // 2
    top = core(peaks)
    offset = float(np.average(np.arange(len(top)), weights=top)) - middle
    if top[0] or top[-1]:  # the core is cut, which drags its centroid
        offset = float(peaks.argmax() - middle) * (
            peaks[middle] < (1 - centring.FAINT) * peaks.max()
        )
    if from_camera:
        return offset
    mirrored = np.interp(
        2 * (middle + offset) - np.arange(len(top)), range(len(top)), peaks, np.nan, np.nan
    )
    is_symmetric = np.nanmax(np.abs(peaks - mirrored)) <= centring.TRAILING / 2 * peaks.max()
    is_off = abs(offset) > centring.SLACK and peaks.argmax() != middle
    return offset if is_off and (is_symmetric or not top[middle]) else 0.0


def centred(volumes: list[np.ndarray], from_camera: bool, remarks: Remarks) -> list[np.ndarray]:
    """Moves a file's channels together, since a shift between them is the lens's own."""
    kernel = np.mean(volumes, 0)
    if min(kernel.shape[1:]) < background.SMALLEST or np.count_nonzero(kernel) == 1:
        return volumes
    focal = kernel[_brightest(kernel).argmax()]
    lateral = centring.spot(focal)
    if lateral is None and from_camera:  # a bead, however lopsided
        lateral = centring.moments(core(focal))[0]
    if lateral is None:
        centring.warn_if_far(kernel, centring.SLACK, from_camera, remarks)
        return volumes
    if np.abs(lateral).max() <= (centring.NEAR if from_camera else centring.SLACK):
        lateral = np.zeros(2)
    offset = np.r_[_axial_offset(kernel, from_camera), lateral]
    is_narrow = np.count_nonzero(core(_brightest(kernel))) == 1
    if is_narrow or abs(offset[0] - round(offset[0])) < centring.NEAR:
        offset[0] = round(offset[0])
    if not offset.any():
        return volumes
    remarks.note(f"the kernel's spot was {centring.in_words(offset)}, and was centred")
    moved = (resampling.recentred(volume, offset.tolist()) for volume in volumes)
    return [normalise_kernel(resampling.trimmed(volume, kernel.shape)) for volume in moved]
