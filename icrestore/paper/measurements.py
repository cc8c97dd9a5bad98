"""The figures in docs/results.md that are not the paper's tables. Each yields lines of text."""

import csv
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import ndimage

import icrestore
from icrestore import Gaussian, LaplaceGaussian, PoissonGaussian
from icrestore.engine.solvers.methods import METHODS
from icrestore.io import formats
from icrestore.paper import cameras, data, denoising, fixed_points, photometry, raw, safety
from icrestore.psf import kernels, shapes

USUAL = LaplaceGaussian(7.65, 7.65)


def _psnr(y: np.ndarray, x: np.ndarray, **settings: Any) -> float:
    return icrestore.evaluate(icrestore.restore(y, **settings).image, x).psnr


def borders() -> Iterator[str]:
    """A 256x256 frame cut from a larger blurred scene, against that frame blurred circularly."""
    case: dict[str, Any] = {"kernel": "levin4", "noise": LaplaceGaussian(2.55, 2.55)}
    for method in ("fast", *METHODS):
        costs, parts = [], (np.s_[13:-13, 13:-13], ())
        for seed, name in enumerate(data.CBSD10):
            x = data.picture(name, 256)
            cut = icrestore.corrupt(data.picture(name, 320), seed=seed, **case)[32:-32, 32:-32]
            inputs = ("circular", icrestore.corrupt(x, seed=seed, **case)), ("open", cut)
            results = (icrestore.restore(y, boundary=k, method=method, **case) for k, y in inputs)
            a, b = ([icrestore.evaluate(r.image[w], x[w]).psnr for w in parts] for r in results)
            costs.append(np.subtract(a, b))
        inside, overall = np.mean(costs, 0)
        yield f"{method}: open borders cost {inside:.2f} dB inside and {overall:.2f} dB overall"


def clipping() -> Iterator[str]:
    case: dict[str, Any] = {"kernel": "levin1", "noise": PoissonGaussian(7.65, 20)}
    for method, names in (("fast", data.CBSD10), *((m, data.SET3C) for m in ("fast", *METHODS))):
        costs = []
        for x in (data.picture(name, 256) for name in names):
            inputs = (icrestore.corrupt(x, dtype=dtype, **case) for dtype in (np.float32, np.uint8))
            floats, bytes_ = (
                _psnr(y, x, boundary="circular", method=method, **case) for y in inputs
            )
            costs.append(floats - bytes_)
        yield f"{method}, {names[0].partition('/')[0]}: 8 bits cost {np.mean(costs):.2f} dB"


def noise() -> Iterator[str]:
    models: list = [Gaussian(5), Gaussian(25)]
    models += [LaplaceGaussian(2.55, 7.65), USUAL, LaplaceGaussian(7.65, 2.55)]
    models += [PoissonGaussian(2.55, 20), PoissonGaussian(7.65, 40), PoissonGaussian(12.75, 200)]
    right, losses = [], []
    for index, (model, kernel, dtype) in enumerate(
        itertools.product(models, ("none", "levin2"), (np.float32, np.uint8))
    ):
        x = data.picture(data.CBSD10[index * 3 % 10], 256)
        y = icrestore.corrupt(x, kernel=kernel, noise=model, seed=index, dtype=dtype)
        result = icrestore.restore(y, kernel=kernel, boundary="circular")
        right.append(result.noise.name == model.name)
        told = _psnr(y, x, kernel=kernel, boundary="circular", noise=model)
        losses.append(told - icrestore.evaluate(result.image, x).psnr)
    yield f"family right in {sum(right)} of {len(right)}"
    yield f"loss {np.mean(losses):.3f} dB on average, and {max(losses):.2f} at worst"


def harm() -> Iterator[str]:
    """Sharp pictures, as they are and with everything outside a central disk defocused."""
    for soft in (False, True):
        losses = []
        for index, name in enumerate(data.CBSD10):
            x = data.picture(name, 320)
            if soft:
                disk = 1.0 * (np.hypot(*np.mgrid[-160:160, -160:160]) < 80)
                subject = ndimage.gaussian_filter(disk, 4)[..., None]
                defocused = ndimage.convolve(x, shapes.disk(5)[..., None])
                x = (subject * x + (1 - subject) * defocused).astype(np.float32)
            model = (PoissonGaussian(2.55, 200), Gaussian(15))[index % 2]
            y = icrestore.corrupt(x, noise=model, seed=index)
            result = icrestore.restore(y)
            blurred = result.kernel_name != "none"
            psnr = icrestore.evaluate(result.image, x).psnr
            losses.append(_psnr(y, x, kernel="none") - psnr if blurred else 0.0)
        label, found = "soft background" if soft else "sharp", np.count_nonzero(losses)
        yield f"{label}: blur found in {found} of 10; worst loss {max(losses):.2f} dB"


def aligned_psnr(image: np.ndarray, sharp: np.ndarray) -> float:
    """The best PSNR over shifts, to a quarter of a pixel, with 15 pixels of border dropped."""

    def score(shift: tuple[float, ...], order: int) -> float:
        moved = ndimage.shift(image / 255, shift, order=order, mode="nearest").clip(0, 1)
        return -10 * np.log10(((moved - sharp / 255)[15:-15, 15:-15] ** 2).mean())

    a, b = (np.fft.rfft2(np.gradient(v / 255)) for v in (sharp, image))
    match = np.fft.irfft2((a * b.conj()).sum(0), image.shape)
    peak = np.unravel_index(match.argmax(), match.shape)
    best = tuple((i + n // 2) % n - n // 2 for i, n in zip(peak, match.shape, strict=True))
    for step in (0.5, 0.25):
        around = itertools.product(*((v - step, v, v + step) for v in best))
        best = max(around, key=lambda shift: score(shift, 3))
    return score(best, 3)


def levin() -> Iterator[str]:
    folder, known, blind = data.real("levin09"), [], []
    for row in csv.DictReader((folder / "alignment.csv").read_text().splitlines()):
        y, x = (formats.read(folder / row[key]).pixels for key in ("blurred", "sharp"))
        turns = 2 * int(row["rotate_kernel_180"])
        kernel = np.rot90(kernels.load(folder / row["kernel"])[0], turns)
        known.append(aligned_psnr(icrestore.restore(y, kernel=kernel).image, x))
        blind.append(aligned_psnr(icrestore.restore(y).image, x))
    yield f"measured kernels: {np.mean(known):.2f} dB"
    yield f"no flags: {np.mean(blind):.2f} dB, at worst {min(blind):.2f}"


def size() -> Iterator[str]:
    """Run this alone: peak memory is the whole process's."""
    import resource  # noqa: PLC0415  Unix only

    case: dict[str, Any] = {"kernel": "shake2", "noise": USUAL}
    tile = icrestore.corrupt(data.picture(data.CBSD10[1]), dtype=np.uint8, **case)
    for h, w in ((1265, 1897), (4000, 6000)):
        y = np.pad(tile, ((0, h - tile.shape[0]), (0, w - tile.shape[1]), (0, 0)), "wrap")
        seconds = icrestore.restore(y, **case).seconds
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        yield f"{h * w / 1e6:.1f} megapixels: {seconds:.0f} s, peak memory {peak:.2f} GB"


MEASUREMENTS: dict[str, Callable[[], Iterator[str]]] = {
    f.__name__: f
    for f in (
        *(size, fixed_points.prior, fixed_points.methods, fixed_points.convergence),
        *(fixed_points.certified, borders, clipping, noise, harm, levin),
        *(denoising.sidd, denoising.polyu, denoising.fmd, denoising.w2s),
        *(denoising.classic5, denoising.cbsd68, denoising.light),
        *(safety.clean, safety.noisy, safety.blurred, safety.impulses, safety.enlarging),
        *(photometry.stars, photometry.real_sky, photometry.hubble),
        *(cameras.lai, cameras.kohler, cameras.night, cameras.response),
        *(cameras.streaks, cameras.roll, cameras.blind_cost, raw.raw),
    )
}
