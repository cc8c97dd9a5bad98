"""Estimates the noise of each channel, and of each plane of a stack whose noise differs."""

import dataclasses
import functools
from typing import Self

import numpy as np
import torch
from scipy import ndimage

from icrestore.degradation import ESTIMATE, Degradation
from icrestore.engine.levels import levels
from icrestore.engine.noise.correlation import DECAY, NoiseCorrelation
from icrestore.engine.solvers.solve import fast, without_highlights
from icrestore.estimate import assessor, choice, correlation, impulses, regions
from icrestore.estimate.blocks import SIDE, Blocks, Sample
from icrestore.estimate.noise import Estimate, Known
from icrestore.layout import spaced
from icrestore.networks.registry import Priors
from icrestore.pipeline.normalisation import Normalisation, is_flat
from icrestore.pipeline.read import Measurement

SAMPLED_PLANES = 6
UNSURE = (
    "its fine texture may be noise or part of the scene, so it was not denoised: if it is noise, "
    "give --noise gaussian or --noise pg"
)
TEXTURE = "what was removed as noise may be a texture of the scene: compare, or see --residual"
ROUNDING = 0.4  # counts; rounding a smooth scene to integers leaves about 0.29
SPARSE = 0.05  # a share of the values that stars or spots could reach
PILED = 0.8  # of salt and pepper lies on a few values; the rest is strokes that were mistaken
DRAWN = (
    "its single pixels lie in a pattern or a cluster, so they were taken for drawn dots, and it "
    "was not denoised: if they are noise, give --noise impulse"
)
POINTS = (
    "its single pixels were removed as impulses: if they are stars, spots or dots, give "
    "--keep-spots"
)


def rounded(value: float) -> float:
    """Estimates are used as they are printed, so that the printed flags repeat the run."""
    return float(f"{value:.4g}")


def sampled_planes(measurement: Measurement) -> list[int]:
    return spaced(len(measurement.planes), SAMPLED_PLANES)


@dataclasses.dataclass(frozen=True)
class Survey:
    """Crops of some planes of one group of channels, with zero at the offset and no pedestal."""

    sample: Sample
    units: Normalisation
    group: slice
    priors: Priors

    @classmethod
    def of(
        cls,
        measurement: Measurement,
        planes: list[int],
        group: slice,
        offset: float,
        priors: Priors,
        count: int = regions.SAMPLE_CROPS,
    ) -> Self | None:
        """None where there is nothing to restore."""
        parts = (measurement.counts(plane, group) for plane in planes)
        each = max(count // len(planes), 1)
        crops = [c for part in parts if not is_flat(part) for c in regions.crops(part[None], each)]
        crops = [crop for crop in crops if np.isfinite(crop).any()]
        if not crops:
            return None
        counts = np.stack(crops)
        units = Normalisation.for_estimates(counts, measurement.full_scale, offset)
        low, high = units.to_working(np.array(measurement.limits)).tolist()
        return cls(Sample(units.to_working(counts), low, high), units, group, priors)

    @functools.cached_property
    def verdict(self) -> assessor.Verdict | None:
        sample = self.sample
        return assessor.assess(self.priors.assessor, list(sample.crops), (sample.low, sample.high))

    def under_impulses(self) -> Estimate:
        crops = self.sample.crops[:: 1 + len(self.sample.crops) // 6]
        filled, rate = impulses.removed(self.priors.impulses, crops)
        rest = dataclasses.replace(self, sample=dataclasses.replace(self.sample, crops=filled))
        return choice.under_impulses(rest.sample, rest.verdict, rate)

    def in_own_units(self, degradation: Degradation) -> Estimate:
        units, each = self.units, degradation.channel_noise
        return Estimate(
            degradation.noise_model.scaled(units.factor),
            (degradation.offset / units.full_scale - units.offset) * units.factor,
            each and each[self.group],
            NoiseCorrelation.of(degradation.correlation),
        )

    def excess(self, degradation: Degradation) -> np.ndarray:
        """See `choice.excess`."""
        assert self.verdict is not None
        return choice.excess(self.in_own_units(degradation), self.verdict.readings, self.sample)

    def described(self, found: Estimate, known: Degradation) -> Degradation:
        """What is known, completed from an estimate."""
        units, model = self.units, found.noise.scaled(1 / self.units.factor)
        start = dataclasses.replace(known, noise=model.name)
        settings: dict = {key: rounded(getattr(model, key)) for key in start.missing_parameters}
        settings |= {
            "offset": float(f"{known.offset + found.offset / units.factor * units.full_scale:.6g}")
            or None,
            "channel_noise": found.spread and tuple(map(rounded, found.spread)),
            "correlation": found.correlation and tuple(round(v, 3) for v in found.correlation),
        }
        settings = {"noise": model.name} | settings
        return start.updated(
            ESTIMATE, **{k: v for k, v in settings.items() if k not in known.sources}
        )

    def estimate(self, known: Degradation, keep_spots: bool) -> tuple[Degradation, list[str]]:
        """Also returns any warnings. Unless a flag speaks of noise, there may be none."""
        sample, units, verdict = self.sample, self.units, self.verdict
        asked = known.speaks_of_noise
        if verdict and not asked and (verdict.noisy <= choice.POSSIBLY or sample.is_binary):
            return self.described(choice.SILENCE, known), [UNSURE] * (verdict.noisy > 0.5)

        def denoise(crop: np.ndarray, found: Estimate) -> np.ndarray:
            plain, counts = self.described(found, known).without_blur(), units.to_counts(crop)
            own = Normalisation.of(counts, units.full_scale, plain)
            low, high = units.to_counts(np.array([sample.low, sample.high], np.float32))
            problem, frame = own.problem(counts, self.group, (low, high), plain, self.priors)
            problem, lights = without_highlights(problem, self.priors.fast)
            clean = (fast(self.priors.fast, problem, 2) + lights)[frame][0]
            return units.to_working(own.to_counts(clean.cpu().numpy()))

        scaled = silence(known).noise_model.scaled(units.factor)
        stated = Known(
            known.noise,
            {key: getattr(scaled, key) for key in known.noise_parameters},
            "offset" in known.sources,
            known.channel_noise and known.channel_noise[self.group],
            NoiseCorrelation.of(known.correlation),
        )
        under_impulses = None if keep_spots and not known.noise else self.under_impulses
        found = choice.choose(sample, verdict, stated, denoise, under_impulses)
        dots = self.dots() if found.noise.outlier_rate and not asked else None
        if dots is not None and impulses.are_arranged(dots):
            return self.described(choice.SILENCE, known), [DRAWN]
        if verdict and not asked and not choice.is_credible(found, sample, verdict):
            return self.described(choice.SILENCE, known), [UNSURE] * (verdict.noisy > 0.5)
        in_counts = found.noise.sigma_g / 255 / units.factor * units.full_scale
        plain = found.noise.name == "gaussian" and units.full_scale > 1
        if not asked and plain and in_counts < ROUNDING:
            return self.described(choice.SILENCE, known), []
        doubtful = verdict and not asked and choice.is_doubtful(found, sample, verdict)
        warnings = [POINTS] * (dots is not None) + [TEXTURE] * bool(doubtful)
        return self.described(found, known), warnings

    def dots(self) -> np.ndarray | None:
        """Where the first crop's impulses are, if they could be points of light or drawn dots:
        sparse, of many values, and nearly all bright or all dark."""
        crop = self.sample.crops[0]
        struck, _ = impulses.found_in(self.priors.impulses, crop)
        rise = np.where(struck, crop - ndimage.median_filter(crop, 3, axes=(1, 2)), 0)
        plain = np.abs(rise) > 0.2 * np.nanmax(np.abs(rise))  # the rest may be noise
        piles = np.sort(np.unique(crop[plain], return_counts=True)[1])
        if piles[-4:].sum() >= PILED * piles.sum() or plain.mean() >= SPARSE:
            return None
        return None if 0.1 <= (rise[plain] > 0).mean() <= 0.9 else plain.any(0)

    def bears_out(self, degradation: Degradation) -> bool:
        """Whether an estimate from other planes holds for these."""
        if self.verdict is None:
            return True
        if degradation.is_silent or self.verdict.noisy <= choice.MAYBE:
            return degradation.is_silent and self.verdict.noisy <= choice.PROBABLY
        if (self.verdict.noise["impulse"] > 0.5) != bool(degradation.noise_model.outlier_rate):
            return False
        return bool(np.abs(self.excess(degradation)).max() < choice.LEVEL_MARGIN)


def decay(measurement: Measurement, plane: int, group: slice, degradation: Degradation) -> float:
    """That of the noise's correlation. It is fitted where one channel is only denoised, as `grey`
    is trained for. It follows from the plane and the settings, so the printed flags repeat it."""
    counts, known = measurement.counts(plane, group), NoiseCorrelation.of(degradation.correlation)
    is_plain = len(counts) == 1 and degradation.kernel.size == 1 and degradation.scale == 1
    if known is None or not is_plain or min(counts.shape[1:]) < SIDE:
        return DECAY
    crops = np.stack(regions.crops(counts[None]))
    units = Normalisation.for_estimates(crops, measurement.full_scale, degradation.offset)
    low, high = units.to_working(np.array(measurement.limits)).tolist()
    return correlation.decay(Blocks.of(Sample(units.to_working(crops), low, high)), known)


def silence(known: Degradation) -> Degradation:
    """What is known, with no noise for the rest."""
    named = known if known.noise else known.updated(ESTIMATE, noise="gaussian")
    rest = {key: 1e12 if key in ("sigma_p", "looks") else 0.0 for key in named.missing_parameters}
    return named.updated(ESTIMATE, **rest)


def lacks_offset(known: Degradation, measurement: Measurement) -> bool:
    """Photon counts far below zero mean that a sky or a bias has been subtracted."""
    model, planes = known.noise_model, measurement.planes[:, : measurement.channels]
    if model.uniform or model.multiplicative or "offset" in known.sources:
        return False
    lowest = -5 * float(model.variance(torch.tensor(0.0)).sqrt()) * measurement.full_scale
    step = 1 + max(planes.shape[2:]) // 256
    sample = planes[..., ::step, ::step]
    return bool(((sample < lowest) & np.isfinite(sample)).mean() > 0.02)


def with_noise(measurement: Measurement, known: Degradation, priors: Priors) -> Degradation:
    """The first channel's noise stands for the picture's. Its `parts` hold any that differ."""
    found: dict[tuple[int, int], Degradation] = {}
    units = [[plane] for plane in range(len(measurement.planes))]  # each has one noise
    if known.is_volumetric and (stacks := measurement.layout.z_stacks()) is not None:
        units = stacks.tolist()
        if "offset" not in known.sources:  # the fit of photon noise needs light that is positive
            some = measurement.planes[sampled_planes(measurement), : measurement.channels]
            floors = [levels(v)[0] for v in some.swapaxes(0, 1) if np.isfinite(v).any()]
            known = dataclasses.replace(known, offset=min([0.0, *floors]))
    is_sky = measurement.is_starry and measurement.picture.format == "fits"
    if known.noise is None and (known.is_volumetric or is_sky):  # these count photons, however many
        known = known.updated(ESTIMATE, noise="pg")

    def estimated(survey: Survey) -> Degradation:
        degradation, warnings = survey.estimate(
            known, measurement.keep_spots or measurement.is_starry
        )
        measurement.warnings.extend(warnings)
        return degradation

    for group in measurement.groups:
        whole = Survey.of(measurement, sampled_planes(measurement), group, known.offset, priors)
        usual = whole and estimated(whole)
        for planes in units:
            sampled = [planes[i] for i in spaced(len(planes), SAMPLED_PLANES)]
            own = len(units) > 1 and Survey.of(measurement, sampled, group, known.offset, priors)
            places = [(plane, group.start) for plane in planes]
            if own and not (usual and own.bears_out(usual)):
                found |= dict.fromkeys(places, estimated(own))
            elif usual and (own or len(units) == 1):
                found |= dict.fromkeys(places, usual)
    first = next(iter(found.values()), silence(known))
    parts = {place: part for place, part in found.items() if part is not first}
    return dataclasses.replace(first, parts=parts)
