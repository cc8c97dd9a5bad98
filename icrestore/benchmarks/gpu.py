"""What `make gpu` runs: every route and every network's training, on a card and on the CPU.

It draws its own pictures, so it needs neither a network connection nor any data.
"""

import copy
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from scipy import ndimage

import icrestore
from icrestore.engine.precision import full_float32
from icrestore.engine.solvers.methods import METHODS
from icrestore.errors import IcrestoreError
from icrestore.networks import checkpoints, devices
from icrestore.options import RICHARDSON_LUCY
from icrestore.training import loop
from icrestore.training.pictures import Patches, centres
from icrestore.training.recipes import RECIPES, Batched
from icrestore.training.synthetic import dead_leaves

T = TypeVar("T")
LEAST_AGREEMENT = 45.0  # dB, the PSNR of one device's result against the other's
# A blind search magnifies rounding into a slightly different kernel, so it is held to its score.
MOST_LOST = 0.5  # dB
LEAST_COSINE = 0.98  # between the two devices' gradients


class Row(NamedTuple):
    name: str
    passed: bool
    figure: str
    seconds: tuple[float, float] | None = None  # on the CPU, and on the card


def _timed(work: Callable[[], T]) -> tuple[T, float]:
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def _pictures(count: int) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    return [dead_leaves(rng, rng.integers(0, 256, (8, 8, 3), np.uint8)) for _ in range(count)]


def _psnr(image: np.ndarray, truth: np.ndarray) -> float:
    return float(
        10
        * np.log10(
            float(np.ptp(truth)) ** 2 / (np.square(image - truth, dtype=float).mean() + 1e-20)
        )
    )


def _routes() -> Iterator[tuple[str, np.ndarray, dict[str, Any], np.ndarray | None]]:
    """A name, a picture, its settings, and its truth if the search is blind."""
    rng, tiles = np.random.default_rng(0), np.array(_pictures(4), np.float32) / 255
    x = tiles.reshape(2, 2, 192, 192, 3).swapaxes(1, 2).reshape(384, 384, 3)
    noise = icrestore.PoissonGaussian(5, 200)
    shaken: dict[str, Any] = {"kernel": "shake1", "noise": noise}
    y = icrestore.corrupt(x, **shaken)
    for method in ("fast", *METHODS, RICHARDSON_LUCY):
        yield f"{method}, 384x384", y, shaken | {"method": method}, None
    certified = {"method": "dys-gs-tv", "certified": True, "iterations": 20}
    yield "certified, 96x96", y[:96, :96], shaken | certified, None
    yield "under a tone curve", y, shaken | {"response": "srgb"}, None
    yield "a blur that varies", y, shaken | {"kernel": "roll:2"}, None
    yield "enlarging by 2", y[::2, ::2], shaken | {"scale": 2}, None
    noisy = icrestore.corrupt(x, noise=noise)
    yield "denoising, no flags", noisy, {}, None
    yield "denoising, 2048x3072", np.tile(noisy, (6, 8, 1))[:2048], {"kernel": "none"}, None
    yield (
        "blind deblurring",
        icrestore.corrupt(x, kernel="disk:3", noise=icrestore.Gaussian(2)),
        {},
        x,
    )
    psf = ndimage.gaussian_filter(np.pad(np.ones((1, 1, 1)), 6), (2, 1.3, 1.3))
    beads = ndimage.gaussian_filter(2e4 * (rng.random((32, 128, 128)) < 1e-3), (2, 1.3, 1.3))
    stack = rng.poisson(beads + 20).astype(np.float32)
    for method in ("fast", RICHARDSON_LUCY):
        yield f"{method}, 32x128x128", stack, {"kernel": psf, "axes": "ZYX", "method": method}, None
    points = (rng.random((256, 256)) < 1e-3) * 10 ** rng.uniform(3.5, 5.5, (256, 256))
    stars = rng.poisson(ndimage.gaussian_filter(points, 1.7) + 200).astype(np.float32)
    yield "a star field, 256x256", stars, {}, None


def _restoring(card: str, name: str, y: np.ndarray, settings: dict[str, Any], truth: Any) -> Row:
    """Each device is timed on its second run, once its networks are loaded."""
    results, seconds = [], []
    for device in ("cpu", card):
        work = partial(icrestore.restore, y, device=device, **settings)
        result, first = _timed(work)
        results.append(result.image)
        seconds.append(first if device == "cpu" and first > 3 else _timed(work)[1])
    if truth is not None:
        lost = _psnr(results[0], truth) - _psnr(results[1], truth)
        return Row(name, lost < MOST_LOST, f"scores {-lost:+.2f} dB", (seconds[0], seconds[1]))
    agreement = _psnr(results[1], results[0])
    figure = f"agrees to {agreement:.0f} dB"
    return Row(name, agreement > LEAST_AGREEMENT, figure, (seconds[0], seconds[1]))


def _gradient(card: str, name: str) -> Row:
    """Of the loss on one batch, from the bundled weights."""
    recipe, path, photos = RECIPES[name], checkpoints.bundled_path(name), _pictures(2)
    net = checkpoints.install(recipe.build(), checkpoints.read(path), path, devices.CPU)
    net, gradients, seconds = net.train().requires_grad_(), [], []
    loss = recipe.loss
    batch: Any = (
        loss.draw(Patches(photos, np.random.default_rng(0)), devices.CPU)
        if isinstance(loss, Batched)
        else ()
    )
    for device in ("cpu", card):
        here, patches = copy.deepcopy(net).to(device), Patches(photos, np.random.default_rng(0))
        torch.manual_seed(0)
        started = time.perf_counter()
        with full_float32():
            if isinstance(loss, Batched):
                loss.error(here, type(batch)(*(t.to(device) for t in batch))).backward()
            else:
                loss(here, patches, 1).backward()
        parts = (p.grad.flatten().cpu() for p in here.parameters() if p.grad is not None)
        gradients.append(torch.cat([*parts]).double())
        seconds.append(time.perf_counter() - started)
    cosine = float(torch.cosine_similarity(gradients[0], gradients[1], 0))
    return Row(f"a gradient of {name}", cosine > LEAST_COSINE, f"cosine {cosine:.4f}")


def _training(card: str) -> Row:
    """From random weights, so that ten seconds must show a gain."""
    recipe, photos, said = RECIPES["denoiser"], _pictures(8), list[str]()
    net, held_out = recipe.build().to(card), centres(photos[:2]).to(card)
    patches = Patches(photos[2:], np.random.default_rng(0))
    with tempfile.TemporaryDirectory() as folder:
        before = recipe.validate(net.requires_grad_(False), held_out)["white"]
        target = Path(folder, "denoiser.safetensors")
        loop.train(recipe, net, patches, held_out, target, loop.Schedule(1 / 6), said.append)
    gain = recipe.validate(net.requires_grad_(False), held_out)["white"] - before
    return Row("training denoiser", gain > 2, f"{said[-1].partition(';')[0]}, {gain:+.1f} dB")


def checks(card: str) -> Iterator[tuple[str, Callable[[], Row]]]:
    for route in _routes():
        yield route[0], partial(_restoring, card, *route)
    for name in RECIPES:
        yield f"a gradient of {name}", partial(_gradient, card, name)
    yield "training denoiser", partial(_training, card)


def main(wanted: list[str]) -> int:
    """Runs the checks whose names hold any of those words, or all of them."""
    try:
        card = devices.pick("cuda")[0]
    except IcrestoreError as error:
        sys.exit(f"error: {error}".removesuffix(": use --device cpu"))
    threads, failures = torch.get_num_threads(), 0
    print(f"{torch.cuda.get_device_name(card)}, torch {torch.__version__}, {threads} CPU threads")
    for name, check in checks(str(card)):
        if wanted and not any(word in name for word in wanted):
            continue
        try:
            row = check()
        except Exception as error:  # one failure must not hide the rest
            row = Row(name, False, f"{type(error).__name__}: {error}")
        times = (
            "; {:.2f} s on the CPU, {:.2f} s on the card".format(*row.seconds)
            if row.seconds
            else ""
        )
        print(f"{'ok    ' if row.passed else 'FAILED'} {name}: {row.figure}{times}", flush=True)
        failures += not row.passed
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
