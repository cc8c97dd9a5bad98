"""Simulated captures of every kind of content, each with the truth about its noise and blur."""

import dataclasses

import numpy as np
from PIL import Image
from scipy.signal import fftconvolve

from icrestore.psf import shapes
from icrestore.training import sensors
from icrestore.training.pictures import Patches
from icrestore.training.problems import RADIUS, log_uniform, random_shake

Rng = np.random.Generator
SIDE, SLACK = 96, 8  # a capture is cut from a larger one, so that JPEG's grid can lie anywhere
# Each sensor with its share of the captures, and the assessor's name for its noise.
SENSORS: list[tuple[sensors.Sensor | None, float, str]] = [
    (None, 0.38, "none"),
    (sensors.white, 0.14, "additive"),
    (sensors.photons, 0.12, "additive"),
    (sensors.correlated, 0.08, "additive"),
    (sensors.camera, 0.17, "additive"),
    (sensors.speckle, 0.04, "speckle"),
    (sensors.impulses, 0.07, "impulse"),
]
_RESAMPLINGS = (Image.Resampling.BILINEAR, Image.Resampling.BICUBIC, Image.Resampling.LANCZOS)


@dataclasses.dataclass(frozen=True)
class Capture:
    pixels: np.ndarray  # (row, column, channel)
    error: np.ndarray  # the noise in them, but for impulses
    noise: str
    blur: str
    compressed: bool
    enlarged: bool


def _toned(rng: Rng, x: np.ndarray, soft: bool) -> np.ndarray:
    """Linear light, haze, dimness, lamps and bright stars."""
    if soft and rng.random() < 0.25:
        x = sensors.smoothed(x + log_uniform(rng, 3, 100) * np.square(x * x), 0.8)
    if rng.random() < 0.12:
        x = x ** np.float32(2.2)
    if rng.random() < 0.25:
        contrast = log_uniform(rng, 0.2, 1)
        x = x * contrast + rng.uniform(0, 1 - contrast) * rng.choice([0.1, 1])
    if rng.random() < 0.06:
        x = x.copy()
        for top, left in rng.integers(len(x), size=(rng.integers(1, 6), 2)):
            rows, columns = rng.integers(1, 12, 2)
            x[top : top + rows, left : left + columns] = log_uniform(rng, 2, 300)
    return x


def _convolved(x: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    full = fftconvolve(x, kernel.astype(np.float32)[..., None], "same", (0, 1))
    return full[RADIUS:-RADIUS, RADIUS:-RADIUS].clip(0)


def _defocus(rng: Rng) -> np.ndarray:
    if rng.random() < 0.55:
        return shapes.gaussian(log_uniform(rng, 1.3, 4), 14)
    return shapes.disk(log_uniform(rng, 2.4, 8))


def _through_lens(rng: Rng, x: np.ndarray, soft: bool) -> tuple[np.ndarray, str]:
    """The scene without its margin, and the blur that it has everywhere.

    A slightly soft lens, a defocused background and a moving subject all count as none.
    """
    kind, sharp = rng.random(), x[RADIUS:-RADIUS, RADIUS:-RADIUS]
    if kind < (0.08 if soft else 0.22):
        gamma = np.float32(rng.choice([1, 2.2]))
        shaken = _convolved(x**gamma, random_shake(rng)) ** (1 / gamma)
        return sensors.smoothed(shaken, rng.choice([0, rng.uniform(0.3, 1.1)])), "shake"
    if kind < 0.32:
        return _convolved(x, _defocus(rng)), "none" if soft else "defocus"
    if kind < 0.44:
        behind = _convolved(x, _defocus(rng) if rng.random() < 0.75 else random_shake(rng))
        outline = sensors.resized(rng.normal(size=(3, 3, 1)), len(sharp), _RESAMPLINGS[1])
        edge = np.quantile(outline[::4, ::4], rng.uniform(0.4, 0.85))
        subject = ((outline - edge) * rng.choice([5, 40]) + 0.5).clip(0, 1)
        return behind + subject * (sharp - behind), "none"
    return sensors.smoothed(sharp, rng.uniform(0.3, 1.0)) if kind < 0.6 else sharp, "none"


def random_capture(patches: Patches, grey: bool) -> Capture:
    rng, side = patches.rng, SIDE + SLACK
    x, soft = patches.scene(side + 2 * RADIUS)
    x, blur = _through_lens(rng, _toned(rng, x.mean(2, keepdims=True) if grey else x, soft), soft)
    enlarged = blur == "none" and rng.random() < 0.1
    if enlarged:
        small = int(side / rng.choice([2, 3, log_uniform(rng, 1.4, 4)]))
        x = x[:small, :small]
    sensor, _, noise = SENSORS[rng.choice(len(SENSORS), p=[share for _, share, _ in SENSORS])]
    if enlarged and noise in ("impulse", "speckle"):
        sensor, noise = sensors.white, "additive"
    y, x = sensor(rng, x) if sensor else (x, x)
    if enlarged:
        how = _RESAMPLINGS[rng.integers(3)]
        y, x = sensors.resized(y, side, how), sensors.resized(x, side, how)
    jpeg = rng.random() < {sensors.camera: 0.7, sensors.impulses: 0}.get(sensor, 0.15)  # type: ignore[arg-type]
    jpeg = jpeg and noise != "speckle"
    if jpeg or rng.random() < (0.25 if noise == "speckle" else 0.6):
        y, x = (255 * y).clip(0, 255).round() / 255, x.clip(0, 1)
    if jpeg:
        y = sensors.compressed(rng, y, int(100 - log_uniform(rng, 3, 40 if sensor else 75)))
    if rng.random() < 0.03:  # a letterbox
        y, x, bar = y.copy(), x.copy(), rng.integers(10, 40)
        y[:bar] = x[:bar] = rng.choice([0, 1])
    top, left = rng.integers(SLACK + 1, size=2)
    cut = np.s_[top : top + SIDE, left : left + SIDE]
    pedestals = [0, rng.uniform(-0.3, 1), log_uniform(rng, 1, 100)]
    turns, offset = int(rng.integers(4)), rng.choice(pedestals, p=[0.7, 0.12, 0.18])
    offset *= noise != "speckle"
    y, error = (np.rot90(a[cut].astype(np.float32), turns) for a in (y + offset, y - x))
    return Capture(y, error, noise, blur, bool(jpeg), bool(enlarged))
