"""Tells a star field from other pictures, and takes its PSF from its stars."""

import dataclasses

import numpy as np
import torch

from icrestore.degradation import AUTO, ESTIMATE, NONE, STARS, Degradation
from icrestore.engine.stars.points import half_maximum_width
from icrestore.errors import IcrestoreError
from icrestore.pipeline.normalisation import PILE, is_flat
from icrestore.pipeline.read import Measurement
from icrestore.psf import resampling, shapes, stars
from icrestore.psf.stars import Sources

UNDERSAMPLED = 1.9  # pixels of FWHM: a narrower star's shape depends on where in a pixel it falls
# Outside FITS, spots must show that they are points: so many, most of the brightest things there,
# and of one width over this range of brightness. Nuclei and dots of one size are alike in both.
CONVINCING, BRIGHTEST, MAJORITY, RANGE = 8, 15, 0.6, 4
SHARE_IN_FITS = 0.2  # of the compact sources, or of the brightest: the rest may be galaxies
POINTED = 4.0  # a little under a Gaussian's, in `stars.pointedness`
LIKE_THE_KERNEL, UNLIKE = (0.88, 1.11), 1.25  # the stars' width over the kernel's
TOO_FEW = (
    "it has {count} usable star(s), and a PSF needs {fewest} that are bright, round, uncrowded and "
    "unsaturated: give the PSF as --kernel FILE, or a shape such as --kernel gaussian:1.5"
)
SPOTS = (
    "its spots were taken for stars, and sharpened: if they have a size of their own, give "
    "--kernel none, and if they are stars, --kernel stars"
)


def _saturation(measurement: Measurement, frame: np.ndarray) -> float:
    """In a star field, a pile of pixels at the highest value is saturation, whatever that value."""
    top = float(np.fmax.reduce(frame, None))
    return min(top if np.count_nonzero(frame == top) > PILE else np.inf, measurement.limits[1])


def _share_of_brightest(found: Sources, which: np.ndarray) -> float:
    judged = found.judged & (found.widths > stars.SPIKE)
    return float(which[judged][:BRIGHTEST].mean()) if judged.any() else 0.0


def _are_stars(found: Sources, is_fits: bool) -> bool:
    heights = found.heights[found.stars]
    if is_fits:
        measured = int((np.isfinite(found.widths) & (found.widths > stars.SPIKE)).sum())
        share = max(len(heights) / max(measured, 1), _share_of_brightest(found, found.stars))
        return len(heights) >= stars.FEWEST and share >= SHARE_IN_FITS
    varied = len(heights) >= CONVINCING and heights[0] > RANGE * heights[-1]
    return (
        varied
        and _share_of_brightest(found, found.stars) >= MAJORITY
        and stars.pointedness(found) > POINTED
    )


def _are_points(found: Sources, fwhm: float) -> bool:
    low, high = np.multiply(LIKE_THE_KERNEL, fwhm)
    return _share_of_brightest(found, (found.widths > low) & (found.widths < high)) >= MAJORITY


def survey(measurement: Measurement, known: Degradation) -> tuple[Measurement, list[Sources]]:
    """The measurement, marked if it is a star field, and then the sources of each channel."""
    asked, is_fits = known.kernel_name == STARS, measurement.picture.format == "fits"
    blind = asked or known.kernel_name == AUTO
    if known.is_volumetric or not (blind or known.kernel.size > 1):
        return measurement, []
    fwhm = 0.0 if blind else half_maximum_width(torch.from_numpy(known.kernel)) / known.scale
    count, channels = len(measurement.planes), range(measurement.channels)
    central = sorted(range(count), key=lambda plane: abs(plane - count // 2))
    plane = next((p for p in central if not is_flat(measurement.planes[p, :1])), 0)
    frames = [measurement.counts(plane, slice(c, c + 1))[0] for c in channels]
    if not asked and (0 < fwhm < UNDERSAMPLED or not all(map(stars.is_dark_field, frames))):
        return measurement, []
    tops = [_saturation(measurement, frame) for frame in frames]
    found = [stars.sources(frame, top) for frame, top in zip(frames, tops, strict=True)]
    if asked or (blind and all(_are_stars(sources, is_fits) for sources in found)):
        found = [*map(stars.without_knots, found)]
    fewest = min(int(sources.stars.sum()) for sources in found)
    if asked and fewest < stars.FEWEST:
        raise IcrestoreError(TOO_FEW.format(count=fewest, fewest=stars.FEWEST))
    if blind and not asked and not all(_are_stars(sources, is_fits) for sources in found):
        if is_fits and fewest < stars.FEWEST:
            measurement.notes.append(TOO_FEW.format(count=fewest, fewest=stars.FEWEST))
        return measurement, []
    if not blind:
        width = stars.width_of(known.kernel) / known.scale
        if not (is_fits or all(_are_points(sources, width) for sources in found)):
            return measurement, []
        ratio = found[0].fwhm / width if is_fits and fewest >= CONVINCING else 1.0
        if not 1 / UNLIKE < ratio < UNLIKE and known.channel_kernels is None:
            measurement.warnings.append(
                f"its stars are {ratio:.1f} times as wide as the kernel, so their flux is not "
                "kept: check the kernel, or give --kernel stars"
            )
    limits = measurement.limits[0], max(tops)
    return dataclasses.replace(measurement, limits=limits, is_starry=True), found


def with_psf(measurement: Measurement, known: Degradation, found: list[Sources]) -> Degradation:
    """With the blur that the stars show, unless they are too narrow to be sharpened."""
    asked, is_fits = known.kernel_name == STARS, measurement.picture.format == "fits"
    sharp = known.updated(ESTIMATE, kernel=np.ones((1, 1)), kernel_name=NONE)
    if known.is_silent and not asked:  # a drawing, or a picture that has been processed already
        return sharp
    kernels, counts = zip(*(sources.psf for sources in found), strict=True)
    fwhm = min(half_maximum_width(torch.from_numpy(kernel)) for kernel in kernels)
    if fwhm < UNDERSAMPLED or measurement.is_mosaic:
        reason = f"only {fwhm:.1f} pixels wide" if fwhm < UNDERSAMPLED else "on a Bayer mosaic"
        remarks = measurement.warnings if asked else measurement.notes
        remarks.append(f"its stars are {reason}, so they were kept as they are, and not sharpened")
        return sharp
    measurement.notes.append(f"the PSF was measured from {min(counts)} stars")
    measurement.warnings.extend([SPOTS] * (not asked and not is_fits))
    if known.scale > 1:
        kernels = tuple(shapes.enlarged(kernel, known.scale) for kernel in kernels)
    shape = np.max([kernel.shape for kernel in kernels], 0)
    each = np.stack([resampling.padded(kernel, shape) for kernel in kernels])
    several = each if len(each) > 1 else None
    return known.updated(ESTIMATE, kernel=each.mean(0), kernel_name=STARS, channel_kernels=several)
