"""Zeiss's CZI, through czifile (the `microscopy` extra). Each scene is a series.

A file is a heap of blocks, each with its place along every axis. They are put together here, since
the czifile that Python 3.11 gets has no scenes, and drops a block that it cannot decode.
"""

import collections
import io
import math
from collections.abc import Callable
from typing import Any, BinaryIO, NamedTuple

import imagecodecs
import numpy as np

from icrestore.errors import IcrestoreError, need
from icrestore.io import czi_optics, stacks
from icrestore.io.picture import Contents, Picture
from icrestore.limits import check_size

_INNER = "TZCYX"
_ZSTD, _ZSTD_WITH_HEADER = 5, 6
_BYTES_APART = b"\x03\x01\x01"  # that header, if all the low bytes come before all the high ones


class _Block(NamedTuple):
    start: dict[str, int]  # S is the scene, and M the tile of a mosaic
    size: dict[str, int]
    samples: int
    dtype: np.dtype
    compression: int
    segment: Callable[[], Any]


def _block(file: Any, entry: Any) -> _Block:
    """From either of czifile's interfaces, that of 2019 or that of 2026."""
    old = hasattr(entry, "data_segment")
    axes = (entry.axes if old else entry.dims)[:-1]
    start, size = (dict(zip(axes, map(int, v), strict=False)) for v in (entry.start, entry.shape))
    start |= {"M": entry.mosaic_index or 0} | ({} if old else {"S": entry.scene_index})
    segment = entry.data_segment if old else lambda: entry.read_segment_data(file)
    dtype = np.dtype(entry.dtype).base
    return _Block(start, size, entry.shape[-1], dtype, int(entry.compression), segment)


def _series(file: Any) -> list[list[_Block]]:
    """The full-size blocks of each scene, view, phase and so on."""
    found = collections.defaultdict(list)
    for entry in file.subblock_directory:
        if entry.file_part:
            raise IcrestoreError("it is split over several files: save it as one")
        if tuple(entry.shape) == tuple(entry.stored_shape):
            block = _block(file, entry)
            others = sorted(block.start.keys() - {*_INNER, "S", "M"})
            found[tuple(block.start.get(axis, 0) for axis in ["S", *others])].append(block)
    if not found:
        raise IcrestoreError("it holds no picture at full size: export it as OME-TIFF")
    return [found[key] for key in sorted(found)]


def contents(stream: BinaryIO) -> Contents:
    with need("czifile", "microscopy").CziFile(stream) as file:
        return Contents(len(_series(file)))


def _unzipped(block: _Block, data: bytes) -> np.ndarray:
    header = data[: data[0]] if block.compression == _ZSTD_WITH_HEADER else b""
    length = math.prod(block.size.values()) * block.samples * block.dtype.itemsize
    stored = np.frombuffer(imagecodecs.zstd_decode(data[len(header) :], out=length), np.uint8)
    if header == _BYTES_APART and block.dtype.itemsize == 2:
        stored = stored.reshape(2, -1).T.ravel()
    pixels = stored.view(block.dtype).reshape(-1, block.samples)
    return pixels[:, [2, 1, 0, 3][: block.samples]] if block.samples > 2 else pixels


def _pixels(block: _Block, file_size: int) -> np.ndarray:
    """With the axes `_INNER`, then samples."""
    if not 0 < (segment := block.segment()).data_size <= file_size:  # czifile would allocate it
        raise ValueError("a block is cut short")
    own, shape = segment.directory_entry, (*block.size.values(), block.samples)
    if not tuple(own.shape) == tuple(own.stored_shape) == shape:  # czifile would stretch it
        raise ValueError("a block differs from its entry in the directory")
    is_zstd = block.compression in (_ZSTD, _ZSTD_WITH_HEADER)
    stored = _unzipped(block, bytes(segment.data(raw=True))) if is_zstd else segment.data()
    axes = [axis for axis in block.size if axis in _INNER]
    axes += [axis for axis in _INNER if axis not in axes]
    stored = stored.reshape([*(block.size.get(axis, 1) for axis in axes), block.samples])
    return stored.transpose([*map(axes.index, _INNER), len(axes)])


def read(stream: BinaryIO, as_kernel: bool, series: int) -> Picture:
    file_size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    with need("czifile", "microscopy").CziFile(stream) as file:
        blocks = sorted(_series(file)[series], key=lambda block: block.start["M"])
        starts = np.array([[block.start.get(axis, 0) for axis in _INNER] for block in blocks])
        ends = starts + [[block.size.get(axis, 1) for axis in _INNER] for block in blocks]
        corner, dtype = starts.min(0), np.result_type(*{block.dtype for block in blocks})
        shape = [*(ends.max(0) - corner).tolist(), blocks[0].samples]
        check_size(shape, _INNER + "S", as_kernel)
        if dtype.kind not in "iuf" or len({block.samples for block in blocks}) > 1:
            raise IcrestoreError("its channels are complex, or mix grey and colour: export each")
        pixels, found = np.zeros(shape, dtype), np.zeros(shape[:3], bool)
        for block, start, end in zip(blocks, starts - corner, ends - corner, strict=True):
            where = tuple(map(slice, start, end))
            pixels[where], found[where[:3]] = _pixels(block, file_size), True
        channels = range(corner[2], corner[2] + shape[2])
        about = czi_optics.parse(file.metadata() or "", blocks[0].start.get("S", 0), channels)
    tiles = len({tuple(start[3:]) for start in starts})
    notes = (f"its {tiles} tiles are joined as they lie, without blending",) * (tiles > 1)
    doubt = (
        f"{np.sum(~found)} of its {found.size} planes were not saved, and are black: check the file"
    )
    pixels, axes = stacks.arranged(pixels, _INNER + "S")
    return Picture(pixels, axes, "czi", notes=notes, warnings=(doubt,) * (not found.all()), **about)
