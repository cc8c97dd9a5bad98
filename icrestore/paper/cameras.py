"""Measurements on photographs as cameras make them. Each yields lines of text."""

import io
import itertools
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from scipy import signal

import icrestore
from icrestore.engine.operators.response import ToneCurve
from icrestore.io import formats
from icrestore.paper import data, scoring
from icrestore.psf import kernels

CURVE = ToneCurve("srgb")


def aligned(image: np.ndarray, sharp: np.ndarray, border: int, scaled: bool = False) -> float:
    """The PSNR of 8-bit colour pictures at the best shift, to half a pixel, without a border.
    `scaled` fits the brightness too."""
    a, b = (np.fft.rfft2(v.mean(2) - v.mean()) for v in (image, sharp))
    match = np.fft.irfft2(a * b.conj(), sharp.shape[:2])
    peak = np.unravel_index(match.argmax(), match.shape)
    best = tuple(float((i + n // 2) % n - n // 2) for i, n in zip(peak, match.shape, strict=True))
    inner = np.s_[border:-border, border:-border]

    def score(shift: tuple[float, ...]) -> float:
        mine, true = scoring.overlap(image[inner], sharp[inner], (shift[0], shift[1]))
        mine = mine * ((mine * true).sum() / np.square(mine).sum() if scaled else 1)
        return float(10 * np.log10(255**2 / np.square(mine - true).mean()))

    for step in (1, 0.5):
        best = max(itertools.product(*((v - step, v, v + step) for v in best)), key=score)
    return score(best)


def _line(name: str, before: float, after: float, result: icrestore.Result) -> str:
    used = result.degradation
    blur = "x".join(map(str, used.kernel.shape)) + ", varying" * (used.kernel_grid is not None)
    return (
        f"{name}: {before:.2f} dB, {after - before:+.2f}; kernel {blur}, {used.response}, "
        f"{len(result.warnings)} warning(s)"
    )


def _summary(gains: Sequence[float], enough: float) -> str:
    passed = sum(gain >= enough for gain in gains)
    return (
        f"mean {np.mean(gains):+.2f} dB, least {min(gains):+.2f}; "
        f"{passed} of {len(gains)} gain {enough:g}"
    )


def lai() -> Iterator[str]:
    """The saturated picture is listed, and left out of the summary."""
    folder, gains = data.real("lai"), []
    for path in sorted((folder / "uniform").glob("*.png")):
        name = path.stem.partition("_kernel")[0]
        y, x = formats.read(path), formats.read(folder / "sharp" / f"{name}.png").pixels[..., :3]
        if is_saturated := name.startswith("saturated"):
            x = (1.9 * x - 25.5).clip(0, 255)
        result = scoring.restored_file(path)
        before, after = (aligned(v, x, 40) for v in (y.pixels, result.image))
        gains += [after - before] * (not is_saturated)
        yield _line(path.stem, before, after, result)
    yield _summary(gains, 3)


def kohler() -> Iterator[str]:
    folder, gains = data.real("kohler"), []
    for path in sorted((folder / "blurry").glob("*.png")):
        x = formats.read(folder / "sharp_jpeg" / f"GroundTruth{path.stem[6]}.jpg").pixels
        y, result = formats.read(path), scoring.restored_file(path)
        before, after = (aligned(v, x, 30, scaled=True) for v in (y.pixels, result.image))
        gains.append(after - before)
        yield _line(path.stem, before, after, result)
    yield _summary(gains, 1.5)


def _values(light: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
    """In 8 bits under the sRGB curve, and with an `rng`, 1% of noise."""
    values = CURVE.encode(torch.from_numpy(light)).numpy()
    values = values + (rng.normal(0, 0.01, values.shape) if rng else 0)
    return (255 * values.clip(0, 1)).round().astype(np.uint8)


def _light(values: np.ndarray) -> np.ndarray:
    return CURVE.decode(torch.from_numpy(values)).numpy()


def _jpeg(values: np.ndarray) -> bytes:
    Image.fromarray(values).save(stream := io.BytesIO(), "jpeg", quality=92)
    return stream.getvalue()


def _at_night(
    name: str, kernel: np.ndarray, widest: float, count: int, rng: np.random.Generator
) -> tuple[bytes, np.ndarray]:
    """A dim scene with lamps 30 times past white, shaken in linear light: a JPEG, and its truth."""
    light, (rows, columns) = 0.25 * _light(data.picture(name, 280)), np.mgrid[:280, :280]
    for down, across, radius in rng.uniform((20, 20, 1), (260, 260, widest), (count, 3)):
        cover = (radius + 0.5 - np.hypot(rows - down, columns - across)).clip(0, 1)
        light = light + 30 * cover[..., None] * rng.uniform(0.6, 1, 3)
    y = _jpeg(_values(signal.fftconvolve(light, kernel[..., None], "valid", (0, 1)), rng))
    return y, _values(light[*(slice(n // 2, -(n // 2)) for n in kernel.shape)])


def night() -> Iterator[str]:
    """With the kernel given."""
    rng, kernel, gains = np.random.default_rng(0), kernels.load("shake3")[0], []
    for name in data.CBSD10:
        y, x = _at_night(name, kernel, 5, 8, rng)
        result = scoring.restored_file(y, kernel=kernel)
        before, after = (
            icrestore.evaluate(v, x).psnr
            for v in (np.asarray(Image.open(io.BytesIO(y))), result.image)
        )
        gains.append(after - before)
        yield _line(name, before, after, result)
    yield _summary(gains, 3.5)


def streaks() -> Iterator[str]:
    """Night scenes with small lamps, and no flags."""
    rng, gains = np.random.default_rng(0), []
    for index, name in enumerate(data.CBSD10[:8]):
        y, x = _at_night(name, kernels.load(f"shake{index % 4 + 1}")[0], 1.5, 12, rng)
        result = scoring.restored_file(y)
        before, after = (
            aligned(v, x, 16) for v in (np.asarray(Image.open(io.BytesIO(y))), result.image)
        )
        gains.append(after - before)
        yield _line(name, before, after, result)
    yield _summary(gains, 3)


def response() -> Iterator[str]:
    """JPEGs that were blurred in linear light, and in their own values, with the kernel given."""
    rng, kernel = np.random.default_rng(0), kernels.load("shake2")[0]
    for true in ("srgb", "linear"):
        right, gains = 0, []
        for x in (data.picture(name, 224) for name in data.CBSD10):
            scene = _light(x) if true == "srgb" else x
            blurred = signal.fftconvolve(scene, kernel[..., None], "valid", (0, 1))
            y = _jpeg(_values(blurred if true == "srgb" else _light(blurred), rng))
            found, plain = (
                scoring.restored_file(y, kernel=kernel, response=r) for r in (None, "linear")
            )
            right += found.degradation.response == true
            after, before = (
                icrestore.evaluate(r.image / 255, x[9:-9, 9:-9]).psnr for r in (found, plain)
            )
            gains.append(after - before)
        yield f"{true}: chosen for {right} of 10, for {np.mean(gains):+.2f} dB over linear"


def roll() -> Iterator[str]:
    """The mean of rotated copies, over 3 degrees about a point near the middle, with 1% noise."""
    rng, gains = np.random.default_rng(0), []
    for name in data.CBSD10[::2]:
        small = Image.fromarray((255 * data.picture(name)).round().astype(np.uint8))
        x = np.asarray(
            small.resize((small.width * 4 // 3, small.height * 4 // 3), Image.Resampling.LANCZOS)
        )
        centre = np.multiply(x.shape[1::-1], rng.uniform(0.35, 0.65, 2)).tolist()
        turned = (
            Image.fromarray(x).rotate(a, Image.Resampling.BICUBIC, center=centre)
            for a in np.linspace(-1.5, 1.5, 41)
        )
        y = sum(np.asarray(copy, float) for copy in turned) / 41 + rng.normal(0, 2.55, x.shape)
        x, y = x[12:-12, 12:-12], y[12:-12, 12:-12].round().clip(0, 255).astype(np.uint8)
        result = icrestore.restore(y)
        before, after = (icrestore.evaluate(v, x).psnr for v in (y, result.image))
        gains.append(after - before)
        yield _line(name, before, after, result)
    yield _summary(gains, 2)


def blind_cost() -> Iterator[str]:
    """An 800x800 capture with no flags, against the same with the kernel that was found."""
    y, seconds = data.real("kohler") / "blurry" / "Blurry2_6.png", []
    settings: dict[str, Any] = {}
    for _ in range(2):
        started = time.perf_counter()
        settings = {"kernel": scoring.restored_file(y, **settings).kernel}
        seconds.append(time.perf_counter() - started)
    yield f"{seconds[0]:.0f} s with no flags, and {seconds[1]:.0f} s with the kernel given"
