"""Step 6: writes the result, with its record, and whatever else was asked for."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from icrestore.degradation import RECORD
from icrestore.errors import IcrestoreError, blaming
from icrestore.io import backups, formats, record, residual
from icrestore.io.picture import Picture
from icrestore.io.tasks import PIPE, Task
from icrestore.layout import full_scale
from icrestore.pipeline.request import Request
from icrestore.pipeline.result import Result
from icrestore.pipeline.summary import parts_from, score
from icrestore.psf import saving

VARIES = "the blur varies across the frame: only a .npy holds it for --kernel grid:FILE"
OVERSHOOT, NOTICEABLE = 0.05, 0.01  # past 0 to 1, and a share of values: more than ringing gives


def _lost_to_clipping(pixels: np.ndarray, format: str) -> list[str]:
    if pixels.dtype.kind != "f" or format not in ("png", "jpeg"):
        return []
    share = (np.abs(pixels - 0.5) > 0.5 + OVERSHOOT).mean()
    note = f"{share:.0%} of its values lie outside 0 to 1, and were clipped: write a .tif for them"
    return [note] if share >= NOTICEABLE else []


def _write_reports(result: Result, picture: Picture, request: Request, task: Task) -> list[str]:
    notes: list[str] = []

    def save(what: str, name: Path, writer: Callable[..., None], *contents: object) -> None:
        with blaming(f"{task.output} is written, but not the {what}, {name}"):
            notes.extend(backups.before_report(task.home / name))
            writer(task.home / name, *contents)
            formats.mark_as_report(task.home / name, what)

    if request.save_kernel and result.degradation.is_volumetric:
        volumes = (result.degradation.kernels, request.voxel_size(picture))
        save("kernel", request.save_kernel, saving.save_volumes, *volumes)
    elif request.save_kernel and result.degradation.kernel_grid is not None:
        save("kernel", request.save_kernel, saving.save_grid, result.degradation.kernel_grid)
        is_grid = request.save_kernel.suffix.lower() == ".npy"
        notes.append(f"give that as --kernel grid:{request.save_kernel}" if is_grid else VARIES)
    elif request.save_kernel:
        each = result.degradation.channel_kernels
        save("kernel", request.save_kernel, saving.save, result.kernel if each is None else each)
    if isinstance(request.residual, Path):
        save("residual", request.residual, residual.write, result.residual, picture.axes, picture)
    if request.plot:
        from icrestore import plots  # noqa: PLC0415

        shown = (picture.pixels, result.image, picture.axes, result.history)
        save("plot", request.plot, plots.restoration, *shown, result.degradation.is_volumetric)
    return notes


def origin(result: Result) -> tuple[float, float]:
    """Where the centre of the input's first pixel lies in an enlarged result: at the centre of mass
    of the pixels that the kernel gathers into it. `corrupt` leaves that centre at 0."""
    if result.scale == 1 or result.degradation.sources.get("kernel") == RECORD:
        return 0.0, 0.0
    sides = (result.kernel.sum(1), result.kernel.sum(0))
    down, across = (len(side) // 2 - np.average(range(len(side)), weights=side) for side in sides)
    return round(float(down), 6), round(float(across), 6)


def names(task: Task) -> dict[str, Any]:
    """The first keys of a report."""
    return {"input": task.input, "output": task.output} | (
        {"series": task.series} if task.series else {}
    )


def restored_picture(result: Result, picture: Picture, request: Request) -> Picture:
    settings = request.fingerprint(Picture(np.zeros(0), ""))
    return dataclasses.replace(
        picture, pixels=result.image, zoom=result.scale, origin=origin(result), settings=settings
    )


def record_of(
    result: Result, restored: Picture, request: Request, fingerprint: str, counts: float
) -> bytes:
    """`counts` is the input's full scale."""
    asked = {k: v for k, v in request.settings.items() if k not in (*result.report, "device")}
    asked["denoiser"] = [Path(str(part)).name for part in asked.pop("denoiser", ())]
    report = record.finite(result.report | {"seconds": 0.0})  # so that equal runs give equal files
    details = {"fingerprint": fingerprint, "report": report, "options": asked}
    return record.Record(record.RESTORED, restored.size, result.degradation, details).encode(counts)


def write(
    result: Result, picture: Picture, request: Request, task: Task, source_type: str | None
) -> Result:
    restored = restored_picture(result, picture, request)
    if source_type == "uint8" and task.format(picture) == "png":
        restored = dataclasses.replace(restored, pixels=restored.converted(np.uint8))
    notes = _lost_to_clipping(restored.pixels, task.format(picture))
    result = result.remarked(warnings=formats.losses(restored, task.format(picture)))
    counts = full_scale(picture.pixels.dtype)
    encoded = record_of(result, restored, request, request.fingerprint(picture), counts)
    notes += task.write(dataclasses.replace(restored, record=encoded))
    notes += _write_reports(result, picture, request, task)
    report = names(task) | result.report
    return dataclasses.replace(result, notes=(*result.notes, *notes), report=report)


def written_before(
    picture: Picture, request: Request, task: Task, whole: bool = True
) -> Result | None:
    """The existing result, if that was made from this input with these settings. Unless `whole`,
    it is a Zarr folder, and its pixels stay on disk."""
    reports = (request.plot, request.save_kernel, request.residual)
    extras = (task.home / path for path in reports if isinstance(path, Path))
    if task.output == PIPE or not all(path.exists() for path in extras):
        return None
    try:
        path = task.home / task.output
        earlier = formats.read(path) if whole else formats.open_zarr(path).about
        found = record.parse(earlier.record or b"")
        stored = {k: v for k, v in found.details["report"].items() if k not in ("psnr", "ssim")}
        lists = {k: stored[k] and tuple(stored[k]) for k in ("channel_noise", "correlation")}
        used = found.degradation.updated(RECORD, offset=stored["offset"], **lists)
        used = dataclasses.replace(used, sources=stored["sources"], optics=stored.get("optics"))
        used = dataclasses.replace(used, parts=parts_from(stored, used))
        doubts = [str(warning) for warning in stored.get("warnings", ())]
        result = Result.of(earlier.pixels if whole else None, [], stored["method"], 0.0, used)
    except (IcrestoreError, OSError, LookupError, TypeError, AttributeError):
        return None
    if found.details.get("fingerprint") != request.fingerprint(picture):
        return None
    scores = score(earlier, task.read_reference())
    report = names(task) | stored
    report |= vars(scores) if scores else {}
    result = dataclasses.replace(result, scores=scores, report=report | {"skipped": True})
    return result.remarked(warnings=doubts)
