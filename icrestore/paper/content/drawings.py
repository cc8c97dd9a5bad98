"""Ink on paper: text, line art, plans and charts. matplotlib is imported only to draw them."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from icrestore.paper.content.canvas import Shape, saved

Colour = tuple[int, int, int]

# Files that come with matplotlib.
FONTS = ("DejaVuSerif", "DejaVuSans", "STIXGeneral", "DejaVuSansMono", "DejaVuSerif-Italic")
PAPERS_AND_INKS: tuple[tuple[Colour, Colour], ...] = (
    ((255, 255, 255), (0, 0, 0)),
    ((244, 236, 216), (52, 40, 30)),
    ((255, 255, 255), (20, 40, 140)),
    ((24, 48, 96), (235, 240, 250)),
    ((250, 250, 250), (70, 70, 70)),
)
_PROSE = (
    "The ferry left at 7:45, with twelve crates of quinces, a jukebox and Mrs Whitlock's piano. "
    "By noon the fog had lifted; Harbour Office (No. 3) logged a brisk wind, 18 knots, and "
    "a dozen yachts waiting for the evening tide."
)
_SUPERSAMPLING = 4  # for smooth lines; without it they are hard, as in a 1-bit scan


def _font(number: int, size: int) -> ImageFont.FreeTypeFont:
    import matplotlib  # noqa: PLC0415

    name = f"{FONTS[number % len(FONTS)]}.ttf"
    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts", "ttf", name), size)


def _sheet(shape: Shape, number: int, zoom: int) -> tuple[Image.Image, ImageDraw.ImageDraw, Colour]:
    paper, ink = PAPERS_AND_INKS[number % len(PAPERS_AND_INKS)]
    sheet = Image.new("RGB", (shape[1] * zoom, shape[0] * zoom), paper)
    return sheet, ImageDraw.Draw(sheet), ink


def text(rng: np.random.Generator, shape: Shape, number: int) -> np.ndarray:
    """From full pages of small print to a few large lines. Every fourth is not anti-aliased."""
    sheet, pen, ink = _sheet(shape, number, 1)
    pen.fontmode = "1" if number % 4 == 1 else "L"
    size = (11, 14, 9, 18, 12, 26, 10)[number % 7]
    font, margin = _font(number + number // 5, size), int(rng.integers(4, 20))
    for top in range(margin, shape[0] - margin - size, round(size * rng.uniform(1.2, 1.7))):
        words = list(rng.choice(_PROSE.split(), 16))
        while font.getlength(" ".join(words)) > shape[1] - 2 * margin:
            words.pop()
        pen.text((margin, top), " ".join(words), ink, font)
    return saved(np.asarray(sheet) / 255, number)


def line_art(rng: np.random.Generator, shape: Shape, number: int) -> np.ndarray:
    """Outlined shapes, some filled with flat colour, under pen strokes and hatching."""
    zoom = 1 if number % 4 == 1 else _SUPERSAMPLING
    sheet, pen, ink = _sheet(shape, number, zoom)
    turn = np.linspace(0, 2 * np.pi, 200)

    def curve(radius: float, harmonics: int) -> list[float]:
        orders = np.arange(1, harmonics + 1)[:, None, None]
        phases = rng.uniform(0, 2 * np.pi, (harmonics, 1, 2))
        loop = (np.sin(orders * turn[:, None] + phases) / orders**1.5).sum(0)
        return (rng.random(2) * sheet.size + loop * radius * zoom).ravel().tolist()

    for _ in range(rng.integers(5, 12)):
        outline = curve(rng.uniform(15, 50), 3)
        if number % 2 == 0:
            pen.polygon(outline, tuple(rng.integers(60, 256, 3).tolist()))
        pen.line(outline, ink, zoom * int(rng.integers(1, 4)), "curve")
    for _ in range(rng.integers(4, 10)):
        pen.line(curve(rng.uniform(30, 90), 6)[:160], ink, zoom)
    for _ in range(3):
        start, stroke = rng.random(2) * sheet.size, rng.uniform(15, 35, 2) * zoom
        for step in range(12):
            a = start + np.array([5 * zoom * step, 0])
            pen.line([*a.tolist(), *(a + stroke).tolist()], ink, zoom)
    return saved(np.asarray(sheet.reduce(zoom)) / 255, number)


def plan(rng: np.random.Generator, shape: Shape, number: int) -> np.ndarray:
    """Rooms with single or double walls, doors, stairs and their areas."""
    zoom = 1 if number % 2 else _SUPERSAMPLING
    sheet, pen, ink = _sheet(shape, number, zoom)
    font = _font(1, 9 * zoom)
    rooms = [np.array([10, 10, shape[1] - 10, shape[0] - 10])]  # left, top, right, bottom
    for _ in range(rng.integers(4, 9)):
        first = rooms.pop(0)
        second, axis = first.copy(), np.argmax(first[2:] - first[:2])
        wall = first[axis] + rng.uniform(0.35, 0.65) * (first[axis + 2] - first[axis])
        first[axis + 2] = second[axis] = wall
        rooms += [first, second]
    for index, room in enumerate(rooms):
        left, top, right, bottom = (room * zoom).tolist()
        pen.rectangle((left, top, right, bottom), None, ink, zoom * (1 + number % 3))
        if number % 3 == 0:
            gap = 3 * zoom
            pen.rectangle((left + gap, top + gap, right - gap, bottom - gap), None, ink, zoom)
        if index == 0:
            for step in range(top, bottom, 5 * zoom):
                pen.line((left, step, (left + right) // 2, step), ink, zoom)
            continue
        hinge, door = left + 6 * zoom, 13 * zoom
        pen.pieslice((hinge - door, top - door, hinge + door, top + door), 0, 90, None, ink, zoom)
        area = f"{np.prod(room[2:] - room[:2]) / 300:.1f} m²"
        pen.text(((left + right) / 2, (top + bottom) / 2 + 5 * zoom), area, ink, font, "mm")
    return saved(np.asarray(sheet.reduce(zoom)) / 255, number)


def chart(rng: np.random.Generator, shape: Shape, number: int) -> np.ndarray:
    """Curves, bars, points, a heat map or contours, with axes."""
    from matplotlib import style  # noqa: PLC0415
    from matplotlib.backends.backend_agg import FigureCanvasAgg  # noqa: PLC0415
    from matplotlib.figure import Figure  # noqa: PLC0415

    dpi = 64  # a power of two, so that the size in inches is exact
    with style.context(["default", ("default", "ggplot", "dark_background")[number % 3]]):
        figure = Figure((shape[1] / dpi, shape[0] / dpi), dpi)
        axes = figure.add_axes((0.18, 0.14, 0.78, 0.74), title=f"Trial {number + 1}")
        match number % 5:
            case 0:
                axes.plot(rng.normal(size=(60, 3)).cumsum(0))
                axes.grid(True)
            case 1:
                axes.bar(list("ABCDEFG"), rng.uniform(1, 9, 7), yerr=0.5, hatch="//")
            case 2:
                axes.scatter(rng.normal(size=250), rng.normal(size=250), s=8, c=rng.random(250))
            case 3:
                axes.imshow(rng.random((10, 12)), aspect="auto", interpolation="nearest")
            case _:
                axes.contour(rng.normal(size=(16, 16)).cumsum(0).cumsum(1), 14)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
    return saved(np.asarray(canvas.buffer_rgba())[..., :3] / 255, number)
