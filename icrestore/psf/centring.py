"""Puts a measured PSF's centre at index size // 2, where that centre is beyond doubt.

A lens's spot has a centre, and where it lies in the crop is an accident. A shake has none, and
where it lies may be what aligns the result with a reference, so it is never moved. The thresholds
are chosen, not fitted; the tests hold them against families of spots and of shakes.
"""

import numpy as np
from scipy import ndimage

from icrestore.degradation import normalise_kernel
from icrestore.psf import resampling
from icrestore.psf.background import SIGNIFICANT, SMALLEST
from icrestore.psf.remarks import Remarks

SMALLEST_WRAPPED = 5  # pixels a side: with fewer, the middle is next to the rim
FAINT = 0.01  # of the peak
SEAM = 5  # times more light on the rim than on the cross through the middle
CORE = 0.2  # of the peak. Above it, a spot is clear of its rings and of the crop's edge
STRAY = 0.05  # of the core, which noise may break off from it
LOPSIDED, TRAILING = 0.2, 0.12  # the asymmetry that a spot may have, in its core and in all
ELONGATED = 2.5  # a core's length over its width, past which it is a streak
SLACK = 0.75  # pixels: more than the half by which a kernel of even size is off centre
NEAR = 0.05  # pixels: not worth an interpolation
UNDERSAMPLED = 0.5  # pixels: the deviation of a core too narrow to interpolate
FAR = 1.5  # root-mean-square radii from the centre


def _rim_light(light: np.ndarray) -> float:
    sides = (light.take([0, -1], axis) for axis in (0, 1) if light.shape[axis] > 1)
    return float(sum(side.sum() for side in sides))


def is_in_fft_order(kernel: np.ndarray) -> bool:
    """Whether its light runs over the edges and round, and leaves the middle dark."""
    if any(1 < n < SMALLEST_WRAPPED for n in kernel.shape) or kernel.size == 1:
        return False
    light = kernel / np.abs(kernel).max()
    light = light - np.median(light)
    noise = np.median(np.abs(np.diff(light.ravel())))  # 0.95 of white noise's deviation
    light = (light - max(FAINT * light.max(), min(SIGNIFICANT * noise, CORE * light.max()))).clip(0)
    if np.count_nonzero(light) <= 2 or np.allclose(light, light[::-1, ::-1], atol=FAINT / 10):
        return False  # a double image, or a figure that is centred already
    ends = [light.sum(1 - axis)[[0, -1]] for axis in (0, 1) if light.shape[axis] > 1]
    wraps = any(pair.min() > FAINT * pair.max() for pair in ends)
    return wraps and _rim_light(light) > SEAM * _rim_light(np.fft.fftshift(light))


def moments(light: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centroid's offset from size // 2, and the deviations along the short and long axes."""
    places = np.indices(light.shape).reshape(light.ndim, -1) - np.array(light.shape)[:, None] // 2
    weights = light.ravel().clip(min=0) / light.clip(min=0).sum()
    offset = places @ weights
    around = places - offset[:, None]
    return offset, np.linalg.eigvalsh(around * weights @ around.T).clip(min=0) ** 0.5


def _uncovered(light: np.ndarray, offset: np.ndarray) -> float:
    """The share of the light that its mirror image through a point does not cover."""
    mirrored = 2 * (offset + np.array(light.shape) // 2)[:, None, None] - np.indices(light.shape)
    image = ndimage.map_coordinates(light, mirrored, order=1)
    return float((light - image).clip(min=0).sum() / light.sum())


def spot(kernel: np.ndarray) -> np.ndarray | None:
    """The offset of a single, whole, roughly symmetric spot; None for any other figure."""
    core = (kernel / kernel.max() - CORE).clip(min=0)
    pieces, _ = ndimage.label(core, np.ones((3, 3)))
    main = core * (pieces == pieces.flat[core.argmax()])
    if main.sum() < (1 - STRAY) * core.sum() or _rim_light(main):
        return None
    offset, (width, length) = moments(main)
    if np.count_nonzero(kernel) == 1 or length > ELONGATED * max(width, UNDERSAMPLED):
        return None
    if width >= UNDERSAMPLED and _uncovered(main, offset) > LOPSIDED:
        return None
    if _uncovered(ndimage.gaussian_filter(kernel, 1, mode="constant"), offset) > TRAILING:
        return None  # a shake that dwelt in one place
    whole = offset.round()
    return np.where((np.abs(offset - whole) < NEAR) | (width < UNDERSAMPLED), whole, offset)


def in_words(offset: np.ndarray) -> str:
    words = (
        ("towards the first plane", "towards the last plane"),
        ("up", "down"),
        ("left", "right"),
    )
    ways = zip(offset.round(1), words[-len(offset) :], strict=True)
    steps = [f"{abs(step):g} {names[int(step > 0)]}" for step, names in ways if step]
    return f"{np.linalg.norm(offset):.1f} pixels off centre ({', '.join(steps)})"


def _moved(kernel: np.ndarray, offset: np.ndarray) -> np.ndarray:
    return resampling.trimmed(resampling.recentred(kernel, offset.tolist()), kernel.shape)


def warn_if_far(kernel: np.ndarray, slack: float, from_camera: bool, remarks: Remarks) -> None:
    offset, deviations = moments(kernel)
    far = from_camera or np.linalg.norm(offset) > FAR * np.linalg.norm(deviations)
    if far and np.abs(offset).max() > slack:
        remarks.warn(
            f"the kernel's light is {in_words(offset)}, which shifts the result as far: "
            "if that is not meant, crop it evenly around the light"
        )


def centred(
    planes: list[np.ndarray], scale: int, from_camera: bool, remarks: Remarks
) -> list[np.ndarray]:
    """Moves a file's channels together, since a shift between them is the lens's own.

    A kernel for enlarging may lie (scale - 1) / 2 off centre on purpose, to sample the middle of
    each coarse pixel. One that is `from_camera` is off by a fraction of a pixel only by accident.
    """
    kernel = np.mean(planes, 0)
    if min(kernel.shape) < SMALLEST:
        return planes
    slack = SLACK + (scale - 1) / 2
    if (offset := spot(kernel)) is not None:
        nearer = min(np.abs(offset).max(), np.abs(moments(kernel)[0]).max())  # core, or all light
        if nearer <= (NEAR if from_camera and scale == 1 else slack) or not offset.any():
            return planes
        remarks.note(f"the kernel's spot was {in_words(offset)}, and was centred")
        return [normalise_kernel(_moved(plane, offset)) for plane in planes]
    warn_if_far(kernel, slack, from_camera, remarks)
    return planes
