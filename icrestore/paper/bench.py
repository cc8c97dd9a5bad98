"""Speed, side by side with what the paper runs and with what a user would otherwise run."""

import functools
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import deepinv
import numpy as np
import torch

import icrestore
from icrestore.errors import need
from icrestore.io import formats
from icrestore.io.picture import Picture
from icrestore.paper import file_speed, volumes
from icrestore.paper.timing import seconds
from icrestore.psf import kernels

KERNEL, NOISE = "shake2", icrestore.LaplaceGaussian(7.65, 7.65)
Restorer = Callable[[np.ndarray], np.ndarray]


def _tensor(image: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(image).permute(2, 0, 1)[None].contiguous()


def _ours(y: np.ndarray, method: str = "fast") -> np.ndarray:
    return icrestore.restore(
        y, kernel=KERNEL, noise=NOISE, boundary="circular", method=method, device="cpu"
    ).image


def _wiener(y: np.ndarray, balance: float) -> np.ndarray:
    wiener, kernel = need("skimage.restoration", "paper").wiener, kernels.load(KERNEL)[0]
    return np.dstack([wiener(y[..., c], kernel, balance, clip=False) for c in range(3)])


def _lucy(y: np.ndarray, iterations: int) -> np.ndarray:
    """Padded by wrapping, since scikit-image assumes black beyond the frame."""
    lucy, kernel = need("skimage.restoration", "paper").richardson_lucy, kernels.load(KERNEL)[0]
    padded = np.pad(y.clip(1e-3), ((32, 32), (32, 32), (0, 0)), "wrap")
    return np.dstack([lucy(padded[..., c], kernel, iterations) for c in range(3)])[32:-32, 32:-32]


def _deepinv_tv(y: np.ndarray, weight: float) -> np.ndarray:
    kernel = torch.from_numpy(kernels.load(KERNEL)[0]).float()[None, None]
    physics = deepinv.physics.BlurFFT((3, *y.shape[:2]), kernel)
    prior = deepinv.optim.PnP(deepinv.models.TVDenoiser(n_it_max=10))
    solver = deepinv.optim.PGD(
        deepinv.optim.L2(), prior, stepsize=1.8, sigma_denoiser=weight, max_iter=40
    )
    return solver(_tensor(y), physics)[0].permute(1, 2, 0).numpy()


def _tuned(
    restorer: Callable[..., np.ndarray], grid: list[float], photo: np.ndarray
) -> tuple[float, Restorer]:
    y = icrestore.corrupt(photo, kernel=KERNEL, noise=NOISE)
    best = max(grid, key=lambda value: icrestore.evaluate(restorer(y, value), photo).psnr)
    return best, lambda measured: restorer(measured, best)


def _start_up() -> Iterator[str]:
    def command(*arguments: str) -> float:
        call = [sys.executable, *arguments]
        return seconds(lambda: subprocess.run(call, check=True, capture_output=True))

    with tempfile.TemporaryDirectory() as folder:
        small = str(Path(folder, "small.png"))
        formats.write(Path(small), Picture(np.zeros((64, 64, 3), np.uint8), "YXS"))
        importing = command("-c", "import torch")
        for arguments in (["--help"], ["evaluate", small, small]):
            taken = command("-m", "icrestore", *arguments)
            share = f"{taken / importing:.2f} of importing torch ({importing:.2f} s)"
            yield f"{arguments[0]}: {taken:.2f} s, {share}"


@torch.no_grad()
def bench() -> Iterator[str]:
    """The others are tuned on a different part of the same photograph."""
    whole = need("skimage.data", "paper").astronaut().astype(np.float32) / 255
    photo, other = whole[:321, :481], whole[-160:, 150:342]
    y = icrestore.corrupt(photo, kernel=KERNEL, noise=NOISE)
    yield f"481x321 colour, {KERNEL}, {NOISE}, {torch.get_num_threads()} threads"
    restorers: dict[str, Restorer] = {"fast": _ours}
    restorers["dys-gs-tv"] = functools.partial(_ours, method="dys-gs-tv")
    for name, restorer, grid in (
        ("scikit-image Wiener, balance", _wiener, [0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64]),
        ("scikit-image Richardson-Lucy, iterations", _lucy, [2, 3, 4, 6, 8, 12, 20]),
        ("deepinv PnP-PGD with TV, weight", _deepinv_tv, [0.008, 0.012, 0.018, 0.027, 0.04]),
    ):
        value, tuned = _tuned(restorer, grid, other)  # type: ignore[arg-type]
        restorers[f"{name} {value}"] = tuned
    times = {}
    for name, run in restorers.items():
        psnr = icrestore.evaluate(run(y), photo).psnr
        times[name] = seconds(functools.partial(run, y), 7 if name == "fast" else 1)
        yield f"{name}: {psnr:.3f} dB in {times[name]:.2f} s"

    x = _tensor(y)[..., :320, :480]  # at 321x481 deepinv would split it into four larger pieces
    for ours, name, net, calls in (
        ("fast", "DRUNet", deepinv.models.DRUNet(pretrained=None), 8),
        ("dys-gs-tv", "GSDRUNet", deepinv.models.GSDRUNet(pretrained=None), 400),
    ):
        each = seconds(functools.partial(net.eval().requires_grad_(False), x.clone(), 0.05), 3)
        ratio = calls * each / times[ours]
        yield f"{ours}: {ratio:.0f} times as fast as {calls} calls of {name} at {each:.2f} s"
    yield from _start_up()


BENCHMARKS: dict[str, Callable[[], Iterator[str]]] = {
    "pictures": bench,
    "files": file_speed.files,
    "volume-speed": volumes.speed,
    "volume-memory": volumes.memory,
    "volume-quality": volumes.quality,
    "twin": volumes.twin,
    "beads": volumes.beads,
}
