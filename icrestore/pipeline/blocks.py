"""Deconvolves an OME-Zarr volume that is too large to hold, in overlapping blocks on disk."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import numpy as np
import torch

from icrestore.engine.padding import shared_margins
from icrestore.io import formats
from icrestore.io.ome_zarr import Image, Where
from icrestore.pipeline import tiles
from icrestore.pipeline.describe import describe
from icrestore.pipeline.read import read
from icrestore.pipeline.request import Request


@dataclasses.dataclass(frozen=True)
class Block:
    source: Where  # what is read
    inner: Where  # the part of its result that is used
    target: Where  # where that is added
    sides: tuple[np.ndarray, ...]  # its weight along each axis

    def share(self, result: np.ndarray) -> np.ndarray:
        return result[self.inner] * functools.reduce(np.multiply.outer, self.sides)


def is_volume(image: Image, request: Request) -> bool:
    """Whether the flags give a blur across its planes."""
    return "Z" in image.about.axes and bool(request.modality or request.degradation.is_volumetric)


def with_one_kernel(image: Image, request: Request) -> Request:
    """With the PSF made once, for the whole depth, so that every block has the same."""
    sides = zip(image.array.shape, image.about.axes, strict=True)
    with formats.decoding("zarr"):
        column = image.read(tuple(slice(0, n if axis in "CZ" else 1) for n, axis in sides))
    measurement = read(dataclasses.replace(column, record=None, notes=(), warnings=()))
    known, _ = describe(measurement, request)
    return dataclasses.replace(
        request,
        settings={key: value for key, value in request.settings.items() if key != "kernel"},
        degradation=known,
        psf=None,
        no_record=True,
        notes=(*request.notes, *measurement.notes),
        warnings=(*request.warnings, *measurement.warnings),
    )


def cut(image: Image, request: Request, most: int) -> Iterator[Block]:
    """Blocks of about `most` values, with every channel, for each time point."""
    axes, shape = image.about.axes, image.array.shape
    sizes = dict(zip(axes, shape, strict=True))
    margins = shared_margins(torch.from_numpy(request.degradation.kernel))
    volume, room = tuple(sizes[axis] for axis in "ZYX"), most // sizes.get("C", 1)
    others = (range(1 if axis in "CZYX" else n) for axis, n in zip(axes, shape, strict=True))
    for place, spans in itertools.product(
        itertools.product(*others), tiles.cut_volume(volume, margins, False, room=room)
    ):
        parts = []
        for axis, index, n in zip(axes, place, shape, strict=True):
            if axis in "ZYX":
                span = spans["ZYX".index(axis)]
                source = slice(int(span.source[0]), int(span.source[-1]) + 1)
                parts.append((source, span.inner, span.target, span.weight))
            else:
                whole = slice(0, n) if axis == "C" else slice(index, index + 1)
                parts.append((whole, slice(None), whole, np.ones(1, np.float32)))
        yield Block(*zip(*parts, strict=True))
