"""Deconvolves an OME-Zarr volume that is too large to hold, in overlapping blocks on disk."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import numpy as np
import torch

from icrestore.degradation import Degradation
from icrestore.engine.padding import shared_margins
from icrestore.io import formats
from icrestore.io.ome_zarr import Image, Where
from icrestore.pipeline import tiles
from icrestore.pipeline.describe import describe
from icrestore.pipeline.read import Measurement, read
from icrestore.pipeline.request import Request

DESCRIBED = ("kernel", "gain", "read_noise")  # settings that a Degradation has taken in
NOT_WRAPPED = "it is too large to wrap round, so its borders were taken for open"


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
    depth = dict(zip(image.about.axes, image.array.shape, strict=True)).get("Z", 1)
    return depth > 1 and bool(request.modality or request.degradation.is_volumetric)


def _described(image: Image, request: Request) -> tuple[Degradation, Measurement]:
    """What is known of the whole, for which only one column of its voxels is read."""
    sides = zip(image.array.shape, image.about.axes, strict=True)
    with formats.decoding("zarr"):
        column = image.read(tuple(slice(0, n if axis in "CZ" else 1) for n, axis in sides))
    column = dataclasses.replace(column, notes=(), warnings=())
    stand_in = np.broadcast_to(column.pixels, image.array.shape)
    measurement = dataclasses.replace(
        read(dataclasses.replace(column, record=None)),
        picture=dataclasses.replace(column, pixels=stand_in),
    )
    return describe(measurement, request)[0], measurement


def with_one_kernel(image: Image, request: Request) -> Request:
    """With the PSF made once, for the whole depth, so that every block has the same."""
    known, measurement = _described(image, request)
    return dataclasses.replace(
        request,
        settings={key: value for key, value in request.settings.items() if key not in DESCRIBED},
        degradation=known,
        psf=None,
        no_record=True,
        notes=(*request.notes, *measurement.notes),
        warnings=(*request.warnings, *measurement.warnings),
    )


def unwrapped(image: Image, request: Request, first: Block) -> Request:
    """With open borders, unless the `first` block, and so each one, holds a whole volume."""
    known = request.degradation
    sides = zip(first.source, image.array.shape, image.about.axes, strict=True)
    is_whole = all(part.stop == n for part, n, axis in sides if axis in "ZYX")
    if is_whole or "boundary" not in known.sources or known.boundary == "open":
        return request
    opened, warnings = dataclasses.replace(known, boundary="open"), (*request.warnings, NOT_WRAPPED)
    return dataclasses.replace(request, degradation=opened, warnings=warnings)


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
