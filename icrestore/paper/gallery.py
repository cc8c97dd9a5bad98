"""Draws the manual's pictures of a stack and of a star field, from simulations."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import icrestore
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


def gallery(folder: Path) -> Iterator[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    for name, draw in (("volume", _stack), ("stars", _stars)):
        draw(path := folder / f"{name}.png")
        yield path
