"""A PSF as it was given, for all channels or for each, with what is certain put right."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from icrestore.degradation import checked_kernel, normalise_kernel
from icrestore.io.pixel_size import LENGTH, PixelSize
from icrestore.psf import resampling
from icrestore.psf.remarks import Remarks

# These are chosen, not fitted.
SAME_SIZE = 0.02  # pixel sizes this close are one size, rounded in two ways
MOST_ZOOM = 16  # beyond the oversampling of PSF models: more likely a wrong unit
MOST_ZOOM_FROM_DEFAULT = 2  # where one size is exactly 1 µm, as programs write when they have none
PLATEAU = 4  # pixels; an even-sided kernel may have as many at its peak by symmetry
COARSE = 0.3  # of the light in one pixel, as in a Gaussian of sigma 0.7: it hides its own shape


@dataclasses.dataclass(frozen=True)
class Psf:
    planes: tuple[
        np.ndarray, ...
    ]  # 2-D or 3-D: one for all channels, or one for each. Each sums to 1
    pixel_sizes: tuple[PixelSize | None, ...]  # of each plane, if its file says
    name: str
    remarks: Remarks = dataclasses.field(default_factory=Remarks)
    follows_frame: bool = False  # see `Picture`; it was read as bottom-up

    @property
    def channel_kernels(self) -> np.ndarray | None:
        """(channel, *kernel.shape), or None if one kernel serves them all."""
        if all(np.array_equal(plane, self.planes[0]) for plane in self.planes):
            return None
        ndim = max(plane.ndim for plane in self.planes)  # a plane among volumes is one plane deep
        planes = [np.array(plane, ndmin=ndim) for plane in self.planes]
        shape = np.max([plane.shape for plane in planes], 0)
        return np.stack([resampling.padded(plane, shape) for plane in planes])

    @property
    def kernel(self) -> np.ndarray:
        """The one kernel, or the mean of the channels'."""
        each = self.channel_kernels
        return self.planes[0] if each is None else each.mean(0)

    def on_grid(self, size: PixelSize | None) -> "Psf":
        """For pixels of this size. Its remarks are those of this step alone."""
        remarks, pairs = Remarks(), zip(self.planes, self.pixel_sizes, strict=True)
        planes = tuple(_resampled(plane, own, size, remarks) for plane, own in pairs)
        return Psf(planes, (None,) * len(planes), self.name, remarks)


def _resampled(
    kernel: np.ndarray, own: PixelSize | None, wanted: PixelSize | None, remarks: Remarks
) -> np.ndarray:
    if own is None or wanted is None or own.unit != wanted.unit:
        return kernel
    zoom = [own.down / wanted.down, own.across / wanted.across]
    if kernel.ndim == 2:
        own, wanted = own._replace(deep=None), wanted._replace(deep=None)
    elif own.deep and wanted.deep:
        zoom.insert(0, own.deep / wanted.deep)
    else:
        zoom.insert(0, 1.0)
        remarks.note("a file gives no step in z, so the kernel's is taken to be the stack's")
    ratio = max(*zoom, 1 / min(zoom))
    if ratio <= 1 + SAME_SIZE:
        return kernel
    default = own.unit == LENGTH and any(math.isclose(size.across, 1) for size in (own, wanted))
    if ratio > (MOST_ZOOM_FROM_DEFAULT if default else MOST_ZOOM) + SAME_SIZE:
        remarks.warn(
            f"the kernel's file gives pixels of {own} where {wanted} are needed, which looks like "
            "a wrong calibration, so it was not resampled: check the pixel size in both files"
        )
        return kernel
    remarks.note(f"the kernel was resampled from pixels of {own} to {wanted}")
    if kernel.ndim == 3:
        remarks.warn(
            f"the kernel's voxels ({own}) differ from the stack's ({wanted}), so it was resampled: "
            "check that it is this microscope's, and the voxel size in both files"
        )
    elif max(zoom) > 1 + SAME_SIZE and kernel.max() > COARSE:
        remarks.warn(
            f"the kernel's pixels of {own} are too coarse to show its shape at {wanted}: "
            "measure it with finer ones"
        )
    return normalise_kernel(resampling.zoomed(kernel, zoom))


def _is_saturated(plane: np.ndarray) -> bool:
    """A plateau at a camera's largest count, over its offset and a wider skirt than a disk has."""
    if plane.ndim == 3:
        return any(map(_is_saturated, plane[plane.max((1, 2)) == plane.max()]))
    top, plateau = float(plane.max()), int(np.count_nonzero(plane == plane.max()))
    is_limit = top >= 255 and math.log2(top + 1).is_integer()
    skirt = np.count_nonzero((plane > top / 20) & (plane < top))
    return is_limit and plateau > PLATEAU and bool(skirt > 2 * plateau and plane.min() > 0)


def corrected(planes: Sequence[np.ndarray], scale: int, remarks: Remarks) -> list[np.ndarray]:
    """One file's kernels in order, free of background, centred, and summing to 1."""
    from icrestore.psf import background, centring, volumes  # noqa: PLC0415  SciPy is slow

    given = [checked_kernel(plane) for plane in planes]
    is_volume = given[0].ndim == 3
    if is_volume:
        wrapped = volumes.wrapped_axes(np.sum([own / np.abs(own).max() for own in given], 0))
    else:
        wrapped = (0, 1) * all(map(centring.is_in_fft_order, given))
    if wrapped:
        remarks.note("the kernel was in FFT order, with its centre in the corner, and was centred")
        given = [np.fft.fftshift(plane, wrapped) for plane in given]
    clean, from_camera = [], False
    for channel, plane in enumerate(given):
        own = Remarks()
        if _is_saturated(plane):
            own.warn(
                "the kernel's core is saturated, so it is too wide: take the bead or star again "
                "with a shorter exposure"
            )
        light = (volumes if is_volume else background).without_background(plane, own)
        clean.append(normalise_kernel(light))
        from_camera |= light is not plane
        remarks.add(own, channel if len(given) > 1 else None)
    if is_volume:
        return volumes.centred(clean, from_camera, remarks)
    return centring.centred(clean, scale, from_camera, remarks)
