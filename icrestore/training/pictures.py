"""Clean training patches from a folder of pictures."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from icrestore.training.synthetic import dark_field, dead_leaves

HELD_OUT = 24  # every 24th picture is kept for validation
SMALLEST = 128


def load(folder: Path) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The folder's pictures as 8-bit RGB, split into training and validation."""
    paths = sorted(p for p in folder.rglob("*") if p.suffix in (".jpg", ".png"))
    photos = [np.asarray(Image.open(p).convert("RGB")) for p in paths]
    return [p for i, p in enumerate(photos) if i % HELD_OUT], photos[::HELD_OUT]


def reduced(photo: np.ndarray, factor: float) -> np.ndarray:
    h, w = photo.shape[:2]
    factor = min(factor, min(h, w) / SMALLEST)
    size = round(w / factor), round(h / factor)
    return np.asarray(Image.fromarray(photo).resize(size, Image.Resampling.BICUBIC))


class Patches:
    """Draws augmented patches from photographs, reduced copies of them, and drawn scenes."""

    def __init__(self, photos: list[np.ndarray], rng: np.random.Generator) -> None:
        self.rng = rng
        self.sources = [
            photos,
            [reduced(p, rng.uniform(1.3, 2.5)) for p in photos],
            [dead_leaves(rng, p) for p in photos[:600]],
            [dark_field(rng, p) for p in photos[:150]],
        ]

    def draw(self, count: int, size: int, grey: bool) -> Tensor:
        shares = [0.35, 0.25, 0.1, 0.3] if grey else [0.46, 0.33, 0.2, 0.01]
        kinds = self.rng.choice(4, count, p=shares)
        batch = torch.stack([self._augment(self._crop(self.sources[k], size)) for k in kinds])
        return batch.mean(1, keepdim=True) if grey else batch

    def _crop(self, source: list[np.ndarray], size: int) -> np.ndarray:
        """Usually the busier of two: flat patches teach little and hardly count in a score."""
        crops = []
        for _ in range(self.rng.choice([1, 2, 2])):
            picture = source[self.rng.integers(len(source))]
            top, left = (self.rng.integers(n - size + 1) for n in picture.shape[:2])
            crops.append(picture[top : top + size, left : left + size].astype(np.float32) / 255)
        return max(crops, key=lambda c: np.abs(c[4::4, 4::4] - c[:-4:4, :-4:4]).mean())

    def _augment(self, x: np.ndarray) -> Tensor:
        rng = self.rng
        x = x[:, :: rng.choice([1, -1])]
        if rng.random() < 0.5:
            x = np.rot90(x, rng.integers(4))
        if rng.random() < 0.3:  # stronger contrast and colour than photographs usually have
            x = x[..., rng.permutation(3)] if rng.random() < 0.3 else x
            luma = x.mean(2, keepdims=True)
            x = luma + (x - luma) * rng.uniform(1, 1.8)
            x = (x.mean() + (x - x.mean()) * rng.uniform(1, 2)).clip(0, 1)
        return torch.from_numpy(np.ascontiguousarray(x.transpose(2, 0, 1), np.float32))
