"""Draws the manual's pictures, from simulations."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import signal

import icrestore
from icrestore.errors import need
from icrestore.paper import photometry, volumes
from icrestore.paper.content import sky, stacks


def _stack(path: Path) -> None:
    x, y = volumes.simulated("all three", 300, (32, 128, 128), 7)
    iterates = itertools.islice(volumes.lucy(y, volumes.psf(), heavy_ball=True), 60)
    shown = {
        "measured, 300 photons": y,
        "Richardson-Lucy at its best": min(iterates, key=lambda image: np.square(image - x).sum()),
        "fast": icrestore.restore(y, kernel=volumes.psf()).image,
        "truth": x,
    }
    figure, aspect = Figure((10, 4.3), layout="constrained"), stacks.VOXEL[0] / stacks.VOXEL[1]
    panels = figure.subplots(2, 4, height_ratios=(128, 32 * aspect))
    for (top, side), (title, volume) in zip(panels.T, shown.items(), strict=True):
        white = np.quantile(y if volume is y else x, 0.9995)
        for panel, view in ((top, volume[12:20].max(0)), (side, volume[:, 54:74].max(1))):
            panel.imshow((view / white).clip(0, 1) ** 0.6, "gray", vmin=0, vmax=1, aspect="auto")
            panel.set(xticks=[], yticks=[])
        top.set_title(title)
    for panel, name in zip(panels[:, 0], ("xy", "xz"), strict=True):
        panel.set_ylabel(name)
    figure.savefig(path, dpi=90)


def _stars(path: Path) -> None:
    field, figure = sky.field(7, side=240, stars=45), Figure((10, 3.6), layout="constrained")
    shown = {
        "measured": field.frame,
        "one layer": photometry.one_layer(field.frame, field.psf),
        "two layers, with the PSF from the stars": icrestore.restore(field.frame).image,
    }
    for panel, (title, image) in zip(figure.subplots(1, 3), shown.items(), strict=True):
        panel.imshow(np.arcsinh((image - sky.SKY) / 30), "gray", vmin=-1, vmax=6)
        panel.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=90)


def _cell_pair() -> list[np.ndarray]:
    """The middle planes of a widefield stack, in green and magenta."""
    rng, psf = np.random.default_rng(3), volumes.psf()
    light = signal.fftconvolve(stacks.cell((20, 176, 176), rng), psf[None], "same").clip(0)
    y = rng.poisson(400 * light / light.max((1, 2, 3), keepdims=True) + 5).astype(np.float32)
    x = np.stack([icrestore.restore(stain, kernel=psf).image for stain in y])
    views = (stack[:, 8:12].max(1) for stack in (y, x))
    scaled = (view / np.quantile(view, 0.998, (1, 2), keepdims=True) for view in views)
    return [view[[1, 0, 1]].transpose(1, 2, 0).clip(0, 1) ** 0.8 for view in scaled]


def _sky_pair() -> list[np.ndarray]:
    frame = sky.field(7, side=240, stars=45).frame
    pair = frame, icrestore.restore(frame).image
    return [((np.arcsinh((image - sky.SKY) / 30) + 1) / 7).clip(0, 1) for image in pair]


def _portrait_pair() -> list[np.ndarray]:
    photo, noise = need("skimage.data", "paper").astronaut(), icrestore.PoissonGaussian(2.55, 2000)
    y = icrestore.corrupt(photo, kernel="shake2", noise=noise, dtype=np.uint8)[16:-16, 16:-16]
    return [image[:240, 90:330] for image in (y, icrestore.restore(y).image)]


def _overview(path: Path) -> None:
    pairs = {
        "a widefield stack, with its PSF": _cell_pair(),
        "a star field, no settings": _sky_pair(),
        "a shaken photograph, no settings": _portrait_pair(),
    }
    figure = Figure((9, 6.1), layout="constrained")
    panels = figure.subplots(2, 3)
    for column, (title, pair) in zip(panels.T, pairs.items(), strict=True):
        for panel, image in zip(column, pair, strict=True):
            panel.imshow(image, "gray", vmin=0, vmax=1)
            panel.set(xticks=[], yticks=[])
        column[0].set_title(title)
    for panel, name in zip(panels[:, 0], ("before", "after"), strict=True):
        panel.set_ylabel(name)
    figure.savefig(path, dpi=90)


def gallery(folder: Path) -> Iterator[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    for name, draw in (("overview", _overview), ("volume", _stack), ("stars", _stars)):
        draw(path := folder / f"{name}.png")
        yield path
