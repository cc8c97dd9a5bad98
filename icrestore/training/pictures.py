"""Clean training patches from a folder of pictures."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from icrestore.training import scenes, sections, soft_scenes
from icrestore.training.synthetic import dark_field, dead_leaves

HELD_OUT = 24  # every 24th picture is kept for validation
SMALLEST = 128
PRINT = 0.05  # the share of patches for restoring that are text, drawings and patterns


def split(photos: list[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Into training and validation. A lone picture serves as both."""
    return [p for i, p in enumerate(photos) if i % HELD_OUT] or photos, photos[::HELD_OUT]


def is_grey(photo: np.ndarray) -> bool:
    """A grey picture is taken for a microscope's frame: soft by nature, and slightly noisy."""
    return bool((photo[::8, ::8] == photo[::8, ::8, :1]).all())


def as_photos(batch: Tensor) -> list[np.ndarray]:
    return list((255 * batch).round().byte().permute(0, 2, 3, 1).cpu().numpy())


def centres(photos: list[np.ndarray]) -> Tensor:
    """A batch for validation."""
    corners = (((n - SMALLEST) // 2 for n in photo.shape[:2]) for photo in photos)
    crops = [
        p[i:, j:][:SMALLEST, :SMALLEST] for p, (i, j) in zip(photos[:32], corners, strict=False)
    ]
    return torch.from_numpy(np.stack(crops)).permute(0, 3, 1, 2) / 255


def reduced(photo: np.ndarray, factor: float) -> np.ndarray:
    h, w = photo.shape[:2]
    factor = min(factor, min(h, w) / SMALLEST)
    size = round(w / factor), round(h / factor)
    return np.asarray(Image.fromarray(photo).resize(size, Image.Resampling.BICUBIC))


class Patches:
    """Draws augmented patches from photographs, reduced copies of them, and drawn scenes."""

    def __init__(
        self,
        photos: list[np.ndarray],
        rng: np.random.Generator,
        stacks: Sequence[np.ndarray] = (),
        skies: Sequence[np.ndarray] = (),
    ) -> None:
        self.pictures, self.rng, self.stacks, self.skies = photos, rng, stacks, skies
        self.micrographs = [p for p in photos if is_grey(p)]
        self.frames = [reduced(p, 2.5) for p in self.micrographs]
        self.photos = [p for p in photos if not is_grey(p)] or photos
        self.sharp = scenes.Gallery(scenes.SHARP, self.photos)
        self.soft = scenes.Gallery(soft_scenes.SOFT, self.photos)
        self.sections = scenes.Gallery({sections.section: 1}, self.photos)

    @functools.cached_property
    def sources(self) -> list[list[np.ndarray]]:
        rng, photos = np.random.default_rng(0), self.photos
        return [
            photos,
            [reduced(p, rng.uniform(1.3, 2.5)) for p in photos],
            [dead_leaves(rng, p) for p in photos[:600]],
            [dark_field(rng, p) for p in photos[:150]],
        ]

    @classmethod
    def of_batch(cls, pictures: Tensor) -> "Patches":
        """For validation: the same patches of these pictures every time."""
        return cls(as_photos(pictures), np.random.default_rng(0))

    def draw(self, count: int, size: int, grey: bool) -> Tensor:
        shares = [0.35, 0.25, 0.1, 0.3] if grey else [0.46, 0.33, 0.2, 0.01]
        kinds = self.rng.choice(4, count, p=shares)
        sources = [
            [self.sharp.pick(self.rng)] if self.rng.random() < PRINT else self.sources[k]
            for k in kinds
        ]
        batch = torch.stack([self._augment(self._crop(source, size)) for source in sources])
        return batch.mean(1, keepdim=True) if grey else batch

    def scene(self, size: int) -> tuple[np.ndarray, bool]:
        """A (row, column, channel) patch of any content, and whether that is soft by nature."""
        rng, kind = self.rng, self.rng.random()
        if kind < 0.43:
            source = self.sources[rng.integers(2)]
        elif kind < 0.5 and self.frames:
            source = self.frames
        else:
            source = [(self.soft if kind < 0.7 else self.sharp).pick(rng)]
        patch = self._augment(self._crop(source, size))
        return patch.permute(1, 2, 0).numpy(), 0.43 <= kind < 0.7

    def micrograph(self, size: int) -> np.ndarray:
        """A (row, column) patch of a microscope's frame, or of a drawn scene if there are none."""
        rng, source = self.rng, self.micrographs
        if source and rng.random() < 0.75:
            sides = np.sqrt([frame.size for frame in source])
            source = [source[i] for i in rng.choice(len(source), 3, p=sides / sides.sum())]
        else:
            source = [self.soft.pick(rng)]
        patch = self._crop(source, size)[:, :: rng.choice([1, -1]), rng.integers(3)]
        return np.rot90(patch, int(rng.integers(4)))

    def section(self, size: int) -> np.ndarray:
        """A (row, column) patch of a drawn optical section."""
        patch = self._crop([self.sections.pick(self.rng)], size)[..., 0]
        return np.rot90(patch[:, :: self.rng.choice([1, -1])], int(self.rng.integers(4)))

    def _crop(self, source: list[np.ndarray], size: int) -> np.ndarray:
        """The most contrasty of a few: flat patches teach little and hardly count in a score."""
        crops = []
        for _ in range(self.rng.choice([1, 2, 3, 4])):
            picture = source[self.rng.integers(len(source))]
            if (lack := size - min(picture.shape[:2])) > 0:
                picture = np.pad(picture, ((0, lack), (0, lack), (0, 0)), "reflect")
            top, left = (self.rng.integers(n - size + 1) for n in picture.shape[:2])
            crops.append(picture[top : top + size, left : left + size].astype(np.float32) / 255)
        return max(crops, key=lambda c: np.square(c[4::4, 4::4] - c[:-4:4, :-4:4]).mean())

    def _augment(self, x: np.ndarray) -> Tensor:
        rng = self.rng
        x = x[:, :: rng.choice([1, -1])]
        if rng.random() < 0.5:
            x = np.rot90(x, int(rng.integers(4)))
        if rng.random() < 0.3:  # stronger contrast and colour than photographs usually have
            x = x[..., rng.permutation(3)] if rng.random() < 0.3 else x
            luma = x.mean(2, keepdims=True)
            x = luma + (x - luma) * rng.uniform(1, 1.8)
            x = (x.mean() + (x - x.mean()) * rng.uniform(1, 2)).clip(0, 1)
        return torch.from_numpy(np.ascontiguousarray(x.transpose(2, 0, 1), np.float32))
