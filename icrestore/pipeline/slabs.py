"""Restores an OME-Zarr picture that is too large to hold, a slab of planes at a time."""

import dataclasses
import functools

import numpy as np

from icrestore.errors import blaming
from icrestore.io import backups, formats, provenance
from icrestore.io.atomic import folder_atomically
from icrestore.io.log import Row
from icrestore.io.ome_zarr import Image
from icrestore.io.ome_zarr_writer import Writer
from icrestore.io.tasks import PIPE, Task
from icrestore.layout import full_scale
from icrestore.pipeline import write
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


def _together(results: list[Result]) -> Result:
    """The first slab's settings, with the time and the remarks of all."""
    first, seconds = results[0], sum(result.seconds for result in results)
    notes = [f"it was restored in {len(results)} slab(s) of whole planes"]
    warnings = [warning for result in results for warning in result.warnings]
    if first.estimated and len(results) > 1:
        notes.append("each slab had its own estimates, and those of the first are reported")
    if "kernel" in first.estimated and any(
        not np.array_equal(r.kernel, first.kernel) for r in results
    ):
        warnings.append("the blur that was found differs between its slabs: give --kernel")
    first = dataclasses.replace(first, seconds=seconds, report=first.report | {"seconds": seconds})
    return first.remarked(
        [*notes, *(note for result in results for note in result.notes)], warnings
    )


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
    path, slabs, axes = task.home / task.output, list(image.slabs(SLAB_VALUES)), image.about.axes
    writing = functools.partial(blaming, f"cannot write {task.output}")
    with writing():
        formats.check_destination(path)
    results: list[Result] = []
    with folder_atomically(path) as folder:
        for where in slabs:
            with formats.decoding("zarr"):
                slab = image.read(where)
            shown = progress and functools.partial(_share, progress, len(results), len(slabs))
            result = run(slab, request, None, shown)
            restored = write.restored_picture(result, slab, request)
            with writing():
                if not results:
                    sides = zip(image.array.shape, axes, strict=True)
                    shape = tuple(n * result.scale if axis in "YX" else n for n, axis in sides)
                    writer, first = Writer(folder, restored, shape), restored
                writer.put(restored.pixels, where)
            if drawing:
                drawing.add(slab.pixels, result, where)
            results.append(dataclasses.replace(result, image=None, residual=None))
        result = _together(results)
        counts = full_scale(image.array.dtype)
        record = write.record_of(result, first, request, fingerprint, counts)
        with writing():
            writer.describe(first := dataclasses.replace(first, record=task.signed(record)))
            kept = backups.before_result(path, first, task.named)
    result = dataclasses.replace(result, report=write.names(task) | result.report)
    result = result.remarked([*filter(None, [task.note]), *kept])
    return drawing.onto(result, task, image.array) if drawing else result
