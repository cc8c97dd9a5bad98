"""Content that looks like noise or blur and is not: halftones, dithers, lattices and gradients."""

import numpy as np
from PIL import Image

from icrestore.paper.content.canvas import Shape, coordinates, grey, rgb, saved, stored
from icrestore.paper.content.photographs import sample_crop

_SCREEN_ANGLES = (15, 75, 0)  # degrees: printers' usual cyan, magenta and yellow


def _wave(shape: Shape, period: float, degrees: float) -> np.ndarray:
    row, column = coordinates(shape)
    angle = np.radians(degrees)
    return np.cos(2 * np.pi * (column * np.cos(angle) + row * np.sin(angle)) / period)


def halftone(rng: np.random.Generator, shape: Shape, number: int) -> np.ndarray:
    """A photograph through dot or line screens, in three inks or one, hard or anti-aliased."""
    zoom, period = (3, 1)[number % 2], rng.uniform(4, 8)
    x = rgb(sample_crop(rng, shape, number)).repeat(zoom, 0).repeat(zoom, 1)

    def printed(tone: np.ndarray, degrees: float) -> np.ndarray:
        screen = _wave(tone.shape, period * zoom, degrees)
        if number % 4 != 3:
            screen = (screen + _wave(tone.shape, period * zoom, degrees + 90)) / 2
        paper = tone > (screen + 1) / 2
        return paper.reshape(shape[0], zoom, shape[1], zoom).mean((1, 3))

    if number % 3 == 1:
        return saved(printed(grey(x), 45), number)
    inks = [printed(x[..., index], angle) for index, angle in enumerate(_SCREEN_ANGLES)]
    return saved(np.stack(inks, -1), number)


def dither(rng: np.random.Generator, shape: Shape, number: int) -> np.ndarray:
    """Floyd-Steinberg to black and white or to the web palette, or Bayer's to 2 or 4 levels."""
    x = sample_crop(rng, shape, number)
    if number % 4 < 2:
        image = Image.fromarray(stored(255 * rgb(x), np.uint8))
        image = image.convert("1").convert("L") if number % 4 else image.convert("P").convert("RGB")
        return np.array(image)
    order = np.zeros((1, 1))
    for _ in range(3):
        order = np.block([[4 * order, 4 * order + 2], [4 * order + 3, 4 * order + 1]])
    row, column = np.indices(shape) % len(order)
    threshold = (order[row, column] + 0.5) / order.size
    if number % 4 == 2:
        return stored(255 * np.floor(grey(x) + threshold), np.uint8)
    return stored(85 * np.floor(3 * rgb(x) + threshold[..., None]), np.uint8)


def lattice(rng: np.random.Generator, shape: Shape, number: int) -> np.ndarray:
    """Twelve lattices and test patterns, one for each number."""
    row, column = coordinates(shape)
    down, across = row - shape[0] / 2, column - shape[1] / 2
    period, degrees = int(rng.integers(6, 14)), rng.uniform(5, 40)
    hexagonal = np.sum([_wave(shape, period, degrees + turn) for turn in (0, 60, 120)], 0)
    modules = rng.integers(2, size=shape)
    colour_bars = np.array(list(np.ndindex(2, 2, 2)))[::-1, [1, 0, 2]]  # white, yellow, cyan, ...
    x = (
        0.75 * colour_bars[(8 * column // shape[1]).astype(int)],
        (row // period + column // period) % 2,  # chessboard
        1 - 0.7 * ((row % period == 0) | (column % period == 0)),  # graph paper
        np.exp(hexagonal - 3),  # a crystal's columns of atoms
        0.5 + 0.5 * np.cos(np.pi * (down**2 + across**2) / (1.5 * max(shape))),  # zone plate
        0.5 + np.hypot(down, across) / 24 * np.sin(24 * np.arctan2(down, across)),  # Siemens star
        0.5 + 0.4 * _wave(shape, period, degrees),  # grating
        modules[0, column.astype(int) // 2],  # bar code
        modules[row.astype(int) // 4, column.astype(int) // 4],  # matrix code
        column // (1 + 6 * row // shape[0]) % 2,  # bars from one to six pixels wide
        1 - hexagonal,  # perforated sheet
        0.5 + (across + 0.1 * down).clip(-0.5, 0.5) * 0.6,  # slanted edge
    )[number % 12]
    return saved(x.astype(float), number)


def gradient(rng: np.random.Generator, shape: Shape, number: int) -> np.ndarray:
    """Between two colours: along a line, from a point, round a point, or in steps."""
    row, column = coordinates(shape) - (rng.uniform(0.2, 0.8, 2) * shape)[:, None, None]
    along = row * rng.normal() + column * rng.normal()
    ramp = (along, np.hypot(row, column), np.arctan2(row, column), column // 16)[number % 4]
    ramp = (ramp - ramp.min()) / np.ptp(ramp)
    dark, light = rng.uniform(0, 0.4, 3), rng.uniform(0.55, 1, 3)
    return saved(dark + ramp[..., None] * (light - dark), number)
