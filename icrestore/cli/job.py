"""Restores one file. This is what a worker runs."""

import dataclasses
import hashlib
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


def _finished(task: Task, fingerprint: str) -> dict[str, Any] | None:
    """The report in an existing result, if that was made from this input with these settings."""
    try:
        details = record.parse(formats.read(task.home / task.output).record or b"").details
    except (IcrestoreError, OSError):
        return None
    stored = details.get("report")
    return (
        stored if details.get("fingerprint") == fingerprint and isinstance(stored, dict) else None
    )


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
    picture, notes = task.read(), list[str]()
    if task.walked and is_result(picture, [record.RESTORED]):
        return Outcome(None)
    fingerprint = request.fingerprint(picture)
    if request.resume and task.output != PIPE and (stored := _finished(task, fingerprint)):
        return Outcome(stored | {"skipped": True})
    formats.check_writable(picture, task.format(picture))

    settings, unit, name = (
        dict(request.settings),
        full_scale(picture.pixels.dtype),
        request.kernel_name,
    )
    known = KnownNoise.of(
        *(settings.pop(key, None) for key in ("noise", "gain", "read_noise")), unit
    )  # type: ignore[call-arg]
    given, recorded = [*settings, *known.parameters, *(["noise"] if known.name else [])], []
    if found := _recorded(picture, request, bool(known.model and name), notes):
        known, name = (
            known.over(KnownNoise(found.noise, found.parameters)),
            name or found.kernel_name,
        )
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
    task.write(dataclasses.replace(restored, record=made.encode()))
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
