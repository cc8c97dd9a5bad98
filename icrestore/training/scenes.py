"""Drawn scenes of the kinds that are easily taken for noise or blur: print and patterns.

Each is a function of a random generator and a photograph, and gives SIZE x SIZE 8-bit RGB.
"""

import functools
import importlib.util
import string
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter
from scipy.spatial import cKDTree

from icrestore.training.synthetic import SIZE, curve, dead_leaves, log_uniform

Rng = np.random.Generator
Scene = Callable[[Rng, np.ndarray], np.ndarray]


def as_bytes(x: np.ndarray) -> np.ndarray:
    x = x[..., None].repeat(3, 2) if x.ndim == 2 else x
    return (255 * x).clip(0, 255).round().astype(np.uint8)


def _inked(rng: Rng, cover: np.ndarray) -> np.ndarray:
    """Ink on paper, from the share of each pixel that the ink covers."""
    paper, ink = np.ones(3), np.zeros(3)
    if rng.random() < 0.6:
        paper = rng.uniform(0.75, 1) - rng.uniform(0, 0.08, 3)
        ink = rng.uniform(0, 0.3) + rng.uniform(0, 0.4, 3) * (rng.random() < 0.4)
    if rng.random() < 0.2:
        paper, ink = ink, paper
    return as_bytes(paper + (ink - paper) * (cover[..., None] if cover.ndim == 2 else cover))


def _reduced(canvas: Image.Image, rng: Rng) -> np.ndarray:
    how = [Image.Resampling.BOX, Image.Resampling.BICUBIC, Image.Resampling.LANCZOS]
    return np.asarray(canvas.resize((SIZE, SIZE), how[rng.integers(3)]), np.float32) / 255


def _tones(rng: Rng, photo: np.ndarray, side: int) -> np.ndarray:
    """Part of the photograph, often with its contrast raised until it clips, as for print."""
    span = int(min(photo.shape[:2]) * rng.choice([1, rng.uniform(0.15, 1)]))
    top, left = (rng.integers(n - span + 1) for n in photo.shape[:2])
    part = Image.fromarray(photo[top : top + span, left : left + span])
    tones = np.asarray(part.resize((side, side), Image.Resampling.BICUBIC), np.float32) / 255
    if rng.random() < 0.4:
        return tones
    low, high = np.quantile(tones[::8, ::8], [rng.uniform(0, 0.2), rng.uniform(0.85, 1)]).tolist()
    return ((tones - low) / (high - low + 0.05)).clip(0, 1)


def field(rng: Rng, width: float) -> np.ndarray:
    """A smooth random field of unit variance, whose features are about `width` pixels wide."""
    coarse = rng.normal(size=(int(SIZE / width) + 2,) * 2).astype(np.float32)
    return np.asarray(Image.fromarray(coarse).resize((SIZE, SIZE), Image.Resampling.BICUBIC))


@functools.cache
def _fonts() -> list[Path]:
    """Those that matplotlib ships, where it is installed."""
    package = importlib.util.find_spec("matplotlib")
    if package is None or package.origin is None:
        return []
    folder = Path(package.origin).parent / "mpl-data" / "fonts" / "ttf"
    patterns = ("DejaVu*[!y].ttf", "STIXGeneral*.ttf", "cm[rt]*.ttf")
    return sorted(path for pattern in patterns for path in folder.glob(pattern))


def _write(rng: Rng, pen: ImageDraw.ImageDraw, fine: int, height: float, share: float) -> None:
    font = ImageFont.load_default(height * fine)
    if fonts := _fonts():
        font = ImageFont.truetype(fonts[rng.integers(len(fonts))], height * fine)
    letters = list(string.ascii_letters + 3 * string.ascii_lowercase + string.digits + 28 * " ")
    for top in np.arange(-rng.uniform(0, height), SIZE, height * rng.uniform(1.05, 1.9)):
        if rng.random() < share:
            line = "".join(rng.choice(letters, int(2.4 * SIZE / height * share) + 1))
            pen.text((rng.uniform(-4, SIZE * (1 - share)) * fine, top * fine), line, 255, font)


def text(rng: Rng, photo: np.ndarray) -> np.ndarray:
    fine = int(rng.choice([1, 1, 2]))
    canvas = Image.new("L", (SIZE * fine,) * 2)
    pen = ImageDraw.Draw(canvas)
    pen.fontmode = "1" if rng.random() < 0.2 else "L"
    _write(rng, pen, fine, 6 * 6 ** rng.random(), rng.choice([0.6, 1, 1]))
    if rng.random() < 0.2:
        canvas = canvas.rotate(rng.choice([90, rng.normal(0, 8)]), Image.Resampling.BICUBIC)
    return _inked(rng, _reduced(canvas, rng))


def drawing(rng: Rng, photo: np.ndarray) -> np.ndarray:
    """Line art, plans and charts: strokes, boxes, hatching, dots and a little lettering."""
    fine, layers = int(rng.choice([1, 2, 3])), []
    for _ in range(rng.choice([1, 1, 3])):
        canvas = Image.new("L", (SIZE * fine,) * 2)
        pen, thickest = ImageDraw.Draw(canvas), rng.integers(1, 3 * fine + 1)
        for kind in rng.choice(6, int(3 * 30 ** rng.random()), p=rng.dirichlet([0.5] * 6)):
            width, (x, y) = int(rng.integers(1, thickest + 1)), rng.uniform(-20, SIZE, 2) * fine
            w, h = 4 * 30 ** rng.random(2) * fine
            if kind == 0:
                path = np.array(curve(rng, rng.uniform(60, 700))) * fine / 3
                pen.line(path.ravel().tolist(), 255, width, "curve")
            elif kind == 1:
                pen.rectangle((x, y, x + w, y + h), rng.choice([0, 0, 90, 255]).item(), 255, width)
            elif kind == 2:
                pen.ellipse((x, y, x + w, y + h), None, 255, width)
            elif kind == 3:
                slant = rng.choice([0, h, rng.normal(0, h)])
                for step in np.arange(0, w, rng.uniform(2.5, 10) * fine):
                    pen.line((x + step, y, x + step + slant, y + h), 255, max(width // 2, 1))
            elif kind == 4:
                for u, v in rng.normal((x, y), (w / 2, h / 2), (30, 2)):
                    pen.ellipse((u, v, u + width + fine, v + width + fine), 255)
            else:
                ends = (0, y, SIZE * fine, y) if rng.random() < 0.5 else (x, 0, x, SIZE * fine)
                pen.line(ends, int(rng.choice([70, 255])), width)
        if rng.random() < 0.4:
            _write(rng, pen, fine, rng.uniform(7, 13), 0.25)
        layers.append(_reduced(canvas, rng))
    cover = layers[0] if len(layers) == 1 else np.dstack(layers) @ rng.uniform(0.1, 1, (3, 3))
    return _inked(rng, cover.clip(0, 1))


def halftone(rng: Rng, photo: np.ndarray) -> np.ndarray:
    fine, period = int(rng.choice([1, 2, 3, 3])), 2.6 * 4 ** rng.random()
    tone = _tones(rng, photo, SIZE * fine)
    tone = tone if rng.random() < 0.5 else tone.mean(2, keepdims=True)
    down, across = np.indices(tone.shape[:2], np.float32) * np.float32(2 * np.pi / period / fine)
    first, dots, inks = rng.choice([0, np.pi / 4, rng.uniform(0, 2)]), rng.random() < 0.75, []
    turn = rng.choice([np.pi / 6, rng.uniform(0.2, 1.2)])  # from one ink's screen to the next
    for channel in range(tone.shape[2]):
        c, s = (float(f(first + channel * turn)) for f in (np.cos, np.sin))
        screen = np.cos(c * down + s * across) + dots * np.cos(c * across - s * down)
        inked = tone[..., channel] < 0.5 + screen / (2 + 2 * dots)
        inks.append(inked.reshape(SIZE, fine, SIZE, fine).mean((1, 3)))
    return (
        as_bytes(1 - np.dstack(inks) * np.ones(3))
        if rng.random() < 0.3
        else _inked(rng, np.dstack(inks))
    )


def dither(rng: Rng, photo: np.ndarray) -> np.ndarray:
    """Error diffusion, to black and white or to a palette, or Bayer's ordered matrix."""
    tone, kind = _tones(rng, photo, SIZE), rng.random()
    picture = Image.fromarray(as_bytes(tone))
    if kind < 0.2:
        return _inked(rng, 1.0 - np.asarray(picture.convert("1")))
    if kind < 0.55:
        palette = picture.quantize(int(4 * 40 ** rng.random()), int(rng.choice([0, 2])))
        web = picture.convert("P") if rng.random() < 0.3 else picture.quantize(palette=palette)
        return np.asarray(web.convert("RGB"))
    matrix = np.zeros((1, 1))
    for _ in range(rng.integers(1, 4)):
        matrix = np.block([[4 * matrix, 4 * matrix + 2], [4 * matrix + 3, 4 * matrix + 1]])
    screen = np.tile((matrix + 0.5) / matrix.size, (SIZE // len(matrix),) * 2)[..., None]
    tone, steps = tone if kind < 0.8 else tone.mean(2, keepdims=True), rng.choice([1, 1, 2, 3, 5])
    return as_bytes(np.floor(tone * steps + screen) / steps * np.ones(3))


def lattice(rng: Rng, photo: np.ndarray) -> np.ndarray:
    """Gratings, checks, weaves and facades, flat or in perspective; zone plates and stars."""
    fine = int(rng.choice([1, 2, 2]))
    v, u = np.indices((SIZE * fine,) * 2, np.float32) / fine - rng.uniform(0, SIZE, (2, 1, 1))
    place = (u + 1j * v) * np.exp(1j * rng.choice([0, rng.normal(0, 0.1), rng.uniform(0, 3)]))
    place = place / (1 + rng.choice([0, 0.003]) * (rng.uniform(-0.7, 0.7) * u + 0.7 * v))
    periods, kind = 2.2 * 12 ** rng.random(2), rng.random()
    a, b = place.real / periods[0], place.imag / rng.choice(periods)
    if kind < 0.1:
        a = b = np.abs(place) ** 2 / rng.uniform(400, 3000)
    elif kind < 0.16:
        a = b = np.angle(place) * rng.integers(8, 90) / np.pi
    a = a + 0.5 * np.floor(b) * (kind > 0.85)  # courses of bricks
    waves = [np.cos(2 * np.pi * t) for t in (a, b)]
    if rng.random() < 0.7:
        waves = [np.sign(wave - rng.choice([0, rng.uniform(-0.9, 0.9)])) for wave in waves]
    mixed = [waves[0], waves[0] * waves[1], np.maximum(*waves), (waves[0] + waves[1]) / 2]
    cover = (0.5 + mixed[rng.integers(4)] / 2).reshape(SIZE, fine, SIZE, fine).mean((1, 3))
    if rng.random() < 0.5:
        return _inked(rng, cover)
    return as_bytes(_tones(rng, photo, SIZE) * (1.2 - rng.uniform(0.2, 1) * cover[..., None]))


def labels(rng: Rng, photo: np.ndarray) -> np.ndarray:
    """Flat regions with hard edges: segmentations, maps, bar codes and pixel art."""
    count, kind = int(6 * 100 ** rng.random()), rng.random()
    colours = rng.random((count, 3)) if rng.random() < 0.6 else rng.random((count, 1)) * np.ones(3)
    if kind < 0.25:
        block, values = rng.integers(2, 12), rng.choice([2, 2, min(count, 8)])
        index = rng.integers(values, size=(SIZE // block + 1,) * 2)
        return as_bytes(colours[index.repeat(block, 0).repeat(block, 1)[:SIZE, :SIZE]])
    places = np.indices((SIZE, SIZE)) + rng.choice([0, 4]) * np.stack([field(rng, 15)] * 2)
    distance, index = cKDTree(rng.uniform(0, SIZE, (count, 2))).query(places.transpose(1, 2, 0))
    inside = distance < SIZE / count**0.5 * (rng.uniform(0.2, 0.6) if kind < 0.65 else 9)
    return as_bytes(colours[index] * inside[..., None])


def grains(rng: Rng, photo: np.ndarray) -> np.ndarray:
    """Sand, gravel, grass and fur: small shaded things that lie on one another."""
    fine, radius = 2, 1.2 * 6 ** rng.random()
    canvas, long = Image.new("L", (SIZE * fine,) * 2, 40), rng.choice([1, 1, rng.uniform(2, 8)])
    pen, count = ImageDraw.Draw(canvas), min(int(SIZE**2 / radius**2 / long), 6000)
    lean, spread = rng.uniform(0, 3), rng.choice([0.3, 3])
    shades, shadow = rng.normal(140, rng.uniform(15, 50), count), rng.uniform(0.2, 1)
    sizes = fine * radius * rng.lognormal(0, 0.35, (count, 2))
    turns = np.exp(1j * rng.normal(lean, spread, count))
    places = rng.uniform(0, SIZE * fine, (count, 2))
    for (x, y), (w, h), turn, shade in zip(places, sizes, turns, shades, strict=True):
        if long > 1:
            end = complex(x, y) + 3 * long * w * turn
            pen.line((x, y, end.real, end.imag), int(shade), max(int(h / 2), 1))
        else:
            pen.ellipse((x - w, y - h, x + w, y + h), int(shade), int(shade * shadow))
    flat = gaussian_filter(_reduced(canvas, rng), rng.uniform(0, 0.6))
    lit = flat + rng.uniform(0, 1) * np.gradient(flat, axis=int(rng.integers(2)))
    return as_bytes(lit[..., None] * (0.7 + rng.uniform(0, 0.7) * _tones(rng, photo, SIZE)))


def grating(rng: Rng, photo: np.ndarray) -> np.ndarray:
    """One to three waves, down to the pixels' own pitch and often faint, over a scene or none."""
    rows, columns = np.indices((SIZE, SIZE), np.float32)
    waves = np.zeros((SIZE, SIZE))
    for _ in range(rng.choice([1, 1, 2, 3])):
        period = int(rng.integers(2, 9)) if rng.random() < 0.3 else log_uniform(rng, 2, 16)
        angle = rng.choice([rng.integers(4) * np.pi / 4, rng.uniform(0, np.pi)])
        along = rows * np.sin(angle) + columns * np.cos(angle)
        waves += np.cos(2 * np.pi * along / period + rng.uniform(0, 7))
    if rng.random() < 0.1:
        waves = (-1.0) ** (rows + columns)
    waves *= log_uniform(rng, 0.015, 0.3) * (field(rng, 60) > rng.choice([-9, 0]))
    ground = rng.uniform(0.3, 0.7) + rng.choice([0, rng.random()]) * (
        _tones(rng, photo, SIZE) - 0.5
    )
    return as_bytes(ground + waves[..., None])


def thumbnails(rng: Rng, photo: np.ndarray) -> np.ndarray:
    """Pictures reduced so far that every pixel differs from the next."""
    side, sheet = int(rng.choice([16, 24, 32, 48, 64, 96])), Image.new("RGB", (SIZE, SIZE))
    whole, shortest = Image.fromarray(photo), min(photo.shape[:2])
    for row, column in np.ndindex((SIZE // side,) * 2):
        span = shortest * rng.uniform(0.5, 1)
        left, top = (rng.uniform(0, n - span) for n in whole.size)
        small = whole.resize(
            (side, side), Image.Resampling.LANCZOS, (left, top, left + span, top + span)
        )
        sheet.paste(small.rotate(90 * int(rng.integers(4))), (column * side, row * side))
    return np.asarray(sheet)


def dots(rng: Rng, photo: np.ndarray) -> np.ndarray:
    """Single pixels that were drawn: dotted paper, a scatter plot, or a sparse mask on black."""
    cover, kind = np.zeros((SIZE, SIZE)), rng.random()
    if kind < 0.35:
        down, across = rng.integers(3, 17, 2)
        cover[::down, :: down if rng.random() < 0.7 else across] = 1
    elif kind < 0.75:
        for _ in range(rng.integers(1, 4)):
            spread, count = rng.uniform(5, 28, 2), int(log_uniform(rng, 150, 1500))
            places = rng.normal(rng.uniform(50, SIZE - 50, 2), spread, (count, 2))
            cover[*places.clip(0, SIZE - 1).astype(int).T] = 1
        cover = cover[..., None] * (rng.random((SIZE, SIZE, 3)) < rng.choice([1, 1, 0.6]))
    else:
        return as_bytes(1.0 * (rng.random(cover.shape) < log_uniform(rng, 0.002, 0.1)))
    return _inked(rng, cover)


def code(rng: Rng, photo: np.ndarray) -> np.ndarray:
    """A bar code of one or two dimensions, whose cells are one to three pixels wide."""
    cell, rows = rng.integers(1, 4), rng.choice([1, SIZE, SIZE])
    bits = (rng.random((rows, SIZE)) < 0.5).repeat(SIZE // rows, 0)
    return _inked(rng, 1.0 * bits.repeat(cell, 0).repeat(cell, 1)[:SIZE, :SIZE])


# How often each is drawn.
SHARP: dict[Scene, float] = {text: 4, drawing: 4, halftone: 5, dither: 6, lattice: 3, labels: 2}
SHARP |= {grains: 2, dead_leaves: 1}


def pick(rng: Rng, shares: dict[Scene, float]) -> Scene:
    odds = np.array(list(shares.values()))
    return list(shares)[rng.choice(len(odds), p=odds / odds.sum())]


class Gallery:
    """A stock of scenes that slowly turns over, since drawing one takes longer than using it."""

    STOCK, TURNOVER = 1500, 0.08

    def __init__(self, shares: dict[Scene, float], photos: list[np.ndarray]) -> None:
        self.shares, self.photos = shares, photos
        self.stock: list[np.ndarray] = []

    def pick(self, rng: Rng) -> np.ndarray:
        if rng.random() < max(self.TURNOVER, 1 - len(self.stock) / 100):
            scene = pick(rng, self.shares)(rng, self.photos[rng.integers(len(self.photos))])
            self.stock = [*self.stock[-self.STOCK :], scene]
            return scene
        return self.stock[rng.integers(len(self.stock))]
