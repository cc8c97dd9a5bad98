"""`restore_file`, and the parts of it that a run over many files shares."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from icrestore.errors import IcrestoreError, SettingError, describe
from icrestore.io import folders, formats, record, tasks
from icrestore.io import log as logs
from icrestore.pipeline.history import Progress
from icrestore.pipeline.request import Request
from icrestore.pipeline.restoration import run
from icrestore.pipeline.result import Result
from icrestore.pipeline.write import written_before
from icrestore.psf.kernels import TEXT_SUFFIXES

PathLike = str | os.PathLike[str]


def _file_name(value: Any) -> str | None:
    return os.fspath(value) if isinstance(value, str | os.PathLike) else None


def prepare(
    inputs: Sequence[str], output: str | None, settings: dict[str, Any], say: Callable[[str], None]
) -> tuple[list[tasks.Task], Request]:
    """Checks every name and setting before any picture is read."""
    settings = dict(settings)
    named = (settings.pop(key, None) for key in ("reference", "log", "plot", "save_kernel"))
    reference, log, plot, save_kernel = (name and Path(name) for name in named)
    switches = {key: settings.pop(key, False) for key in ("no_record", "resume")}
    references = reference and folders.References(reference)
    given = settings.get("kernel")
    kernels = [
        *filter(None, map(_file_name, given if isinstance(given, list | tuple) else [given]))
    ]
    denoiser = _file_name(settings.get("denoiser"))
    used = [*kernels, *filter(None, [denoiser]), *(references.files if references else ())]
    extras = filter(None, (log, plot, save_kernel))
    found = tasks.plan(inputs, output, record.RESTORED, used, extras, kernels, say)
    if len(found) > 1 and (plot or save_kernel):
        raise SettingError(
            f"--plot and --save-kernel describe one picture, not {len(found)}: give one"
        )
    if plot and plot.suffix.lower() not in (".png", ".jpg", ".pdf", ".svg"):
        raise SettingError(f"--plot {plot}: use .png, .jpg, .pdf or .svg")
    as_picture = save_kernel and save_kernel.suffix.lower() not in TEXT_SUFFIXES
    if as_picture and formats.output_format(save_kernel) == "jpeg":
        raise SettingError(f"--save-kernel {save_kernel}: JPEG would damage it: use .csv or .png")
    request = Request.of(settings, plot=plot, save_kernel=save_kernel, **switches)
    request.priors("cpu").denoisers()
    return [task.with_reference(references) if references else task for task in found], request


def restore_task(task: tasks.Task, request: Request, progress: Progress | None) -> Result | None:
    """None for an earlier result that a folder's search came across."""
    picture = task.read()
    if task.walked and tasks.is_result(picture, [record.RESTORED]):
        return None
    if request.resume and (earlier := written_before(picture, request, task)):
        return earlier
    formats.check_writable(picture, task.format(picture))
    return run(picture, request, task.read_reference(), progress, task)


def restore_file(
    path: PathLike,
    output: PathLike | None = None,
    *,
    progress: Progress | None = None,
    **flags: Any,
) -> Result:
    """All that `icrestore restore` does for one file: its record, units and metadata are used, and
    the result is written to `output` or beside it. Other arguments mean what the flags do."""
    if os.path.isdir(path):
        raise SettingError(f"{path} is a folder: call this for each of its files")
    (task,), request = prepare([os.fspath(path)], _file_name(output), flags, print)
    try:
        result = restore_task(task, request, progress)
    except OSError as error:
        raise IcrestoreError(f"{error.filename or path}: {describe(error)}") from error
    assert result is not None
    if flags.get("log") and result.history:
        logs.write(Path(flags["log"]), [(task.input, row) for row in result.history], named=False)
    return result
