"""Speed on files as users bring them, against DPIR's network calls on as many pixels."""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import deepinv
import numpy as np
import torch
from PIL import Image
from scipy.ndimage import gaussian_filter

import icrestore
from icrestore.errors import need
from icrestore.paper import timing

KERNEL, NOISE = "shake2", icrestore.PoissonGaussian(2.55, 200)
CALLS, TIMED = 8, (320, 480)  # DPIR's; at 321x481 deepinv would split it into four larger pieces
LARGE, RIM = (2000, 3000), 32


def _shaken(path: Path) -> None:
    """Cut from a larger blurred scene, so that its borders are real."""
    scene = need("skimage.data", "paper").astronaut()
    scene = np.pad(scene, ((RIM, RIM), (RIM, RIM), (0, 0)), "reflect")
    y = icrestore.corrupt(scene, kernel=KERNEL, noise=NOISE, dtype=np.uint8)
    Image.fromarray(y[RIM : RIM + 321, RIM : RIM + 481]).save(path)


def _photographed(path: Path) -> None:
    """With a fine grain, and coarser blotches of colour."""
    scene, rng = need("skimage.data", "paper").coffee(), np.random.default_rng(0)
    y = np.pad(
        scene, [(0, n - m) for n, m in zip((*LARGE, 3), scene.shape, strict=True)], "reflect"
    )
    for level, width, channels in ((12, 0.6, 1), (15, 1.5, 3)):
        y = y + gaussian_filter(rng.normal(0, level, (*LARGE, channels)), (width, width, 0))
    Image.fromarray(np.rint(y.clip(0, 255)).astype(np.uint8)).save(path, quality=92)


@torch.no_grad()
def files() -> Iterator[str]:
    net = deepinv.models.DRUNet(pretrained=None).eval()
    drunet = functools.partial(net, torch.rand(1, 3, *TIMED), 0.05)

    def compared(works: dict[str, timing.Work], pixels: int, rounds: int) -> Iterator[str]:
        times = timing.in_turn(works | {"DRUNet": drunet}, rounds)
        dpir = CALLS * times.pop("DRUNet") * pixels / np.prod(TIMED)
        for name, taken in times.items():
            yield f"  {name}: {taken:.2f} s, {dpir / taken:.0f} times as fast as {dpir:.0f} s"

    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "shaken.png"), Path(folder, "noisy.jpg")
        _shaken(small)
        _photographed(large)
        given = functools.partial(icrestore.restore_file, small, kernel=KERNEL, response="linear")
        told = functools.partial(given, noise=NOISE)
        yield f"481x321, 8 bits, {KERNEL}, open borders, {NOISE}; read, solved, checked and written"
        told()
        works: dict[str, timing.Work] = {"noise given": told, "noise estimated": given}
        works["noise given, on torch alone"] = timing.on_torch_alone()(told)  # type: ignore[operator]
        yield from compared(works, 481 * 321, 5)
        rate, peak = timing.operations(told) / timing.seconds(told), timing.convolution_peak()
        yield f"  {rate / 1e9:.0f} GFLOP/s, {rate / peak:.0%} of the peak of {peak / 1e9:.0f}"

        def command(**environment: str) -> None:
            call = [sys.executable, "-m", "icrestore", "restore", str(large)]
            subprocess.run(call, check=True, capture_output=True, env=os.environ | environment)

        yield "a noisy 6-megapixel JPEG with no flags"
        alone = functools.partial(command, ICRESTORE_COMPILE="0")
        works = {"the whole command": command, "on torch alone": alone}
        yield from compared(works, LARGE[0] * LARGE[1], 3)
