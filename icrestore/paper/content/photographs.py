"""Crops of real photographs, as they are and as people edit them."""

from importlib import resources
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage, signal

from icrestore.errors import IcrestoreError
from icrestore.paper import data
from icrestore.paper.content.canvas import (
    Shape,
    compressed,
    coordinates,
    grey,
    saved,
    stored,
)
from icrestore.psf import shapes

CBSD68 = "CBSD68"
BUILDINGS = "real/sharp"

# Files in scikit-image's wheel, so nothing is downloaded.
SAMPLES = ("astronaut.png", "camera.png", "chelsea.png", "coffee.png", "motorcycle_left.png")
TEXTURES = ("brick.png", "grass.png", "gravel.png")


def _read(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        return np.asarray(image if image.mode == "L" else image.convert("RGB")) / 255


def _from_folder(name: str, number: int) -> np.ndarray:
    if not (paths := sorted(data.folder(name).glob("*.png"))):
        raise IcrestoreError(f"{name} under ICRESTORE_DATA holds no PNG files")
    return _read(paths[number % len(paths)])


def _from_wheel(name: str) -> np.ndarray:
    return _read(Path(str(resources.files("skimage.data") / name)))


def _crop(rng: np.random.Generator, x: np.ndarray, shape: Shape) -> np.ndarray:
    top, left = (rng.integers(n - side + 1) for n, side in zip(x.shape, shape, strict=False))
    return x[top : top + shape[0], left : left + shape[1]]


def _reduced(x: np.ndarray, shape: Shape) -> np.ndarray:
    """At half size, or as near to it as still covers `shape`. That sharpens and lowers noise."""
    factor = max(0.5, shape[0] / x.shape[0], shape[1] / x.shape[1])
    size = (round(x.shape[1] * factor), round(x.shape[0] * factor))
    planes = (Image.fromarray(p.astype(np.float32)) for p in np.atleast_3d(x).transpose(2, 0, 1))
    small = [np.asarray(plane.resize(size, Image.Resampling.LANCZOS), float) for plane in planes]
    return np.stack(small, -1).squeeze().clip(0, 1)


def _cbsd68(rng: np.random.Generator, shape: Shape, number: int, series: int) -> np.ndarray:
    """Each of four series has photographs of its own. The most detailed of a few crops is taken,
    so as not to miss the subject that is in focus."""
    x = _from_folder(CBSD68, 10 + 4 * number + series)
    crops = [_crop(rng, x, shape) for _ in range(5)]
    return max(crops, key=lambda crop: np.abs(np.diff(crop, axis=0)).mean())


def sample_crop(rng: np.random.Generator, shape: Shape, number: int) -> np.ndarray:
    """Part of one of scikit-image's photographs, from 0 to 1."""
    return _crop(rng, _reduced(_from_wheel(SAMPLES[number % len(SAMPLES)]), shape), shape)


def photograph(rng: np.random.Generator, shape: Shape, number: int) -> np.ndarray:
    return saved(_cbsd68(rng, shape, number, 0), number)


def building(rng: np.random.Generator, shape: Shape, number: int) -> np.ndarray:
    return saved(_crop(rng, _from_folder(BUILDINGS, number), shape), number)


def sample(rng: np.random.Generator, shape: Shape, number: int) -> np.ndarray:
    return saved(sample_crop(rng, shape, number), number)


def texture(rng: np.random.Generator, shape: Shape, number: int) -> np.ndarray:
    """Each texture four times: twice at full size and twice reduced."""
    x = _from_wheel(TEXTURES[number // 4 % len(TEXTURES)])
    return saved(_crop(rng, _reduced(x, shape) if number % 2 else x, shape), number)


def letterbox(rng: np.random.Generator, shape: Shape, number: int) -> np.ndarray:
    """Bars above and below, bars at the sides, a mount, or the wedges that rotating leaves."""
    x = _cbsd68(rng, shape, number, 1)
    row, column = coordinates(shape) - (np.array(shape)[:, None, None] - 1) / 2
    if number % 4 == 3:
        angle = rng.uniform(0.08, 0.3)
        cos, sin = np.cos(angle), np.sin(angle)
        row, column = cos * row - sin * column, sin * row + cos * column
    height, width = ((0.6, 1), (1, 0.65), (0.75, 0.8), (1, 1))[number % 4]
    outside = (2 * abs(row) > height * shape[0]) | (2 * abs(column) > width * shape[1])
    x[outside] = (0, 16 / 255, 1)[number // 4 % 3]  # black, video's black, white
    return saved(x, number)


def soft_background(rng: np.random.Generator, shape: Shape, number: int) -> np.ndarray:
    """A sharp oval subject, with everything around it out of focus."""
    x = _cbsd68(rng, shape, number, 2)
    kernel = shapes.disk(rng.uniform(3, 8))
    margin = [(len(kernel) // 2,) * 2] * 2 + [(0, 0)]
    soft = signal.fftconvolve(np.pad(x, margin, "reflect"), kernel[..., None], "valid")
    centre, radii = (rng.uniform(*span, 2) * shape for span in ((0.4, 0.6), (0.22, 0.38)))
    inside = np.hypot(*(coordinates(shape) - centre[:, None, None]) / radii[:, None, None]) < 1
    subject = ndimage.gaussian_filter(inside.astype(float), 2)[..., None]
    return saved(subject * x + (1 - subject) * soft, number)


def jpeg(rng: np.random.Generator, shape: Shape, number: int) -> np.ndarray:
    """At qualities from 50 to 95. The later ones were cropped afterwards, off the block grid."""
    cut = 3 * (number >= 8)
    x = _cbsd68(rng, (shape[0] + cut, shape[1] + cut), number, 3)
    pixels = stored(255 * (grey(x) if number % 3 == 2 else x), np.uint8)
    return compressed(pixels, (95, 85, 75, 50)[number % 4])[cut:, cut:]
