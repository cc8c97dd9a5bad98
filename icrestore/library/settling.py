"""Settles a picture's settings once: what is given is kept, and the rest is estimated."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from icrestore import shapes
from icrestore.engine.grain import Grain
from icrestore.engine.noise import NOISES
from icrestore.engine.solve import fast
from icrestore.errors import SettingError
from icrestore.estimate import blur, noise, regions
from icrestore.estimate.blocks import Sample
from icrestore.files import kernels
from icrestore.layout import full_scale
from icrestore.library import measurement
from icrestore.library.given import Given
from icrestore.library.known_noise import parameters_of
from icrestore.library.levels import Levels
from icrestore.library.measurement import Degradation
from icrestore.library.priors import Priors
from icrestore.library.runner import is_flat

SAMPLED_PLANES = 6
GIVEN_KERNEL_ERROR, FOUND_KERNEL_ERROR = 0.018, 0.035  # as noise, over the picture's contrast


def _rounded(value: float) -> float:
    """Estimates are used as they are printed, so that the printed flags repeat the run."""
    return float(f"{value:.4g}")


def settle(
    given: Given,
    planes: np.ndarray,
    groups: list[slice],
    limits: tuple[float, float],
    priors: Priors,
) -> tuple[Degradation, tuple[str, ...]]:
    """The settings for the whole picture, and the names of those that were estimated."""
    channels = groups[-1].stop
    if given.channel_noise and len(given.channel_noise) < channels:
        raise SettingError(f"--channel-noise needs a number for each of the {channels} channels")
    name = given.noise.name or "gaussian"
    nothing = {key: 1e12 if key == "sigma_p" else 0.0 for key in parameters_of(name)}
    silent = NOISES[name](**(nothing | given.noise.parameters))
    kernel, kernel_name = given.kernel or (np.ones((1, 1)), kernels.NONE)
    rest = (
        given.scale,
        given.boundary,
        given.offset or 0.0,
        given.channel_noise,
        given.correlation,
    )
    how, estimated = Degradation(silent, kernel, kernel_name, *rest), []
    unsettled = not given.noise.model or _lacks_offset(given, planes[:, :channels])
    if given.kernel and not unsettled:
        return how, ()
    picked = np.unique(np.linspace(0, len(planes) - 1, SAMPLED_PLANES).round().astype(int))
    sample = planes[:, :channels] if len(planes) == len(picked) else planes[picked, :channels]
    if is_flat(sample):
        return how, ()
    if unsettled:
        how = _with_noise(how, given, sample, len(groups) == 1, limits, priors)
        estimated += [] if given.noise.name else ["noise"]
        estimated += [key for key in vars(how.noise) if key not in given.noise.parameters]
        extras = ("offset", "channel_noise", "correlation")
        estimated += [key for key in extras if getattr(given, key) is None and getattr(how, key)]
    wary = how
    if "sigma_g" in estimated:
        wary = _with_floor(how, sample, GIVEN_KERNEL_ERROR if given.kernel else FOUND_KERNEL_ERROR)
    if not given.kernel:
        wary = _with_kernel(wary, sample, groups, limits, priors)
        estimated.append("kernel")
    return wary if wary.kernel.size > 1 else how, tuple(estimated)


def _lacks_offset(given: Given, planes: np.ndarray) -> bool:
    """Photon counts far below zero mean that a sky or a bias has been subtracted."""
    model, step = given.noise.model, 1 + max(planes.shape[2:]) // 256
    if model is None or model.uniform or given.offset is not None:
        return False
    lowest = -5 * float(model.variance(torch.tensor(0.0)).sqrt()) * full_scale(planes.dtype)
    sample = planes[..., ::step, ::step]
    return bool(((sample < lowest) & np.isfinite(sample)).mean() > 0.02)


def _with_floor(how: Degradation, sample: np.ndarray, share: float) -> Degradation:
    """No real kernel is exact. Where there is hardly any noise, that error is what would ring."""
    values = np.stack(regions.spread(sample)).astype(np.float64)
    low, middle, high = np.quantile(values[np.isfinite(values)], [0.16, 0.5, 0.84])
    unit = (high - low) / 2 or 1.0  # of contrast, so that the solvers' own floor does not count
    noise = how.noise.scaled(full_scale(sample.dtype) / unit)
    missing = share**2 - float(noise.variance(torch.tensor((middle - how.offset) / unit)))
    if missing <= 0 or high == low:
        return how
    sigma_g = math.hypot(how.noise.sigma_g, 255 * missing**0.5 * unit / full_scale(sample.dtype))
    return dataclasses.replace(how, noise=dataclasses.replace(how.noise, sigma_g=_rounded(sigma_g)))


def _restored(
    counts: np.ndarray,
    group: slice,
    limits: tuple[float, float],
    levels: Levels,
    how: Degradation,
    priors: Priors,
    stages: int,
) -> Tensor:
    """A first pass, in working units."""
    problem, frame = measurement.pose(counts, group, limits, levels, how, priors.device)
    return fast(priors.fast, problem, stages)[frame][0].cpu()


def _with_noise(
    how: Degradation,
    given: Given,
    sample: np.ndarray,
    joint: bool,
    limits: tuple[float, float],
    priors: Priors,
) -> Degradation:
    """The estimator works with zero at the offset and no pedestal."""
    levels = dataclasses.replace(Levels.of(sample, how.offset, photons=True), pedestal=0.0)
    crops = np.stack([levels.to_working(crop) for crop in regions.spread(sample)])
    low, high = levels.to_working(np.array(limits)).tolist()
    fixed = {
        k: v for k, v in vars(how.noise.scaled(levels.gain)).items() if k in given.noise.parameters
    }
    grain = Grain(*given.correlation) if given.correlation else None
    known = noise.Known(
        given.noise.name, fixed, given.offset is not None, given.channel_noise, grain
    )

    def described(found: noise.Estimate) -> Degradation:
        model = found.noise.scaled(1 / levels.gain)
        values = {key: _rounded(value) for key, value in vars(model).items()}
        shift = float(f"{found.offset / levels.gain * levels.unit:.6g}")
        return dataclasses.replace(
            how,
            noise=type(model)(**(values | given.noise.parameters)),
            offset=how.offset + shift,
            channel_noise=given.channel_noise
            or (found.spread and tuple(map(_rounded, found.spread))),
            correlation=given.correlation
            or (found.grain and tuple(round(v, 3) for v in found.grain)),
        )

    def denoise(crop: np.ndarray, found: noise.Estimate) -> np.ndarray:
        plain = dataclasses.replace(described(found), kernel=np.ones((1, 1)), scale=1)
        counts = levels.to_counts(crop)
        own = Levels.of(counts / levels.unit, plain.offset / levels.unit, not plain.noise.uniform)
        own = dataclasses.replace(own, unit=levels.unit)
        groups = [slice(0, len(crop))] if joint else [slice(c, c + 1) for c in range(len(crop))]
        bounds = (*levels.to_counts(np.array([low, high], np.float32)).tolist(),)
        clean = torch.cat([_restored(counts[g], g, bounds, own, plain, priors, 2) for g in groups])
        return levels.to_working(own.to_counts(clean.numpy()))

    return described(noise.estimate(Sample(crops, low, high, joint), known, denoise))


def _with_kernel(
    how: Degradation,
    sample: np.ndarray,
    groups: list[slice],
    limits: tuple[float, float],
    priors: Priors,
) -> Degradation:
    found = None
    if min(sample.shape[2:]) >= blur.SMALLEST:
        plane, group, window = regions.most_telling(sample, groups, limits[1])
        levels = Levels.of(sample[plane, group], how.offset, not how.noise.uniform)
        counts = sample[plane, group][:, *window]
        problem, frame = measurement.pose(
            counts, group, limits, levels, dataclasses.replace(how, scale=1), priors.device
        )
        found = blur.estimate(problem, frame, how.grain, priors.fast)
    if how.scale > 1:
        return dataclasses.replace(
            how, kernel=shapes.enlarged(found, how.scale), kernel_name=kernels.AUTO
        )
    return (
        how if found is None else dataclasses.replace(how, kernel=found, kernel_name=kernels.AUTO)
    )
