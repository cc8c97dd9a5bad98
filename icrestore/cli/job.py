"""Restores one file. This is what a worker runs."""

import dataclasses
import hashlib
import math
from pathlib import Path
from typing import Any

import numpy as np

import icrestore
from icrestore.cli import console, report
from icrestore.cli.evaluate import read_reference
from icrestore.cli.plan import PIPE, Task, is_result
from icrestore.errors import IcrestoreError
from icrestore.files import formats, kernels, record
from icrestore.files.picture import Picture
from icrestore.layout import full_scale
from icrestore.library.history import Progress, Row
from icrestore.library.known_noise import KnownNoise


@dataclasses.dataclass(frozen=True)
class Request:
    """What was asked for, the same for every picture."""

    settings: dict[str, Any]  # arguments of icrestore.restore that were given
    kernel_name: str | None
    use_record: bool = True
    resume: bool = False
    plot: Path | None = None
    save_kernel: Path | None = None

    def fingerprint(self, picture: Picture) -> str:
        """Changes with the input or with any setting that changes the result."""
        digest = hashlib.sha256(np.ascontiguousarray(picture.pixels).data)
        for key, value in sorted(self.settings.items()):
            if key != "device":
                digest.update(
                    value.tobytes()
                    if isinstance(value, np.ndarray)
                    else repr((key, value)).encode()
                )
        digest.update((self.use_record and picture.record) or b"")
        return digest.hexdigest()[:32]


@dataclasses.dataclass(frozen=True)
class Outcome:
    fields: dict[str, Any] | None  # None if the file is an earlier result
    notes: list[str] = dataclasses.field(default_factory=list)
    history: list[Row] = dataclasses.field(default_factory=list)


def _finished(
    task: Task, fingerprint: str, reference: Path | None, request: Request
) -> dict[str, Any] | None:
    """The report in an existing result, if that was made from this input with these settings."""
    extras = (task.home / path for path in (request.plot, request.save_kernel) if path)
    if task.output == PIPE or not all(path.exists() for path in extras):
        return None
    try:
        result = formats.read(task.home / task.output)
        details = record.parse(result.record or b"").details
    except (IcrestoreError, OSError):
        return None
    stored = details.get("report")
    if details.get("fingerprint") != fingerprint or not isinstance(stored, dict):
        return None
    stored = {key: value for key, value in stored.items() if key not in ("psnr", "ssim")}
    if reference:
        clean = read_reference(task.home / reference)
        axes = {"axes": result.axes, "reference_axes": clean.axes}
        stored |= vars(icrestore.evaluate(result.pixels, clean.pixels, **axes))
    return stored


def _camera_unit(unit: float, gain: float | None, offset: float, found: record.Record) -> float:
    """The full scale that --gain and --offset refer to. `corrupt` turns counts into floats from 0
    to 1, and they are then for whichever of the two brings them nearer to the record."""
    if gain and (photons := found.parameters.get("sigma_p")):
        implied = photons / gain
    elif offset * found.offset > 0:
        implied = offset / found.offset
    else:
        return unit
    integers = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
    source = found.details.get("source_type")
    before = full_scale(np.dtype(source)) if source in integers else unit
    return min(unit, before, key=lambda scale: abs(math.log(scale / implied)))


def _lost_to_clipping(restored: Picture, format: str) -> list[str]:
    pixels = restored.pixels
    if pixels.dtype.kind != "f" or format not in ("png", "jpeg"):
        return []
    share = ((pixels < -0.05) | (pixels > 1.05)).mean()
    note = f"{share:.0%} of its values lie outside 0 to 1, and were clipped: write a .tif for them"
    return [note] if share >= 0.01 else []


def _recorded(
    picture: Picture, request: Request, complete: bool, notes: list[str]
) -> record.Record | None:
    """The record of a corrupted picture. A damaged one is an error unless the flags replace it."""
    if not (picture.record and request.use_record):
        return None
    try:
        found = record.parse(picture.record)
        try:
            KnownNoise.of({**found.parameters, "name": found.noise}).require()
        except IcrestoreError as error:
            raise IcrestoreError(
                "its record is damaged (no valid noise): use --no-record"
            ) from error
    except IcrestoreError:
        if not complete:
            raise
        notes.append("its record cannot be read, and was ignored")
        return None
    if found.kind == record.RESTORED:
        notes.append("this picture has been restored before")
    elif found.shape != picture.size:
        notes.append("its size has changed since its record was made, so that was ignored")
    else:
        return found
    return None


def _restore(
    task: Task, reference: Path | None, request: Request, progress: Progress | None
) -> Outcome:
    picture = task.read()
    notes = list(picture.notes)
    if task.walked and is_result(picture, [record.RESTORED]):
        return Outcome(None)
    fingerprint = request.fingerprint(picture)
    if request.resume and (stored := _finished(task, fingerprint, reference, request)):
        return Outcome(stored | {"skipped": True})
    formats.check_writable(picture, task.format(picture))

    settings, unit, name = (
        dict(request.settings),
        full_scale(picture.pixels.dtype),
        request.kernel_name,
    )
    said, gain, read_noise = (settings.pop(key, None) for key in ("noise", "gain", "read_noise"))
    known = KnownNoise.of(said, gain, read_noise, unit)
    given, recorded = [*settings, *known.parameters, *(["noise"] if known.name else [])], []
    if found := _recorded(picture, request, bool(known.model and name), notes):
        counts = _camera_unit(unit, gain, settings.get("offset", 0), found)
        name = name or found.kernel_name
        known = KnownNoise.of(said, gain, read_noise, counts)
        known = known.over(KnownNoise(found.noise, found.parameters))
        if "offset" in settings:
            settings["offset"] *= unit / counts
        defaults = {"kernel": found.kernel, "scale": found.scale, "boundary": found.boundary}
        settings = defaults | ({"offset": found.offset * unit} if found.offset else {}) | settings
        recorded = [*settings, "noise", *known.parameters]
    if reference:
        clean = read_reference(task.home / reference)
        settings |= {"reference": clean.pixels, "reference_axes": clean.axes}
    noise = {"name": known.name, **known.parameters}
    result = icrestore.restore(
        picture.pixels, noise=noise, axes=picture.axes, progress=progress, **settings
    )
    if name not in (None, kernels.AUTO):
        result = dataclasses.replace(result, kernel_name=str(name))

    fields = report.fields(result, given, recorded)
    restored = dataclasses.replace(picture, pixels=result.image, zoom=result.scale)
    if found and found.details.get("source_type") == "uint8" and task.format(picture) == "png":
        restored = dataclasses.replace(restored, pixels=restored.converted(np.uint8))
    lasting = console.strict({key: value for key, value in fields.items() if key != "seconds"})
    asked = {
        k: v
        for k, v in request.settings.items()
        if k not in (*fields, "kernel", "device", "denoiser")
    }
    asked["denoiser"] = [Path(part).name for part in request.settings.get("denoiser", ())]
    details = {"fingerprint": fingerprint, "report": lasting | {"seconds": 0.0}, "options": asked}
    how = (
        result.kernel,
        result.kernel_name,
        result.scale,
        result.boundary,
        result.noise.name,
        vars(result.noise),
    )
    made = record.Record(record.RESTORED, restored.size, *how, result.offset / unit, details)
    notes += _lost_to_clipping(restored, task.format(picture))
    notes += task.write(dataclasses.replace(restored, record=made.encode()))
    if request.save_kernel:
        kernels.save(task.home / request.save_kernel, result.kernel)
    if request.plot:
        from icrestore import plots  # noqa: PLC0415

        plots.restoration(
            task.home / request.plot, picture.pixels, result.image, picture.axes, result.history
        )
    return Outcome(fields, notes + report.notes(result, fields), result.history)


def restore_file(
    item: tuple[Task, Path | None], request: Request, progress: Progress | None = None
) -> Outcome | IcrestoreError:
    """Takes a task and its reference. A failure is returned, so that the other pictures go on."""
    try:
        return _restore(*item, request, progress)
    except Exception as error:
        return IcrestoreError(console.describe(error))
