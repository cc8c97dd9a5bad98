"""3-D deconvolution beside Richardson-Lucy: its quality, its speed, and its memory."""

import functools
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import tifffile
import torch
from scipy import fft, ndimage, signal

import icrestore
from icrestore.io import formats
from icrestore.paper import data
from icrestore.paper.content import stacks
from icrestore.psf import diffraction
from icrestore.psf.instrument import Microscope

SCOPE, PSF_SHAPE = Microscope("widefield", 1.4, 520, 1.515, 1.515), (25, 49, 49)
PHOTONS, READ_NOISE, OFFSET = (30, 300, 3000), 2.0, 100  # the first in the brightest voxel
MOST_ITERATIONS = 1500
TIGHT_BOX, WIDE_BOX = (5, 7, 7), (20, 20, 20)  # voxels on each side of a bead


@functools.cache
def psf() -> np.ndarray:
    whole = diffraction.psf(SCOPE, stacks.VOXEL, PSF_SHAPE[0])
    sides = zip(whole.shape, PSF_SHAPE, strict=True)
    core = whole[tuple(slice(n // 2 - side // 2, n // 2 + side // 2 + 1) for n, side in sides)]
    return (core / core.sum()).astype(np.float32)


def simulated(
    kind: str, photons: float, shape: tuple[int, ...], seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The truth and its stack, in electrons. The specimen goes on beyond every face."""
    rng, kernel = np.random.default_rng(seed), psf()
    x = stacks.specimen(kind, tuple(np.add(shape, kernel.shape) - 1), rng)
    light = signal.fftconvolve(x, kernel, "valid").clip(0)
    x, gain = x[tuple(slice(n // 2, -(n // 2)) for n in kernel.shape)], photons / light.max()
    y = rng.poisson(gain * light) + rng.normal(0, READ_NOISE, shape)
    return gain * x, y.astype(np.float32)


def lucy(y: np.ndarray, psf: np.ndarray, heavy_ball: bool = False) -> Iterator[np.ndarray]:
    """Richardson-Lucy on SciPy's FFT, with Bertero and Boccacci's open borders; or with Wang and
    Miller's scaled heavy ball, which is the method of deconwolf."""
    shape = [fft.next_fast_len(n + side - 1, True) for n, side in zip(y.shape, psf.shape)]  # noqa: B905
    frame, workers = tuple(map(slice, y.shape)), torch.get_num_threads()
    centred = np.pad(psf, [(0, n) for n in np.subtract(shape, psf.shape)]).astype(np.float32)
    h = fft.rfftn(np.roll(centred, [-(n // 2) for n in psf.shape], (0, 1, 2)))

    def filtered(values: np.ndarray, by: np.ndarray) -> np.ndarray:
        return fft.irfftn(fft.rfftn(values, shape, workers=workers) * by, shape, workers=workers)

    y, back = y.clip(0), h.conj()
    seen = filtered(np.ones_like(y), back)
    weight = np.where(seen > 0.01, 1 / seen.clip(0.01), 0)
    x = last = np.full(shape, y.mean(), np.float32)
    for k in itertools.count():
        ahead = (x + max(k - 1, 0) / (k + 2) * (x - last)).clip(1e-6) if heavy_ball else x
        last, x = (
            x,
            ahead * weight * filtered(y / filtered(ahead, h)[frame].clip(1e-6), back).clip(0),
        )
        yield x[frame]


def _psnr(image: np.ndarray, truth: np.ndarray) -> float:
    return float(10 * np.log10(truth.max() ** 2 / np.mean((image - truth) ** 2)))


def _at_its_best(iterates: Iterator[np.ndarray], truth: np.ndarray) -> float:
    best, when = -np.inf, 0
    for count, image in enumerate(itertools.islice(iterates, MOST_ITERATIONS)):
        best, when = max((best, when), (_psnr(image, truth), count))
        if count > 1.1 * when + 5:
            break
    return best


def quality() -> Iterator[str]:
    """icrestore is given the PSF alone. The others stop where the truth says they are best."""
    gains = []
    for photons in PHOTONS:
        rows = []
        for seed, kind in enumerate(stacks.KINDS):
            x, y = simulated(kind, photons, (32, 96, 96), seed)
            ours = icrestore.restore(y, kernel=psf()).image
            others = [_at_its_best(lucy(y, psf(), heavy), x) for heavy in (False, True)]
            rows.append((_psnr(y, x), *others, _psnr(ours, x), ours.sum() / x.sum()))
        each = [row[3] - max(row[1:3]) for row in rows]
        gains.append(np.mean(each))
        yield (
            "{} photons: input {:.2f}, Richardson-Lucy {:.2f}, heavy ball {:.2f}, fast {:.2f} dB; "
            "flux {:.3f}".format(photons, *np.mean(rows, 0))
            + f"; over the better {gains[-1]:+.2f} dB, and at least {min(each):+.2f}"
        )
    yield f"on average {np.mean(gains):+.2f} dB"


def _tiled(shape: tuple[int, ...]) -> np.ndarray:
    """As a camera saves it."""
    y = simulated("all three", 300, (shape[0], 192, 192), 0)[1] + OFFSET
    return np.pad(y, [(0, n) for n in np.subtract(shape, y.shape)], "symmetric").astype(np.uint16)


def speed() -> Iterator[str]:
    y, started = _tiled((48, 384, 384)), time.perf_counter()
    icrestore.restore(y, kernel=psf(), device="cpu")
    ours, iterates = time.perf_counter() - started, lucy(y.astype(np.float32), psf())
    next(iterates)
    started = time.perf_counter()
    list(map(len, itertools.islice(iterates, 20)))
    theirs = 5 * (time.perf_counter() - started)
    yield (
        f"48x384x384, noise estimated: {ours:.1f} s, which is {ours / theirs:.2f} of the "
        f"{theirs:.1f} s for 100 Richardson-Lucy iterations (timed over 20)"
    )


def memory() -> Iterator[str]:
    """The whole command, in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        stack, kernel = Path(folder, "stack.tif"), Path(folder, "psf.tif")
        tifffile.imwrite(kernel, psf(), metadata={"axes": "ZYX"})
        for shape in ((64, 512, 512), (64, 1024, 1024)):
            tifffile.imwrite(stack, _tiled(shape), metadata={"axes": "ZYX"})
            call = ["restore", str(stack), "--kernel", str(kernel), "--quiet", "--device", "cpu"]
            started = time.perf_counter()
            process = subprocess.Popen([sys.executable, "-m", "icrestore", *call])
            _, status, usage = os.wait4(process.pid, 0)
            seconds, process.returncode = time.perf_counter() - started, status
            each = f"{1e6 * seconds / np.prod(shape):.1f} s a million voxels"
            peak = f"peak memory {usage.ru_maxrss / 1e6:.2f} GB" + ", but it failed" * bool(status)
            yield f"{'x'.join(map(str, shape))}: {seconds:.0f} s, {each}, {peak}"


def _likeness(image: np.ndarray, twin: np.ndarray) -> float:
    """The correlation, once the two are registered to a quarter of a voxel."""
    cross = fft.fftshift(fft.irfftn(fft.rfftn(twin) * fft.rfftn(image).conj(), image.shape))
    whole = np.array(np.unravel_index(cross.argmax(), cross.shape))
    steps = np.indices((9, 9, 9)).reshape(3, -1) / 4 - 1 + whole[:, None]
    shift = steps[:, ndimage.map_coordinates(cross, steps).argmax()] - np.array(cross.shape) // 2
    moved = ndimage.shift(image, shift, order=1, mode="nearest")
    return float(np.corrcoef(moved.ravel(), twin.ravel())[0, 1])


def twin() -> Iterator[str]:
    """One nucleus under both microscopes. Its file states the optics."""
    path = data.real("volumes") / "widefield-confocal" / "xyzc_16bit__dna_conf_wf.tif"
    confocal, y = formats.read(path).pixels.astype(np.float32).swapaxes(0, 1)
    optics = {"na": 1.2, "wavelength": 455, "immersion": "water", "voxel": (0.499, 0.512, 0.512)}
    ours = icrestore.restore(y, kernel="widefield", **optics)  # type: ignore[arg-type]
    iterates = zip(range(1, 301), lucy(y - ours.offset, ours.kernel), strict=False)
    theirs = (f"{_likeness(x, confocal):.3f} after {n}" for n, x in iterates if n in (30, 100, 300))
    yield (
        f"correlation with the confocal stack: input {_likeness(y, confocal):.3f}, fast "
        f"{_likeness(ours.image, confocal):.3f}, Richardson-Lucy {', '.join(theirs)}"
    )


def _widths(light: np.ndarray, near: tuple[np.intp, ...]) -> str:
    """The FWHM on each axis, in voxels, of the bead's projection."""
    box = light[tuple(slice(max(i - 10, 0), i + 11) for i in near)]
    profiles = (box.max(tuple({0, 1, 2} - {axis})) for axis in range(3))
    fine = (np.interp(np.arange(0, len(p) - 1, 0.05), range(len(p)), p) for p in profiles)
    return " x ".join(f"{0.05 * (p > p.max() / 2).sum():.1f}" for p in fine)


def _over_its_ground(image: np.ndarray, centre: Iterable[np.intp], radii: tuple[int, ...]) -> float:
    """The light in a box around the centre, less each plane's mean on the box's rim."""
    box = tuple(slice(max(i - r, 0), i + r + 1) for i, r in zip(centre, radii, strict=True))
    inside = image[box].astype(float)
    rim = np.hstack([inside[:, 0], inside[:, -1], inside[:, :, 0], inside[:, :, -1]])
    return float((inside - rim.mean(1)[:, None, None]).sum())


def _beads_in(y: np.ndarray) -> np.ndarray:
    smooth = ndimage.gaussian_filter(y, 1.5) - np.median(y)
    return np.argwhere(
        (smooth == ndimage.maximum_filter(smooth, 15)) & (smooth > smooth.max() / 10)
    )


def _fitted_fluxes(y: np.ndarray, kernel: np.ndarray, places: np.ndarray) -> np.ndarray:
    """PSF photometry under photon noise. Each bead may be a little displaced or wider, and each
    plane has a background of its own."""
    odd, terms = np.pad(kernel, [(0, 1 - n % 2) for n in kernel.shape]), []
    for place in places:
        image = signal.fftconvolve(signal.unit_impulse(y.shape, tuple(place)), odd, "same")
        slopes = np.gradient(image)
        terms += [image, *slopes, *(np.gradient(s, axis=i) for i, s in enumerate(slopes))]
    weight = 1 / ndimage.gaussian_filter(y, 1).clip(1)
    *columns, values = (
        (weight**0.5 * (t - np.average(t, (1, 2), weight, keepdims=True))).ravel()
        for t in (*terms, y)
    )
    return np.linalg.lstsq(np.transpose(columns), values)[0][:: len(terms) // len(places)]


def beads() -> Iterator[str]:
    """Each file is restored under the PSF that its own beads give."""
    paths = (
        data.real("microscope") / "Bead_Image1_crop.tif",
        data.real("volumes") / "beads/pycudadecon_psf.tif",
    )
    for path, prefix in zip(paths, ("beads:", ""), strict=True):
        y = formats.read(path).pixels.astype(np.float32)
        result, places = icrestore.restore(y, kernel=f"{prefix}{path}"), _beads_in(y)
        x, kernel = result.image, np.pad(result.kernel, max(WIDE_BOX))
        near = tuple(max(places, key=lambda place: y[*place]))
        widths = f"FWHM {_widths(y - np.median(y), near)} to {_widths(x - np.median(x), near)}"
        fitted = _fitted_fluxes(y, result.kernel, places)
        kept = [_over_its_ground(x, place, TIGHT_BOX) for place in places] / fitted
        after, before = ([_over_its_ground(v, at, WIDE_BOX) for at in places] for v in (x, y))
        enclosed = _over_its_ground(kernel, np.array(kernel.shape) // 2, WIDE_BOX)
        yield (
            f"{path.name}: {widths}; flux {x.sum(dtype=float) / y.sum(dtype=float):.3f} in all; "
            f"each bead's {kept.round(3)} against PSF photometry of the input, and "
            f"{(enclosed * np.divide(after, before)).round(3)} in a wide box, allowing for the "
            "PSF's light outside it"
        )
