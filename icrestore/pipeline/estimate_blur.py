"""Estimates the blur, once the assessor has said that there may be one."""

import dataclasses
import functools
import math

import numpy as np
import torch
from scipy import ndimage

from icrestore.degradation import AUTO, ESTIMATE, NONE, Degradation
from icrestore.engine import highlights, padding
from icrestore.engine.noise.correlation import NoiseCorrelation
from icrestore.estimate import regions
from icrestore.networks.registry import Priors
from icrestore.pipeline import suspicion
from icrestore.pipeline.estimate_noise import Survey, rounded, sampled_planes
from icrestore.pipeline.estimate_response import with_response
from icrestore.pipeline.normalisation import is_flat
from icrestore.pipeline.read import Measurement
from icrestore.pipeline.suspicion import LONG, PLAINLY, STRONGLY_SUSPECTED, SUSPECTED
from icrestore.psf import blind, shapes, sparse, streaks, turning
from icrestore.psf.evidence import FINE
from icrestore.psf.grey import Grey

# A kernel's error, as noise over the picture's contrast: for one that was given, one that was
# estimated, and the unknown filter of the program that reduced the picture.
GIVEN_KERNEL_ERROR, FOUND_KERNEL_ERROR, REDUCTION_ERROR = 0.018, 0.035, 0.025
SEARCH_AREA = 860**2  # pixels that a kernel is sought in, however large the picture
SATURATED = 4  # the side of a clipped square that noise does not make by chance
# The same for one found in a JPEG, which has also been sharpened and seldom has one blur
# throughout, and for a rough one. On simulated JPEGs, each gains about 0.5 dB over the one before.
JPEG_KERNEL_ERROR, ROUGH_KERNEL_ERROR = 0.08, 0.15
SOFT = "it may be blurred, or soft by nature: to sharpen it, give --kernel gaussian:{:.1f}"
UNPROVEN = "the shake that was found is long for so small a picture, and may be false: compare"
LOOSE = "the shake that was found fits only loosely, and may leave ghosts: compare"
STREAKED = "its shake was read from the streaks of its lights, and may leave ghosts: compare"
REPEATED = (
    "its marks of one shape were taken for the streaks of a shake, and nothing else shows one: if "
    "they have that shape themselves, give --kernel none"
)
OF_THE_KERNEL = UNPROVEN, LOOSE, STREAKED, REPEATED  # these go with it if it is given up
MAYBE_SHAKEN = "it may be shaken, but that is too unsure to act on: give --kernel if you know it"
UNRECOVERED = (
    "it looks shaken, but no kernel explains it, so it was not sharpened: give --kernel, or try a "
    "crop that has one blur throughout"
)


@dataclasses.dataclass(frozen=True)
class _Blur:
    kernel: np.ndarray  # or a grid of them
    error: float
    may_be_rough: bool = False  # so that it gets a second try if its result fails the check


def _with_error(found: Degradation, counts: np.ndarray, unit: float, share: float) -> Degradation:
    if found.sources.get("sigma_g") != ESTIMATE:
        return found
    values = np.stack(regions.crops(counts[None])).astype(np.float64)
    values = values[np.isfinite(values)]
    if not values.size:
        return found
    lowest, low, middle, high, highest = np.quantile(values, [0.005, 0.16, 0.5, 0.84, 0.995])
    # As the unit, so that the solvers' own floor does not count. A page is mostly paper.
    contrast = (high - low) / 2 or (highest - lowest) / 8
    if not contrast:
        return found
    model = found.noise_model.scaled(unit / contrast)
    missing = share**2 - float(model.variance(torch.tensor((middle - found.offset) / contrast)))
    if missing <= 0:
        return found
    sigma_g = math.hypot(found.noise_model.sigma_g, 255 * missing**0.5 * contrast / unit)
    return found.updated(ESTIMATE, sigma_g=rounded(sigma_g))


def with_kernel_error(measurement: Measurement, found: Degradation, share: float) -> Degradation:
    """No real kernel is exact. Where there is hardly any noise, that error is what would ring."""

    def raised(plane: int, group: slice, noise: Degradation) -> Degradation:
        return _with_error(noise, measurement.counts(plane, group), measurement.full_scale, share)

    groups = {group.start: group for group in measurement.groups}
    parts = {(p, c): raised(p, groups[c], part) for (p, c), part in found.parts.items()}
    usual = [(p, g) for p, g in measurement.parts() if (p, g.start) not in parts]
    return dataclasses.replace(raised(*usual[len(usual) // 2], found), parts=parts)


def _grey(measurement: Measurement, plane: int, group: slice, found: Degradation) -> Grey:
    counts, unit = measurement.counts(plane, group), measurement.full_scale
    noise = measurement.seen_by(plane, group, found).without_blur()
    noise = _with_error(noise, counts, unit, FOUND_KERNEL_ERROR)
    units = measurement.normalisation(counts, noise)
    model = noise.noise_model.scaled(units.factor).above(units.pedestal)
    y = torch.from_numpy(units.to_working(counts.mean(0, dtype=np.float32)))
    # Lights have sharp edges whatever the blur, whether they are saturated or only cut here.
    top = highlights.TOP + highlights.DEVIATIONS * float(model.variance(torch.tensor(1.0)).sqrt())
    white = ndimage.minimum_filter((counts >= measurement.limits[1]).any(0), SATURATED)
    spoilt = torch.from_numpy(white) | (y > top) | ~y.isfinite()
    y = y.clamp_max(top)
    y = y if y.isfinite().all() else padding.fill(y[None, None], y.isfinite()[None, None])[0, 0]
    spread = np.square(noise.channel_noise[group] if noise.channel_noise else 1.0).mean()
    variance = (model.variance(y) * float(spread / len(counts))).expand_as(y)
    correlation, grid = NoiseCorrelation.of(noise.correlation), torch.empty(1, len(counts), *FINE)
    spectrum = 1.0 if correlation is None else correlation.spectrum(grid)[0, 0]
    return Grey(y, variance.where(~spoilt, torch.nan), spectrum)


def _blur(measurement: Measurement, found: Degradation, priors: Priors) -> _Blur | None:
    """If the evidence bears one out."""
    planes, ceiling = sampled_planes(measurement), measurement.limits[1]
    if measurement.is_mosaic or min(measurement.planes.shape[2:]) < blind.SMALLEST:
        return None
    places = [(plane, group) for plane in planes for group in measurement.groups]
    index, window = regions.most_telling((measurement.counts(*p) for p in places), ceiling)
    plane, group = places[index]
    counts = measurement.counts(plane, group)
    survey = Survey.of(measurement, [plane], group, 0, priors)
    if survey is None or is_flat(counts[:, *window]):
        return None
    if (seems := suspicion.of(survey, counts, window)) is None:
        return None
    grey = functools.cache(lambda: _grey(measurement, plane, group, found))
    wide, blur = regions.around(window, counts.shape[1:], SEARCH_AREA), None
    if seems.is_worth_a_search:
        blur = _searched(measurement, seems, grey(), (wide, window), found.scale, priors)
    streak = None if blur else _streak(measurement, counts[:, *wide])
    if streak is not None and (drawn := blind.from_streaks(grey().cut(*wide), streak)):
        if drawn.path is not None:
            blur = _Blur(drawn.trimmed(), ROUGH_KERNEL_ERROR)
        measurement.warnings.append(STREAKED if blur else UNRECOVERED)
    elif blur is None:
        _say_why_not(measurement, seems)
    if blur and seems.is_compressed:
        measurement.notes.append("it looks compressed; its original would sharpen better")
    return blur


def _searched(
    measurement: Measurement,
    seems: suspicion.Suspicion,
    whole: Grey,
    windows: tuple[tuple[slice, ...], tuple[slice, ...]],
    scale: int,
    priors: Priors,
) -> _Blur | None:
    """`windows` are where the kernel is sought, and the part of that with the sharpest edges."""
    (wide, window), finding = windows, blind.NOTHING
    if seems.is_blurred_throughout:
        moved = seems.shaken > seems.verdict.blur["defocus"]
        finding = blind.examine(whole.cut(*wide), whole.cut(*window), priors.fast, moved)
    blur = turning.find(whole, finding, wide) if scale == 1 and seems.may_have_turned else None
    side = min(whole.y[wide].shape)
    if blur is None and seems.agrees_with(finding, side):
        if seems.may_be_soft_by_nature(finding, whole.y[window]):
            measurement.notes.append(SOFT.format(sparse.width(finding.kernel) * scale))
        else:
            blur = finding.trimmed()
            is_long = not finding.is_lens and suspicion.is_wide(finding, side)
            measurement.warnings.extend([UNPROVEN] * (is_long and seems.shaken < PLAINLY))
            if not finding.is_lens and blind.rests_on_marks(whole.cut(*wide), finding.kernel):
                measurement.warnings.append(REPEATED)
    if blur is not None:
        error = JPEG_KERNEL_ERROR if seems.is_compressed else FOUND_KERNEL_ERROR
        return _Blur(blur, error, max(blur.shape[-2:]) > LONG or finding.path is not None)
    if seems.shaken >= STRONGLY_SUSPECTED and (
        path := blind.by_its_phase(whole.cut(*wide), finding)
    ):
        measurement.warnings.append(LOOSE)
        return _Blur(path.trimmed(), ROUGH_KERNEL_ERROR)
    return None


def _streak(measurement: Measurement, counts: np.ndarray) -> torch.Tensor | None:
    """The kernel that the lights show, in a dark colour picture that is ready to be looked at."""
    white = measurement.limits[1]
    if len(counts) != 3 or measurement.picture.saturation is not None or not math.isfinite(white):
        return None
    shown = np.nan_to_num(counts.mean(0, dtype=np.float32) / white)
    return streaks.kernel(shown) if np.median(shown[::4, ::4]) < streaks.DARK else None


def _say_why_not(measurement: Measurement, seems: suspicion.Suspicion) -> None:
    if seems.is_worth_a_search and seems.looks_shaken:
        measurement.warnings.append(UNRECOVERED)
    elif not seems.is_worth_a_search and seems.verdict.enlarged > PLAINLY:
        measurement.notes.append("it looks enlarged, and that softness was not taken for blur")
    elif seems.shaken >= (STRONGLY_SUSPECTED if seems.is_worth_a_search else SUSPECTED):
        measurement.notes.append(MAYBE_SHAKEN)


def with_kernel(
    measurement: Measurement,
    found: Degradation,
    kernel: np.ndarray | None,
    error: float = FOUND_KERNEL_ERROR,
) -> Degradation:
    """With that estimate of the blur at the picture's own size: a kernel, a grid, or None."""
    share, grid = REDUCTION_ERROR if kernel is None else error, None
    if kernel is not None and kernel.ndim == 4:
        kernel, grid = kernel.mean((0, 1)), kernel
    if found.scale > 1:
        kernel = shapes.enlarged(kernel, found.scale)
    if kernel is None:
        return found.updated(ESTIMATE, kernel=np.ones((1, 1)), kernel_name=NONE)
    blurred = with_kernel_error(measurement, found, share)
    return blurred.updated(ESTIMATE, kernel=kernel, kernel_name=AUTO, kernel_grid=grid)


def readings(measurement: Measurement, found: Degradation, priors: Priors) -> list[Degradation]:
    """With the blur that was found, if any, and then without it. A rough one is first tried again
    with a larger error."""
    sharp = with_kernel(measurement, found, None)
    if (blur := _blur(measurement, found, priors)) is None:
        return [sharp]
    blurred = with_kernel(measurement, found, blur.kernel, blur.error)
    blurred = with_response(measurement, blurred, priors)
    if not blur.may_be_rough or blurred.sources.get("sigma_g") != ESTIMATE:
        return [blurred, sharp]
    return [blurred, with_kernel_error(measurement, blurred, ROUGH_KERNEL_ERROR), sharp]
