"""Clean scenes, kept on the device as tiles: photographs, micrographs and drawn scenes."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from icrestore import cores
from icrestore.fast.denoiser import PATCH
from icrestore.training import scenes, sections, soft_scenes
from icrestore.training.pictures import is_grey, reduced
from icrestore.training.simulator.draws import (
    chance,
    coordinates,
    either,
    filtered,
    log_normal,
    log_uniform,
    smoothed,
    uniform,
)
from icrestore.training.synthetic import SIZE, dead_leaves

PHOTOGRAPHS, MICROGRAPHS = "photographs", "micrographs"
# The shelves of drawn scenes, and how often each scene is drawn for them.
DRAWN: dict[str, dict[scenes.Scene, float]] = {
    "print": {scenes.text: 1, scenes.drawing: 1},
    "patterns": {
        scenes.halftone: 3,
        scenes.dither: 3,
        scenes.lattice: 4,
        scenes.grating: 4,
        scenes.labels: 2,
        scenes.grains: 2,
        scenes.code: 1,
        scenes.dots: 1.5,
        dead_leaves: 3,
    },
    "thumbnails": {scenes.thumbnails: 1},
    "sections": {sections.section: 1},
    "soft": soft_scenes.SOFT | {soft_scenes.rounds: 6},
}
CAPACITY = 4000  # tiles on a shelf of drawn scenes; a new one then replaces one at random
REFRESH = 100  # patches that are taken for each new scene on each shelf


class _Drawings(IterableDataset):
    """Endless sets of one scene for each shelf."""

    def __init__(self, photos: list[np.ndarray]) -> None:
        self.photos = photos

    def __iter__(self) -> Iterator[dict[str, np.ndarray]]:
        rng = np.random.default_rng(int(torch.randint(2**62, ())))
        while True:
            photo = self.photos[rng.integers(len(self.photos))]
            yield {
                name: scenes.pick(rng, kinds)(rng, photo).copy() for name, kinds in DRAWN.items()
            }


def _tiles(picture: np.ndarray) -> list[np.ndarray]:
    lack = [(0, max(SIZE - n, 0)) for n in picture.shape[:2]]
    picture = np.pad(picture, [*lack, (0, 0)], "reflect")
    tops, lefts = (
        np.linspace(0, n - SIZE, math.ceil(n / SIZE)).astype(int) for n in picture.shape[:2]
    )
    return [picture[i : i + SIZE, j : j + SIZE] for i in tops for j in lefts]


class Stock:
    def __init__(self, pictures: list[np.ndarray], device: torch.device, drawn: int) -> None:
        """Each shelf of drawn scenes starts with `drawn` of them."""
        photos = [p for p in pictures if not is_grey(p)] or pictures
        frames = [p for p in pictures if is_grey(p)] or pictures
        workers = cores.available() - 2 if device.type == "cuda" else 0
        self._drawings = iter(DataLoader(_Drawings(photos), None, num_workers=max(workers, 0)))
        self.device, self._owed, self._drawn = device, 0.0, 0
        self.shelves = {
            name: torch.from_numpy(
                np.stack([t for p in source for f in factors for t in _tiles(reduced(p, f))])
            ).to(device)
            for name, source, factors in (
                (PHOTOGRAPHS, photos, (1, 1.3, 1.7, 2.4)),
                (MICROGRAPHS, frames, (1, 1.4)),
            )
        }
        # Flat tiles teach little, so each is taken in proportion to its contrast.
        self._odds = {
            name: tiles[:, ::3, ::3, 1].float().diff().square().mean((1, 2)).sqrt().clamp(2, 20)
            for name, tiles in self.shelves.items()
        }
        empty = (CAPACITY, SIZE, SIZE, 3)
        self.shelves |= {
            name: torch.empty(empty, dtype=torch.uint8, device=device) for name in DRAWN
        }
        self.refresh(drawn * REFRESH)

    def refresh(self, taken: int) -> None:
        """Draws the new scenes that are due after so many patches."""
        count, self._owed = divmod(self._owed + taken, REFRESH)
        for _ in range(int(count)):
            place = self._drawn if self._drawn < CAPACITY else int(torch.randint(CAPACITY, ()))
            for name, tile in next(self._drawings).items():
                self.shelves[name][place] = tile.to(self.device)
            self._drawn += 1

    def _taken(self, name: str, count: int) -> Tensor:
        if name in DRAWN:
            chosen = torch.randint(min(self._drawn, CAPACITY), (count,), device=self.device)
        else:
            chosen = torch.multinomial(self._odds[name], count, replacement=True)
        x = self.shelves[name][chosen].permute(0, 3, 1, 2).contiguous() / 255
        if name in (MICROGRAPHS, "sections"):  # this hides their own noise and rounding
            return smoothed(x, uniform(x, 0.45, 0.9))
        return x

    def scenes(self, count: int, shares: Mapping[str, float], softened: float) -> Tensor:
        """Patches from 0 to 1. The share `softened` are enlarged or blurred, as a scene is at a
        sensor's full size."""
        drawn = torch.multinomial(torch.tensor([*shares.values()]).float(), count, replacement=True)
        counts = drawn.bincount(minlength=len(shares)).tolist()
        x = torch.cat([self._taken(name, n) for name, n in zip(shares, counts, strict=True) if n])
        soft = chance(x, softened)
        x = torch.where(soft & chance(x, 0.45), _blurred(x), x)
        x = framed(x, torch.where(soft, log_uniform(x, 1, 7), 1.0), soft)
        return _graded(x.clamp(0, 1))


def _blurred(x: Tensor) -> Tensor:
    """By a soft lens, a defocus or a straight smear."""
    rows, columns = ((index + SIZE // 2) % SIZE - SIZE // 2 for index in coordinates(x))
    angle, length = uniform(x, 0, math.pi), log_uniform(x, 0.5, 6)
    width = either(x, 0.3, 0.5, length)
    along = (rows * angle.sin() + columns * angle.cos()) / length
    across = (rows * angle.cos() - columns * angle.sin()) / width
    kernel = (-(((along.square() + across.square()) / 2) ** either(x, 0.6, 1.0, 4.0))).exp()
    return filtered(x, torch.fft.rfft2(kernel / kernel.sum((2, 3), keepdim=True)))


def framed(x: Tensor, zoom: Tensor, turned: Tensor, mode: str = "bicubic") -> Tensor:
    """A patch of each picture, any way up. One that is neither enlarged nor `turned` keeps its
    pixels."""
    side, quarters = x.shape[3], uniform(x, 0, 4)
    angle = torch.where(turned & (zoom > 1.2), quarters, quarters.floor()) * math.pi / 2
    steps = (torch.arange(PATCH, device=x.device) - (PATCH - 1) / 2) / zoom
    u, v = steps * either(x, 0.5, 1.0, -1.0), steps.mT
    slack = (side - PATCH / zoom * (angle.cos().abs() + angle.sin().abs())).clamp_min(0) / 2
    left, top = ((uniform(x, -1, 1) * slack).trunc() for _ in range(2))
    places = left + u * angle.cos() - v * angle.sin(), top + u * angle.sin() + v * angle.cos()
    return F.grid_sample(x, torch.stack(places, -1)[:, 0] * 2 / side, mode, "reflection", False)


def _graded(x: Tensor) -> Tensor:
    """Other colours and tones than the stock has."""
    x = either(x, 0.12, x.flip(1), either(x, 0.08, x.roll(1, 1), x))
    grey, mean = x.mean(1, keepdim=True), x.mean((1, 2, 3), keepdim=True)
    changed = (grey + (x - grey) * uniform(x, 0.4, 1.6)) * log_normal(x, 0.08, 3)
    changed = (mean + (changed - mean) * uniform(x, 0.6, 1.5)).clamp(0, 1)
    return either(x, 0.4, changed ** log_uniform(x, 0.7, 1.6), x)
