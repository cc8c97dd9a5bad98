"""Wrote the files here. It uses the internals of the commits in README.md, and runs only there."""

import contextlib
import io
import json
import lzma
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import skimage.data
import torch
from PIL import Image

import icrestore
from icrestore.cli.app import run
from icrestore.paper import data, runs
from icrestore.training import loop, pictures
from icrestore.training.recipes import RECIPES
from icrestore.training.soap import Soap

PHOTO = skimage.data.astronaut()
CLEAN = PHOTO[96:120, 200:232]
CORRUPT = {
    "png": "--kernel motion:5,30 --noise pg --sigma-g 3 --sigma-p 200",
    "tif": "--kernel gaussian:0.7 --scale 2 --noise lg --sigma-g 2.55 --sigma-l 4",
    "jpg": "--kernel disk:1.5 --noise gaussian --sigma-g 5",
    "fits": "--kernel motion:3,100 --gain 2 --read-noise 3 --offset 10",
    "npy": "--kernel motion:4,60 --noise lg --sigma-g 4 --sigma-l 3",
}
RESTORE = {
    "png": "",
    "tif": "--method dys-gs-tv --denoiser gs,tv --iterations 2 --rho1 1.5 --certificate",
    "jpg": "--no-record --kernel disk:2 --noise gaussian --sigma-g 6 --correlation 0.1,0.2",
    "fits": "--gain 2.5 --offset 9 --boundary open",
    "npy": "--strength 1.5 --sigma-l 5 --channel-noise 1,1.2,1",
}


def icrestore_json(words):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert run(words.split()) == 0
    return json.loads(out.getvalue() or "{}")


def records():
    Image.fromarray(CLEAN).save("clean.png")
    expected = {}
    for end, flags in CORRUPT.items():
        source, result = f"corrupted.{end}", f"restored.{end}"
        icrestore_json(f"corrupt clean.png -o {source} --seed 1 {flags}")
        with tempfile.TemporaryDirectory() as spare:
            plain = f"restore {source} -o {spare}/a.tif --save-kernel {spare}/k.npy --json"
            settings, kernel = icrestore_json(plain), np.load(f"{spare}/k.npy").tolist()
        for key in ("input", "output", "method", "iterations", "seconds"):
            del settings[key]
        words = f"restore {source} -o {result} {RESTORE[end]}".strip()
        icrestore_json(words)
        report = icrestore_json(f"{words} --resume --reference clean.png --json")
        expected[end] = {"settings": settings, "kernel": kernel, "command": words, "report": report}
    Path("expected.json").write_text(json.dumps(expected) + "\n")


def channel_records():
    Image.fromarray(CLEAN).save("clean.png")
    kernels = "--kernel disk:1 --kernel disk:2 --kernel motion:5,30"
    for end in ("png", "tif"):
        icrestore_json(
            f"corrupt clean.png -o corrupted.{end} {kernels} --noise gaussian --sigma-g 3"
        )


def camera_records():
    Image.fromarray(CLEAN).save("clean.png")
    for end in ("png", "tif"):
        blur = "--kernel roll:8 --response srgb"
        icrestore_json(f"corrupt clean.png -o corrupted.{end} {blur} --noise gaussian --sigma-g 3")


def paper():
    noise, settings = icrestore.LaplaceGaussian(7.65, 7.65), (("iterations", 3), ("method", "pgd"))
    one, store = runs.Run("astronaut", "disk:2", noise, 1, settings, None, True), runs.Store(Path())
    with mock.patch.object(data, "picture", lambda *_: CLEAN.astype(np.float32) / 255):
        store.save(one, *runs.perform(one))


def cycle(tensor, seed, size):
    """61 seeded values with a mean of 0, repeated."""
    values = np.random.RandomState(seed).permutation(np.arange(-30, 31)) * size / 16
    return torch.tensor(np.resize(values, tuple(tensor.shape)), dtype=torch.float32)


@torch.no_grad()
def fill(parameters):
    for seed, p in enumerate(parameters):
        p.copy_(cycle(p, seed, 0.4 * p[0].numel() ** -0.5 if p.ndim > 1 else 0.1))


def patterned_step(self, real=Soap.step):
    """A real step gives the optimiser's state its layout; the values are then replaced."""
    real(self)
    fill(self.param_groups[0]["params"])
    for state in self.state.values():
        state["mean"] = cycle(state["mean"], 0, 1e-4)
        state["square"] = cycle(state["square"], 0, 1e-3) ** 2 + 1e-7
        state["factors"] = [torch.eye(len(f)) * 1e-4 for f in state["factors"]]
        state["bases"] = [torch.eye(len(q)).roll(1, 0) for q in state["bases"]]


def training():
    how = {"kernel": "motion:3,30", "noise": icrestore.Gaussian(8)}
    y = icrestore.corrupt(CLEAN[:20, :26].astype(np.float32) / 255, **how)
    expected = {"measured": y}
    for name, method in (("fast", "fast"), ("gs", "dpir")):
        net, target = RECIPES[name].build(), Path(f"{name}.safetensors")
        fill(net.parameters())
        getattr(net, "relaxation", torch.zeros(2)).fill_(0.05)
        patches = pictures.Patches([PHOTO], np.random.default_rng(7))
        with mock.patch.object(Soap, "step", patterned_step):
            loop.train(RECIPES[name], net, patches, patches.draw(1, 32, False), target, 1e-6, print)
        expected[name] = icrestore.restore(
            y, method=method, denoiser=str(target), boundary="circular", device="cpu", **how
        ).image
        for path in (target, target.with_suffix(".checkpoint")):
            Path(f"{path}.xz").write_bytes(lzma.compress(path.read_bytes(), preset=9))
            path.unlink()
    np.savez_compressed("expected.npz", **expected)


if __name__ == "__main__":
    {
        "records": records,
        "channel_records": channel_records,
        "camera_records": camera_records,
        "paper": paper,
        "training": training,
    }[sys.argv[1]]()
