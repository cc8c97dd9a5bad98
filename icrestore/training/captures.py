"""Simulated captures of every kind of content, each with the truth about its noise and blur."""

import dataclasses
from collections import deque

import numpy as np
from PIL import Image
from scipy.signal import fftconvolve

from icrestore.estimate.assessor_net import BLUR_KINDS
from icrestore.psf import shapes
from icrestore.training import cameras, sensors
from icrestore.training.pictures import Patches
from icrestore.training.problems import RADIUS, random_shake
from icrestore.training.synthetic import log_uniform

Rng = np.random.Generator
SIDE, SLACK = 96, 8  # a capture is cut from a larger one, so that JPEG's grid can lie anywhere
# Each sensor with its share of the captures, and the assessor's name for its noise.
SENSORS: list[tuple[sensors.Sensor | None, float, str]] = [
    (None, 0.35, "none"),
    (sensors.white, 0.12, "additive"),
    (sensors.photons, 0.11, "additive"),
    (sensors.correlated, 0.17, "additive"),
    (cameras.camera, 0.15, "additive"),
    (sensors.speckle, 0.04, "speckle"),
    (sensors.impulses, 0.06, "impulse"),
]
PHOTOGRAPHED = (0.33, 0.08)  # the shares of colour and grey captures that `_photographed` makes
SOFTEST = 3.5  # a camera's picture may hold as little detail as one enlarged so many times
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


def _within(x: np.ndarray) -> np.ndarray:
    """Without the margin that a blur draws on."""
    return x[RADIUS:-RADIUS, RADIUS:-RADIUS]


def _convolved(x: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    return _within(fftconvolve(x, kernel.astype(np.float32)[..., None], "same", (0, 1))).clip(0)


def _defocus(rng: Rng, least: float = 1.0) -> np.ndarray:
    """`least` is a factor on the smallest size that is drawn."""
    if rng.random() < 0.55:
        return shapes.gaussian(log_uniform(rng, 1.3 * least, 4), 14)
    return shapes.disk(log_uniform(rng, 2.4 * least, 8))


def _partly_blurred(rng: Rng, x: np.ndarray) -> np.ndarray:
    """A sharp subject, before a defocused or a moving background."""
    sharp, behind = (
        _within(x),
        _convolved(x, (_defocus if rng.random() < 0.75 else random_shake)(rng)),
    )
    outline = sensors.resized(rng.normal(size=(3, 3, 1)), len(sharp), _RESAMPLINGS[1])
    edge = np.quantile(outline[::4, ::4], rng.uniform(0.4, 0.85))
    subject = ((outline - edge) * rng.choice([5, 40]) + 0.5).clip(0, 1)
    return behind + subject * (sharp - behind)


def _through_lens(rng: Rng, x: np.ndarray, soft: bool) -> tuple[np.ndarray, str]:
    """The scene without its margin, and the blur that it has everywhere.

    A slightly soft lens, a defocused background and a moving subject all count as none.
    """
    kind, sharp = rng.random(), _within(x)
    if kind < (0.08 if soft else 0.22):
        gamma = np.float32(rng.choice([1, 2.2]))
        shaken = _convolved(x**gamma, random_shake(rng)) ** (1 / gamma)
        return sensors.smoothed(shaken, rng.choice([0, rng.uniform(0.3, 1.1)])), "shake"
    if kind < 0.32:
        return _convolved(x, _defocus(rng)), "none" if soft else "defocus"
    if kind < 0.44:
        return _partly_blurred(rng, x), "none"
    return sensors.smoothed(sharp, rng.uniform(0.3, 1.0)) if kind < 0.6 else sharp, "none"


def _cut(rng: Rng, y: np.ndarray, x: np.ndarray) -> sensors.Pair:
    """The pixels and their error, off JPEG's grid and any way up."""
    top, left = rng.integers(SLACK + 1, size=2)
    cut, turns = np.s_[top : top + SIDE, left : left + SIDE], int(rng.integers(4))
    return np.rot90(y[cut].astype(np.float32), turns), np.rot90((y - x)[cut].astype("f4"), turns)


def _photographed(patches: Patches, grey: bool) -> Capture:
    """As a camera gives it: soft at the sensor's full size, by day or night, and sharpened."""
    rng, side = patches.rng, SIDE + SLACK + 2 * RADIUS
    zoom = log_uniform(rng, 1.2, SOFTEST) if rng.random() < 0.65 else 1
    x = patches.draw(1, round(side / zoom), grey=False)[0].permute(1, 2, 0).numpy()
    x = sensors.resized(x, side, Image.Resampling.BICUBIC).clip(0, 1) ** np.float32(2.2)
    light = cameras.at_night(rng, x) if rng.random() < 0.3 else x
    blur = rng.choice(BLUR_KINDS, p=[0.68, 0.06, 0.26])
    if blur == "none":
        light = _partly_blurred(rng, light) if rng.random() < 0.25 else _within(light)
    else:
        kernel = random_shake(rng, 2.5 + zoom) if blur == "shake" else _defocus(rng, zoom**0.7)
        light = _convolved(light, kernel)
    x = light.clip(0, 1) ** np.float32(1 / 2.2)
    if rng.random() < 0.4:
        contrast = log_uniform(rng, 0.2, 1)
        x = x * contrast + rng.uniform(0, 1 - contrast) * rng.choice([0.2, 1])
    x = cameras.sharpened(rng, x).clip(0, 1) if rng.random() < 0.35 else x
    if is_noisy := rng.random() < 0.7:
        y, x = cameras.developed_noise(rng, x, log_uniform(rng, 1.3, 15) / 255)
    y = sensors.compressed(rng, y if is_noisy else x, int(100 - log_uniform(rng, 1, 35)))
    if grey:
        y, x = (255 * y.mean(2, keepdims=True)).round() / 255, x.mean(2, keepdims=True)
    noise, enlarged = "additive" if is_noisy else "none", zoom > 1.4 and blur == "none"
    return Capture(*_cut(rng, y, x), noise, str(blur), True, enlarged and not is_noisy)


def random_capture(patches: Patches, grey: bool) -> Capture:
    rng, side = patches.rng, SIDE + SLACK
    if rng.random() < PHOTOGRAPHED[grey]:
        return _photographed(patches, grey)
    x, soft = patches.scene(side + 2 * RADIUS)
    x, blur = _through_lens(rng, _toned(rng, x.mean(2, keepdims=True) if grey else x, soft), soft)
    x = cameras.sharpened(rng, x) if not soft and rng.random() < 0.1 else x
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
    jpeg = rng.random() < {cameras.camera: 0.7, sensors.impulses: 0}.get(sensor, 0.15)  # type: ignore[arg-type]
    jpeg = jpeg and noise != "speckle"
    if jpeg or rng.random() < (0.25 if noise == "speckle" else 0.6):
        y, x = (255 * y).clip(0, 255).round() / 255, x.clip(0, 1)
    if jpeg:
        y = sensors.compressed(rng, y, int(100 - log_uniform(rng, 3, 40 if sensor else 75)))
    if rng.random() < 0.03:  # a letterbox
        y, x, bar = y.copy(), x.copy(), rng.integers(10, 40)
        y[:bar] = x[:bar] = rng.choice([0, 1])
    pedestals = [0, rng.uniform(-0.3, 1), log_uniform(rng, 1, 100)]
    offset = rng.choice(pedestals, p=[0.7, 0.12, 0.18]) * (noise != "speckle")
    return Capture(*_cut(rng, y + offset, x + offset), noise, blur, bool(jpeg), bool(enlarged))


class Stock:
    """Captures that are each used a few times, since making one takes longer than learning it."""

    SIZE, TURNOVER = 800, 0.35

    def __init__(self, patches: Patches) -> None:
        self.patches = patches
        self.kept: list[deque[Capture]] = [deque(maxlen=self.SIZE) for _ in ("colour", "grey")]

    def pick(self, grey: bool) -> Capture:
        rng, kept = self.patches.rng, self.kept[grey]
        if rng.random() < max(self.TURNOVER, 1 - len(kept) / self.SIZE):
            kept.append(random_capture(self.patches, grey))
            return kept[-1]
        old, turns, way = kept[rng.integers(len(kept))], int(rng.integers(4)), rng.choice([1, -1])
        pixels, error = (np.rot90(a[::way], turns) for a in (old.pixels, old.error))
        return dataclasses.replace(old, pixels=pixels, error=error)
