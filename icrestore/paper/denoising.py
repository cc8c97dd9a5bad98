"""Measurements of denoising alone, with no flags unless stated. Each yields lines of text."""

import io
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

import icrestore
from icrestore.io import formats
from icrestore.paper import data
from icrestore.paper.scoring import restored_file

FILTER_WIDTHS = (0.4, 0.5, 0.6, 0.8, 1, 1.3, 1.6, 2, 2.5, 3, 4, 5, 6)  # pixels
Score = Callable[[np.ndarray, np.ndarray], float]


def _psnr(image: np.ndarray, truth: np.ndarray) -> float:
    return float(10 * np.log10(255**2 / np.square(image - truth.astype(np.float64)).mean()))


def _after_a_fit(image: np.ndarray, truth: np.ndarray) -> float:
    """The PSNR under the best gain and offset."""
    left = 1 - np.corrcoef(image.ravel(), truth.ravel())[0, 1] ** 2
    return float(10 * np.log10(255**2 / (left * truth.var())))


def _against_truths(pairs: Iterable[tuple[Path, Path]], score: Score = _psnr) -> Iterator[str]:
    """8-bit files, beside the Gaussian filter that is best for each."""
    rows = []
    for noisy, clean in pairs:
        y, x = (formats.read(path).pixels for path in (noisy, clean))
        result = restored_file(noisy)
        filtered = (ndimage.gaussian_filter(1.0 * y, w, axes=(0, 1)) for w in FILTER_WIDTHS)
        before, after, plain = (
            score(y, x),
            score(result.image, x),
            max(score(f, x) for f in filtered),
        )
        light = result.image.mean() / y.mean()
        rows.append((before, after, plain, bool(result.warnings), result.kernel.size > 1))
        yield (
            f"{noisy.stem}: {before:.2f} -> {after:.2f} dB, a Gaussian filter {plain:.2f}; light "
            f"x{light:.3f}, blur {result.kernel_name}, {len(result.warnings)} warning(s)"
        )
    befores, afters, plains, warned, blurred = np.array(rows).T
    gains = afters - befores
    yield f"mean: {befores.mean():.2f} -> {afters.mean():.2f} dB, a gain of {gains.mean():.2f}"
    yield f"least gain {gains.min():.2f} dB; {warned.sum():.0f} of {len(rows)} warned"
    yield f"{blurred.sum():.0f} given a blur; {(afters < plains).sum()} behind a Gaussian filter"
    yield f"the best Gaussian filter for each: {plains.mean():.2f} dB"


def _in_folders(name: str, noisy: str, clean: str) -> Iterator[tuple[Path, Path]]:
    folder = data.real(name)
    return ((path, folder / clean / path.name) for path in sorted((folder / noisy).glob("*.png")))


def sidd() -> Iterator[str]:
    yield from _against_truths(_in_folders("sidd", "noisy", "clean"))


def fmd() -> Iterator[str]:
    yield from _against_truths(_in_folders("fmd", "raw", "gt"))


def w2s() -> Iterator[str]:
    """Each file has a scale of its own, so a gain and an offset are fitted before scoring."""
    yield from _against_truths(_in_folders("w2s", "noisy", "clean"), _after_a_fit)


def polyu() -> Iterator[str]:
    shots = sorted(data.real("polyu").glob("*_real.JPG"))
    yield from _against_truths((p, p.with_name(p.name.replace("_real", "_mean"))) for p in shots)


def classic5() -> Iterator[str]:
    """Grey JPEG files, from libjpeg."""
    pictures = [Image.open(p).convert("L") for p in sorted(data.folder("classic5").glob("*.png"))]
    for quality in (10, 30):
        scores = []
        for picture in pictures:
            picture.save(file := io.BytesIO(), "jpeg", quality=quality)
            both = np.asarray(Image.open(file)), restored_file(file.getvalue()).image
            scores.append([_psnr(image, np.asarray(picture)) for image in both])
        yield "quality {}: {:.2f} -> {:.2f} dB".format(quality, *np.mean(scores, 0))


def cbsd68() -> Iterator[str]:
    """Unclipped Gaussian noise of 25/255, given and not."""
    noise, scores = icrestore.Gaussian(25), []
    for seed, path in enumerate(sorted(data.folder("CBSD68").glob("*.png"))):
        x = formats.read(path).pixels
        y = icrestore.corrupt(x.astype(np.float32) / 255, noise=noise, seed=seed)
        results = (icrestore.restore(y, kernel="none", noise=told) for told in (noise, None))
        scores.append([_psnr(255 * result.image.clip(0, 1), x) for result in results])
    yield "given: {:.2f} dB; read from the picture: {:.2f}".format(*np.mean(scores, 0))


def light() -> Iterator[str]:
    """The share of the light that is kept, from photons that are counted or give pulses."""
    rng = np.random.default_rng(0)
    scenes = [data.picture(name, 256).mean(2) ** 2.2 for name in data.CBSD10[:6]]
    for photons in (0.05, 0.2, 1, 5, 50):
        kept = []
        for scene in scenes:
            counts = rng.poisson(scene * photons / scene.mean())
            pulses = rng.gamma(3 * counts, 1 / 3) + rng.normal(0, 0.08, scene.shape)
            for y in (counts.astype(np.float32), pulses.astype(np.float32)):
                kept.append(icrestore.restore(y, kernel="none").image.mean() / y.mean())
        yield f"{photons:g} photons a pixel: {min(kept):.3f} to {max(kept):.3f}"
