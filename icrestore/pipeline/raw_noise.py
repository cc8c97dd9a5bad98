"""A camera's noise: on its sensor's own values, and as demosaicking and a square root leave it."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch

from icrestore.degradation import ESTIMATE, FLAG, Degradation
from icrestore.engine.colour import to_opponent
from icrestore.errors import IcrestoreError
from icrestore.estimate import sites, variance
from icrestore.io.capture import Capture
from icrestore.io.demosaic import demosaic
from icrestore.io.picture import Picture
from icrestore.networks.registry import Priors
from icrestore.pipeline.estimate_noise import Survey, rounded, silence
from icrestore.pipeline.read import read

WHITE = (0.0, 0.0, 0.0, 0.0, 1.0)  # the correlation of noise that has none
TRIAL_SIDE = 192  # of the noise that is demosaicked, for correlations to within 0.01
MOST_PHOTONS = 1e9  # at the white level: far past any sensor, so it stands for no photon noise
ANSCOMBE = 3 / 8  # photons


def _of_sites(capture: Capture, known: Degradation) -> dict[str, float] | None:
    if capture.pattern is None:
        return None
    values, given = capture.values, known.noise_parameters
    # Some cameras clip at their black level. In the rest, the lowest value is a lone one.
    points = sites.measure(values, math.lcm(*capture.pattern.shape), float(values.min()), 1.0)
    if points is None:
        return None
    slope = 1 / given["sigma_p"] if "sigma_p" in given else None if known.noise == "pg" else 0.0
    intercept = (given["sigma_g"] / 255) ** 2 if "sigma_g" in given else None
    law = variance.fit(points, slope, intercept, np.ones(1))
    found = {"sigma_g": 255 * law.intercept**0.5, "sigma_p": 1 / max(law.slope, 1 / MOST_PHOTONS)}
    return {key: rounded(found[key]) for key in known.missing_parameters}


def _of_samples(capture: Capture, known: Degradation, priors: Priors) -> dict[str, Any]:
    """As for any other picture."""
    measurement = read(Picture(capture.samples().clip(max=1), "YXS"))
    if (survey := Survey.of(measurement, [0], slice(0, measurement.channels), 0, priors)) is None:
        return silence(known).noise_parameters
    facts: dict[str, Any] = {"offset": 0.0}
    if capture.pattern is not None:  # its sites are independent, and share their electronics
        facts |= {"correlation": WHITE, "channel_noise": known.channel_noise or (1.0,) * 3}
    found = survey.estimate(known.updated(FLAG, **facts), keep_spots=True)[0]
    more = {
        key: getattr(found, key) for key in ("correlation", "channel_noise") if key not in facts
    }
    return found.noise_parameters | more


def of_sensor(capture: Capture, known: Degradation, priors: Priors) -> Degradation:
    """What is known, with Poisson-Gaussian noise whose full scale runs from black to white."""
    if known.noise not in (None, "pg", "gaussian"):
        raise IcrestoreError(f"a RAW file's noise is not {known.noise}: leave out --noise")
    known = known if known.noise else known.updated(ESTIMATE, noise="pg")
    if not known.missing_parameters:
        return known
    found = _of_sites(capture, known) or _of_samples(capture, known, priors)
    return known.updated(ESTIMATE, **{k: v for k, v in found.items() if k not in known.sources})


def demosaicked(capture: Capture, sensor: Degradation) -> tuple[float, tuple[float, ...] | None]:
    """The factor on the noise's deviation, and its correlation, found by demosaicking some."""
    if capture.pattern is None:
        return 1.0, sensor.correlation
    white = np.random.default_rng(0).standard_normal((TRIAL_SIDE, TRIAL_SIDE), np.float32)
    rgb = demosaic(white, capture.pattern)
    axes = to_opponent(torch.from_numpy(rgb).permute(2, 0, 1)[None])[0].numpy()
    lags = [
        float((part * np.roll(part, 1, axis)).mean() / np.square(part).mean())
        for part in (axes[:1], axes[1:])
        for axis in (2, 1)
    ]
    chroma = float(axes[1:].std() / axes[0].std())
    return float(rgb.std()), tuple(round(value, 2) for value in (*lags, chroma))


@dataclasses.dataclass(frozen=True)
class Anscombe:
    """The generalised Anscombe transform, v = 2 (sqrt(a x + b) - sqrt(b)) / a, which gives noise
    of variance a x + r a deviation of 1. Here b = r + 3 a^2 / 8."""

    a: float
    r: float

    @property
    def b(self) -> float:
        return self.r + ANSCOMBE * self.a**2

    def forward(self, x: np.ndarray) -> np.ndarray:
        """Written so that it holds as a goes to 0."""
        x = x.clip(-self.b / self.a) if self.a else x
        return 2 * x / (np.sqrt((self.a * x + self.b).clip(0)) + self.b**0.5)

    def inverse(self, v: np.ndarray) -> np.ndarray:
        """From the mean of v to that of x: the root's bias is undone to second order."""
        v = v.clip(-2 * self.b**0.5 / self.a) if self.a else v
        x = v * (self.b**0.5 + self.a / 4 * v)
        noise = self.a * x.clip(0) + self.r
        return x + self.a / 4 * noise / (noise + ANSCOMBE * self.a**2)
