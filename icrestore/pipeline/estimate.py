"""Step 3: estimates whatever is still unknown, once for the whole picture."""

import dataclasses
import math

import numpy as np
import torch

from icrestore.degradation import AUTO, ESTIMATE, NONE, Degradation
from icrestore.engine.noise.correlation import NoiseCorrelation
from icrestore.engine.solvers.solve import fast
from icrestore.estimate import noise, regions
from icrestore.estimate.blocks import Sample
from icrestore.layout import full_scale
from icrestore.networks.registry import Priors
from icrestore.pipeline import defects
from icrestore.pipeline.normalisation import Normalisation, is_flat
from icrestore.pipeline.read import Measurement
from icrestore.psf import blind, shapes

SAMPLED_PLANES = 6
GIVEN_KERNEL_ERROR, FOUND_KERNEL_ERROR = 0.018, 0.035  # as noise, over the picture's contrast


def _rounded(value: float) -> float:
    """Estimates are used as they are printed, so that the printed flags repeat the run."""
    return float(f"{value:.4g}")


def estimate(
    measurement: Measurement, known: Degradation, priors: Priors
) -> tuple[Measurement, Degradation]:
    """Hot pixels can be told only once the blur and noise are known, and they mislead both."""
    degradation = _completed(measurement, known, priors)
    planes, hot = defects.mend(measurement.planes, measurement.channels, degradation)
    if not hot:
        return measurement, degradation
    note = f"{hot} hot pixel(s), too sharp for this blur, were filled from around them"
    measurement.notes.append(note)
    measurement = dataclasses.replace(measurement, planes=planes)
    return measurement, _completed(measurement, known, priors)


def _completed(measurement: Measurement, known: Degradation, priors: Priors) -> Degradation:
    planes, blur_is_known = measurement.planes[:, : measurement.channels], known.kernel_name != AUTO
    found = dataclasses.replace(known, noise=known.noise or "gaussian")
    silence = {key: 1e12 if key == "sigma_p" else 0.0 for key in found.missing_parameters}
    found = dataclasses.replace(found, noise_parameters=silence | known.noise_parameters)
    found = found if blur_is_known else dataclasses.replace(found, kernel_name=NONE)
    noise_is_known = not (known.missing_parameters or _lacks_offset(known, planes))
    picked = np.unique(np.linspace(0, len(planes) - 1, SAMPLED_PLANES).round().astype(int))
    sample = planes if len(planes) == len(picked) else planes[picked]
    if (blur_is_known and noise_is_known) or is_flat(sample):
        return found
    measurement = dataclasses.replace(measurement, planes=sample)
    if not noise_is_known:
        found = _with_noise(measurement, known, found, priors)
    blurred = found
    if found.sources.get("sigma_g") == ESTIMATE:
        share = GIVEN_KERNEL_ERROR if blur_is_known else FOUND_KERNEL_ERROR
        blurred = _with_kernel_error(found, sample, share)
    if not blur_is_known:
        blurred = _with_kernel(measurement, blurred, priors)
        found = found.updated(ESTIMATE, kernel=found.kernel)
    return blurred if blurred.kernel.size > 1 else found


def _lacks_offset(known: Degradation, planes: np.ndarray) -> bool:
    """Photon counts far below zero mean that a sky or a bias has been subtracted."""
    model, step = known.noise_model, 1 + max(planes.shape[2:]) // 256
    if model.uniform or "offset" in known.sources:
        return False
    lowest = -5 * float(model.variance(torch.tensor(0.0)).sqrt()) * full_scale(planes.dtype)
    sample = planes[..., ::step, ::step]
    return bool(((sample < lowest) & np.isfinite(sample)).mean() > 0.02)


def _with_kernel_error(found: Degradation, sample: np.ndarray, share: float) -> Degradation:
    """No real kernel is exact. Where there is hardly any noise, that error is what would ring."""
    values, unit = np.stack(regions.crops(sample)).astype(np.float64), full_scale(sample.dtype)
    low, middle, high = np.quantile(values[np.isfinite(values)], [0.16, 0.5, 0.84])
    contrast = (high - low) / 2 or 1.0  # as the unit, so that the solvers' own floor does not count
    model = found.noise_model.scaled(unit / contrast)
    missing = share**2 - float(model.variance(torch.tensor((middle - found.offset) / contrast)))
    if missing <= 0 or high == low:
        return found
    sigma_g = math.hypot(found.noise_model.sigma_g, 255 * missing**0.5 * contrast / unit)
    return found.updated(ESTIMATE, sigma_g=_rounded(sigma_g))


def _with_noise(
    measurement: Measurement, known: Degradation, silent: Degradation, priors: Priors
) -> Degradation:
    """The estimator works with zero at the offset and no pedestal."""
    units = Normalisation.of(measurement.planes, known.offset, photons=True)
    units = dataclasses.replace(units, pedestal=0)
    crops = np.stack([units.to_working(crop) for crop in regions.crops(measurement.planes)])
    limits = units.to_working(np.array(measurement.limits))
    fixed = vars(silent.noise_model.scaled(units.factor))
    stated = noise.Known(
        known.noise,
        {key: fixed[key] for key in known.noise_parameters},
        "offset" in known.sources,
        known.channel_noise,
        NoiseCorrelation.of(known.correlation),
    )

    def described(found: noise.Estimate) -> Degradation:
        model = found.noise.scaled(1 / units.factor)
        settings: dict = {"noise": model.name} | {k: _rounded(v) for k, v in vars(model).items()}
        settings |= {
            "offset": float(f"{found.offset / units.factor * units.full_scale:.6g}") or None,
            "channel_noise": found.spread and tuple(map(_rounded, found.spread)),
            "correlation": found.grain and tuple(round(v, 3) for v in found.grain),
        }
        start = dataclasses.replace(known, noise=model.name, kernel_name=silent.kernel_name)
        unknown = {key: value for key, value in settings.items() if key not in known.sources}
        return start.updated(ESTIMATE, **unknown)

    def denoise(crop: np.ndarray, found: noise.Estimate) -> np.ndarray:
        plain = described(found).without_blur()
        counts, unit, bounds = units.to_counts(crop), units.full_scale, (*units.to_counts(limits),)
        own = Normalisation.of(counts / unit, plain.offset / unit, not plain.noise_model.uniform)
        own = dataclasses.replace(own, full_scale=unit)
        padded = (own.problem(counts[g], g, bounds, plain, priors) for g in measurement.groups)
        clean = torch.cat([fast(priors.fast, problem, 2)[frame][0] for problem, frame in padded])
        return units.to_working(own.to_counts(clean.cpu().numpy()))

    sample = Sample(crops, float(limits[0]), float(limits[1]), len(measurement.groups) == 1)
    return described(noise.estimate(sample, stated, denoise))


def _with_kernel(measurement: Measurement, found: Degradation, priors: Priors) -> Degradation:
    kernel, sample, limits = None, measurement.planes, measurement.limits
    if min(sample.shape[2:]) >= blind.SMALLEST:
        plane, group, window = regions.most_telling(sample, measurement.groups, limits[1])
        units = Normalisation.of(sample[plane, group], found.offset, not found.noise_model.uniform)
        plain = found.without_blur()
        padded = units.problem(sample[plane, group][:, *window], group, limits, plain, priors)
        kernel = blind.estimate(*padded, NoiseCorrelation.of(found.correlation), priors.fast)
    if found.scale > 1:
        kernel = shapes.enlarged(kernel, found.scale)
    return found.updated(ESTIMATE, kernel=kernel, kernel_name=AUTO)
