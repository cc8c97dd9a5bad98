"""Drawn pictures, for what a folder of photographs lacks: hard edges and dark sparse scenes."""

import math

import numpy as np
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter

SIZE, FINE = 192, 3  # drawn FINE times too large, then reduced


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def curve(rng: np.random.Generator, length: float) -> list[tuple[float, float]]:
    heading = rng.uniform(0, 7) + np.cumsum(rng.normal(rng.normal(0, 0.05), 0.05, 24))
    path = np.cumsum(np.exp(1j * heading)) * length / 24 + complex(*rng.uniform(0, SIZE * FINE, 2))
    return list(zip(path.real, path.imag, strict=True))


def dead_leaves(rng: np.random.Generator, photo: np.ndarray) -> np.ndarray:
    """Overlapping shapes and strokes with power-law sizes, in a few of a photograph's colours."""
    colours = photo.reshape(-1, 3)[rng.integers(photo[..., 0].size, size=rng.integers(2, 12))]
    colours = (colours - colours.mean()) * rng.uniform(1, 2.5) + rng.uniform(90, 160)
    if rng.random() < 0.5:
        colours = np.concatenate([colours, rng.uniform(0, 255, (rng.integers(1, 4), 3))])

    def colour() -> tuple[int, ...]:
        chosen = colours[rng.integers(len(colours))] + rng.normal(0, 8) + rng.normal(0, 3, 3)
        return tuple(int(v) for v in chosen.clip(0, 255))

    ground = colour() if rng.random() < 0.5 else (int(rng.choice([15, 245])),) * 3
    canvas = Image.new("RGB", (SIZE * FINE,) * 2, ground)
    pen, strokes, slimmest = ImageDraw.Draw(canvas), rng.uniform(0, 0.3), rng.uniform(0.05, 0.5)
    radii = rng.uniform(2, 7) * rng.random(int(rng.uniform(8, 26) ** 2)) ** -rng.uniform(0.3, 0.7)
    for radius in sorted(FINE * np.minimum(radii, 90), reverse=True):
        if rng.random() < strokes:
            pen.line(curve(rng, 8 * radius), colour(), int(rng.integers(2, 14)), "curve")
            continue
        t = np.linspace(0, 2 * np.pi, rng.choice([3, 4, 5, 40, 40, 40]), endpoint=False)
        width = rng.uniform(slimmest, 1) * np.abs(np.sin(t + 0.01)) ** rng.choice([0, 0, 1])
        outline = 1.5 * np.cos(t) + 1j * (np.sin(t) * width + rng.normal(0, 0.2) * np.cos(t) ** 2)
        outline = outline * radius * np.exp(1j * rng.uniform(0, 7))
        outline += complex(*rng.uniform(0, SIZE * FINE, 2))
        pen.polygon(list(zip(outline.real, outline.imag, strict=True)), colour())
    flat = np.asarray(canvas.resize((SIZE, SIZE), Image.Resampling.BICUBIC), np.float32)
    flat = gaussian_filter(flat, (*[rng.uniform(0, 0.7)] * 2, 0))
    texture = np.asarray(Image.fromarray(photo).resize((SIZE, SIZE)), np.float32)
    shaded = flat + (texture - texture.mean((0, 1))) * rng.uniform(0, 0.35)
    return shaded.clip(0, 255).round().astype(np.uint8)


def dark_field(rng: np.random.Generator, photo: np.ndarray) -> np.ndarray:
    """Points, filaments and glow on a dark ground, as a telescope or a microscope sees them."""
    canvas = Image.new("L", (SIZE * FINE,) * 2)
    pen = ImageDraw.Draw(canvas)
    for _ in range(rng.choice([0, 20, 150])):
        pen.line(
            curve(rng, rng.uniform(20, 400)), int(rng.uniform(20, 200)), int(rng.integers(2, 9))
        )
    scene = np.asarray(canvas.resize((SIZE, SIZE), Image.Resampling.BOX), np.float32) / 255
    count = rng.choice([30, 150, 800])
    rows, columns = rng.integers(SIZE, size=(2, count))
    scene[rows, columns] += np.minimum(0.2 * rng.random(count) ** -0.8, 8)
    glow = np.asarray(Image.fromarray(photo).convert("L").resize((SIZE, SIZE)), np.float32) / 255
    glow = glow ** rng.uniform(1, 4)
    scene = scene * (glow + 0.1) ** rng.choice([0, 0.5]) + glow * rng.uniform(0, 0.6)
    scene = gaussian_filter(scene, rng.uniform(0.6, 1.8)) + rng.uniform(0, 0.06)
    tinted = scene[..., None] * rng.uniform(0.6, 1, 3)
    return (255 * tinted).clip(0, 255).round().astype(np.uint8)
