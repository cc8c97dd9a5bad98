"""Restores an OME-Zarr picture that is too large to hold, a slab of planes or a block at a time."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from icrestore.errors import blaming
from icrestore.io import backups, formats, provenance
from icrestore.io.atomic import folder_atomically
from icrestore.io.log import Row
from icrestore.io.ome_zarr import Image, Where
from icrestore.io.ome_zarr_writer import Writer
from icrestore.io.picture import Picture
from icrestore.io.tasks import PIPE, Task
from icrestore.layout import full_scale
from icrestore.pipeline import blocks, hedging, write
from icrestore.pipeline.figures import Drawing
from icrestore.pipeline.history import Progress
from icrestore.pipeline.request import Request
from icrestore.pipeline.restoration import run
from icrestore.pipeline.result import Result
from icrestore.report.sections import Sections

SLAB_VALUES = 2**26  # chosen: 256 MB as floats, and a stack of this size is still restored whole


def large_image(task: Task, request: Request) -> Image | None:
    """The task's input, if it is to be restored in slabs. Scores and reports need it whole."""
    path, reports = task.home / task.input, (request.plot, request.save_kernel, request.residual)
    if task.problem or task.reference or any(reports) or task.input == PIPE:
        return None
    if not formats.is_zarr(path):
        return None
    image = formats.open_zarr(path, task.series)
    return image if task.format(image.about) == "zarr" and image.array.size > SLAB_VALUES else None


def _share(progress: Progress, done: int, count: int, share: float, row: Row) -> None:
    progress((done + share) / count, row)


def _together(results: list[Result], parts: str) -> Result:
    """The settings of the first part that was restored, with the time and the remarks of all."""
    first = next((result for result in results if result.history), results[0])
    seconds = sum(result.seconds for result in results)
    notes = [f"it was restored in {len(results)} {parts}"]
    warnings = [warning for result in results for warning in result.warnings]
    if first.estimated and len(results) > 1:
        notes.append("each had its own estimates, and those of one are reported")
    if "kernel" in first.estimated and any(
        not np.array_equal(r.kernel, first.kernel) for r in results
    ):
        warnings.append("the blur that was found differs between its slabs: give --kernel")
    notes += [note for result in results for note in result.notes]
    report = first.report | {"seconds": seconds} | hedging.reported(notes)
    return dataclasses.replace(first, seconds=seconds, report=report).remarked(notes, warnings)


def _parts(
    image: Image,
    request: Request,
    places: list[Where],
    progress: Progress | None,
    as_floats: bool = False,
) -> Iterator[tuple[Picture, Result]]:
    for done, where in enumerate(places):
        with formats.decoding("zarr"):
            part = image.read(where)
        shown = progress and functools.partial(_share, progress, done, len(places))
        yield part, run(part, request, None, shown, as_floats=as_floats)


def _in_slabs(
    image: Image,
    request: Request,
    folder: Path,
    progress: Progress | None,
    drawing: Drawing | None,
    writing: Callable[[], AbstractContextManager[Any]],
) -> tuple[Result, Writer, Picture]:
    """The results together, and the writer with the first part that it took."""
    slabs, results = list(image.slabs(SLAB_VALUES)), list[Result]()
    for where, (slab, result) in zip(slabs, _parts(image, request, slabs, progress), strict=True):
        restored = write.restored_picture(result, slab, request)
        with writing():
            if not results:
                sides = zip(image.array.shape, image.about.axes, strict=True)
                shape = tuple(n * result.scale if axis in "YX" else n for n, axis in sides)
                writer, first = Writer(folder, restored, shape), restored
            writer.put(restored.pixels, where)
        if drawing:
            drawing.add(slab.pixels, result, where)
        results.append(dataclasses.replace(result, image=None, residual=None))
    return _together(results, "slab(s) of whole planes"), writer, first


def _in_blocks(
    image: Image,
    request: Request,
    folder: Path,
    progress: Progress | None,
    drawing: Drawing | None,
    writing: Callable[[], AbstractContextManager[Any]],
) -> tuple[Result, Writer, Picture]:
    """Likewise for a volume. Its blocks fade into each other, so they are summed as floats."""
    own = dataclasses.replace(blocks.with_one_kernel(image, request), residual=False)
    cuts, results = list(blocks.cut(image, own, SLAB_VALUES)), list[Result]()
    own = blocks.unwrapped(image, own, cuts[0])
    parts = _parts(image, own, [block.source for block in cuts], progress, as_floats=True)
    for block, (part, result) in zip(cuts, parts, strict=True):
        share = block.share(result.image).astype(np.float32)
        with writing():
            if not results:
                first = write.restored_picture(
                    dataclasses.replace(result, image=share), part, request
                )
                writer = Writer(folder, first, image.array.shape)
            writer.levels[0][block.target] += share
        results.append(dataclasses.replace(result, image=None))
    result = _together(results, "overlapping block(s), and is written as floats")
    for where in image.slabs(SLAB_VALUES) if drawing or len(writer.levels) > 1 else ():
        with writing():
            writer.put(slab := writer.levels[0][where], where)
        if drawing:
            drawing.add(image.read(where).pixels, dataclasses.replace(result, image=slab), where)
    return result, writer, first


def restore(
    image: Image, task: Task, request: Request, progress: Progress | None, budget: int = 0
) -> Result:
    """The result has no `image`: that is on disk. With a `budget`, it has figures."""
    digest = provenance.checksum(task.home / task.input)
    stand_in = dataclasses.replace(image.about, pixels=np.frombuffer(digest.encode(), np.uint8))
    fingerprint, drawing = request.fingerprint(stand_in), None
    if budget:
        sections = Sections.through_middle(image.about.axes, image.array.shape)
        drawing = Drawing(image.about, sections, fingerprint, budget)
        request = dataclasses.replace(request, residual=True)
    if request.resume and (earlier := write.written_before(stand_in, request, task, whole=False)):
        return drawing.onto(earlier, task, image.array) if drawing else earlier
    path = task.home / task.output
    writing = functools.partial(blaming, f"cannot write {task.output}")
    with writing():
        formats.check_destination(path)
    with folder_atomically(path) as folder:
        way = _in_blocks if blocks.is_volume(image, request) else _in_slabs
        result, writer, first = way(image, request, folder, progress, drawing, writing)
        counts = full_scale(image.array.dtype)
        record = write.record_of(result, first, request, fingerprint, counts)
        with writing():
            writer.describe(first := dataclasses.replace(first, record=task.signed(record)))
            kept = backups.before_result(path, first, task.named)
    result = dataclasses.replace(result, report=write.names(task) | result.report)
    result = result.remarked([*filter(None, [task.note]), *kept])
    return drawing.onto(result, task, image.array) if drawing else result
