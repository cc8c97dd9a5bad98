"""Draws a picture's sections and its kernel, as large and as exactly as a budget allows."""

import base64
import dataclasses
import io
import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage

from icrestore.io.optics import Spacing
from icrestore.report.entry import Figures
from icrestore.report.sections import Sections
from icrestore.report.stretch import Stretch

# Bytes of figures. The page's share leaves 8 kB of text to each of 1,000 pictures in 50 MB.
PAGE_BUDGET, LEAST_BUDGET, MOST_BUDGET = 40_000_000, 40_000, 6_000_000
SIDES = (1024, 768, 512, 384, 320, 256, 224, 192, 160, 144, 128, 112, 96, 80, 64, 32)
# Of JPEG. Noise still looks like noise, and a residual, which is little else, costs the most.
QUALITY, RESIDUAL_QUALITY = 80, 40
LEAST_BYTES = 0.25  # for a pixel of a view's three JPEGs; it only saves trying hopeless sizes
RESIDUAL_RANGE = 4  # deviations each way, as in a PNG from --residual
DECADES = 4  # below its peak that a 3-D kernel is shown to, so that its cone can be seen
AXIS_NAMES = {"Y": "y", "Z": "z", "T": "t", "C": "channel", "R": "position"}
FLATTEST = 6  # the most that an xz section is wider than tall, on screen
COLOURS = {"red": (1, 0, 0), "green": (0, 1, 0), "blue": (0, 0, 1)}
COLOURS |= {"magenta": (1, 0, 1), "cyan": (0, 1, 1), "yellow": (1, 1, 0)}
MOST_CHANNELS, LONGEST_NAME = len(COLOURS), 40


def budget(pictures: int) -> int:
    """For the figures of each."""
    return min(max(PAGE_BUDGET // pictures, LEAST_BUDGET), MOST_BUDGET)


def size(figures: Figures) -> int:
    return len(json.dumps(figures))


def palette(channels: int) -> list[str]:
    return {1: ["grey"], 2: ["green", "magenta"]}.get(channels) or [*COLOURS][:channels]


def _image(shares: np.ndarray) -> Image.Image:
    """From (channel, row, column), each channel in its colour."""
    mixing = np.array([COLOURS.get(name, (1,)) for name in palette(len(shares))], np.float32)
    mixed = np.tensordot(shares, mixing / mixing.sum(0), (0, 0))
    pixels = np.rint(255 * mixed).astype(np.uint8)
    return Image.fromarray(pixels[..., 0] if len(shares) == 1 else pixels)


def _address(image: Image.Image, exact: bool, quality: int = QUALITY) -> str:
    stream, format = io.BytesIO(), "png" if exact else "jpeg"
    details = {} if exact else {"quality": quality, "subsampling": 0, "optimize": True}
    image.save(stream, format, **details)
    return f"data:image/{format};base64,{base64.b64encode(stream.getvalue()).decode()}"


@dataclasses.dataclass(frozen=True)
class _View:
    label: str
    place: str
    images: dict[str, Image.Image]
    aspect: float  # width over height, on screen
    keeps_shape: bool = True

    def encoded(self, side: int, exact: bool) -> dict[str, Any]:
        width, height = self.images["after"].size
        factor = min(side / max(width, height), 1)
        limit = [max(round(n * factor), 1) if self.keeps_shape else side for n in (width, height)]
        addresses = {}
        for name, image in self.images.items():
            # Averaging would make the residual look smaller than it is.
            method = Image.Resampling.NEAREST if name == "residual" else Image.Resampling.BOX
            smaller = image.resize(
                (min(image.width, limit[0]), min(image.height, limit[1])), method
            )
            addresses[name] = _address(
                smaller, exact, RESIDUAL_QUALITY if name == "residual" else QUALITY
            )
        remarks = [self.place, f"reduced to {factor:.0%}" * (factor < 1), "JPEG" * (not exact)]
        caption = ", ".join(filter(None, remarks))
        return {"label": self.label, "caption": caption, "aspect": self.aspect, **addresses}

    def detail(self, side: int) -> "_View":
        """Its busiest part, pixel for pixel, since reducing a picture hides its noise and blur."""
        before, after = self.images["before"], self.images["after"]
        side = side * before.width // after.width
        width, height = min(side, before.width), min(side, before.height)
        step = max(side // 16, 1)
        coarse = after.resize((-(-before.width // step), -(-before.height // step))).convert("F")
        edges = ndimage.gaussian_gradient_magnitude(np.asarray(coarse), 1)
        busy = ndimage.gaussian_filter(edges, side / step / 4, mode="constant")
        row, column = (int(i) * step for i in np.unravel_index(busy.argmax(), busy.shape))
        left = min(max(column - width // 2, 0), before.width - width)
        top = min(max(row - height // 2, 0), before.height - height)
        images = {}
        for name, image in self.images.items():
            n = image.width // before.width
            images[name] = image.crop((n * left, n * top, n * (left + width), n * (top + height)))
        place = f"{width} by {height} pixels of the input, from column {left} and row {top}"
        return _View("detail", place, images, width / height)


def _z_step(spacing: Spacing | None) -> float | None:
    """In pixels."""
    return spacing.z / spacing.x if spacing and spacing.z and spacing.x else None


def _views(sections: Sections, stretches: list[Stretch], spacing: Spacing | None) -> list[_View]:
    def images(cuts: dict[str, np.ndarray]) -> dict[str, Image.Image]:
        made = {}
        for name, cut in cuts.items():
            if name == "residual":
                shares = 0.5 + np.nan_to_num(cut[: len(stretches)]) / (2 * RESIDUAL_RANGE)
            else:
                shares = np.stack([s(plane) for s, plane in zip(stretches, cut, strict=False)])
            made[name] = _image(shares.clip(0, 1))
        return made

    axes, at, depth = sections.axes, sections.at, sections.depth
    height, width = sections.xy["before"].shape[1:]
    if depth is None:
        return [_View("whole", f"{width} by {height} pixels", images(sections.xy), width / height)]

    def place(*fixed: int) -> str:
        return ", ".join(
            f"{AXIS_NAMES.get(axes[i], 'index')} = {at[i]} of 0 to {sections.shape[i] - 1}"
            for i in fixed
        )

    known = axes[depth] == "Z" and _z_step(spacing)
    true = width / (sections.shape[depth] * (known or 1))
    aspect = min(max(true, 1 / FLATTEST), FLATTEST)
    across = place(axes.index("Y"), *(i for i in sections.stack_axes if i != depth))
    across += ", to scale" if known and aspect == true else ", not to scale"
    return [
        _View("xy", place(*sections.stack_axes), images(sections.xy), width / height),
        _View("xt" if axes[depth] == "T" else "xz", across, images(sections.xz), aspect, False),
    ]


def _kernel(kernels: np.ndarray, side: int, spacing: Spacing | None) -> dict[str, Any]:
    """From (channel, row, column), side by side; or from volumes, with xz under xy."""
    caption = "{2} by {1} pixels, linear from 0 to its peak".format(*kernels.shape)
    if kernels.ndim == 4:
        _, depth, rows, columns = kernels.shape
        true = round(depth * (_z_step(spacing) or 0))
        height = min(max(true, depth), max(2 * columns, depth))
        scale = "to scale" if height == true else "not to scale"
        caption = (
            f"{columns} by {rows} by {depth} voxels, xy above xz, {scale}, "
            f"logarithmic over {DECADES} decades"
        )
        xz = kernels[:, np.arange(height) * depth // height, rows // 2]
        cuts = np.concatenate([kernels[:, depth // 2], np.zeros_like(xz[:, :1]), xz], 1)
        kernels = np.log10((cuts / cuts.max((1, 2), keepdims=True) * 10**DECADES).clip(min=1))
    shares = (kernels / kernels.max((1, 2), keepdims=True)).clip(0, 1)
    image = _image(np.hstack([*shares])[None])
    image.thumbnail((side, side), Image.Resampling.BOX)
    caption += ", for each channel in turn" * (len(kernels) > 1)
    return {"image": _address(image, exact=True), "caption": caption}


def _attempts(views: list[_View], allowed: int) -> Iterator[tuple[int, list[dict[str, Any]]]]:
    """From the best to the smallest."""
    whole = views[0].images["after"]
    longest, tried = max(whole.size), False
    for side in SIDES:
        pixels = whole.width * whole.height * min(side / longest, 1) ** 2
        if pixels * LEAST_BYTES > allowed or (tried and side >= longest and side != SIDES[-1]):
            continue
        tried = True
        shown = [views[0], *([views[0].detail(side)] if longest > side else []), *views[1:]]
        for exact in (True, False) if 4 * pixels * LEAST_BYTES < allowed else (False,):
            yield side, [view.encoded(side, exact) for view in shown]


def draw(
    sections: Sections,
    channels: int,
    colour: bool,
    spacing: Spacing | None,
    kernels: np.ndarray,
    allowed: int,
    names: Sequence[str] = (),
) -> Figures:
    """`colour` says that the channels are red, green and blue, which share one stretch. Others
    may have `names`."""
    before, after = (sections.xy[name][:channels] for name in ("before", "after"))
    if colour or channels == 1:
        stretches = [Stretch.of(before, after, colour)] * channels
        told = str(stretches[0])
    else:
        stretches = [Stretch.of(*pair, False) for pair in zip(before, after, strict=True)]
        labels = {i: f" ({name[:LONGEST_NAME]})" for i, name in enumerate(names) if name}
        told = "; ".join(
            f"channel {i}{labels.get(i, '')} in {hue}, {stretches[i]}"
            for i, hue in enumerate(palette(channels))
        )
    for side, views in _attempts(_views(sections, stretches, spacing), allowed):
        figures: Figures = {"stretch": told, "views": views}
        if kernels.size > 1:
            figures["kernel"] = _kernel(kernels, side // 2, spacing)
        if size(figures) <= allowed:
            break
    return figures
