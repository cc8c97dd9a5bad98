"""`restore_file`, and the parts of it that a run over many files shares."""

import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from icrestore import evaluation
from icrestore.errors import IcrestoreError, SettingError, blaming, describe
from icrestore.io import folders, formats, record, tasks
from icrestore.io import log as logs
from icrestore.io import residual as residuals
from icrestore.io.picture import Picture
from icrestore.pipeline import slabs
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
    inputs: Sequence[str],
    output: str | None,
    settings: dict[str, Any],
    say: Callable[[str], None],
    quiet: bool = False,
    series: int = 0,
) -> tuple[list[tasks.Task], Request]:
    """Checks every name and setting before any picture is read."""
    settings = dict(settings)
    files = ("reference", "log", "plot", "save_kernel", "residual")
    named = (settings.pop(key, None) for key in files)
    reference, log, plot, save_kernel, residual = (name and Path(name) for name in named)
    switches = {key: settings.pop(key, False) for key in ("no_record", "resume")}
    references = reference and folders.References(reference)
    given = settings.get("kernel")
    kernels = [
        *filter(None, map(_file_name, given if isinstance(given, list | tuple) else [given]))
    ]
    denoiser = _file_name(settings.get("denoiser"))
    used = [*kernels, *filter(None, [denoiser]), *(references.files if references else ())]
    if plot and plot.suffix.lower() not in (".png", ".jpg", ".pdf", ".svg"):
        raise SettingError(f"--plot {plot}: use .png, .jpg, .pdf or .svg")
    as_picture = save_kernel and save_kernel.suffix.lower() not in TEXT_SUFFIXES
    if as_picture and formats.output_format(save_kernel) == "jpeg":
        raise SettingError(f"--save-kernel {save_kernel}: JPEG would damage it: use .csv or .png")
    if as_picture and formats.output_format(save_kernel) not in ("png", "tiff", "npy", "fits"):
        raise SettingError(f"--save-kernel {save_kernel}: use .csv, .png, .tif, .npy or .fits")
    if residual:
        residuals.output_format(residual)
    request = Request.of(
        settings, plot=plot, save_kernel=save_kernel, residual=residual, **switches
    )
    extras = filter(None, (log, plot, save_kernel, residual))
    found = tasks.plan(
        inputs,
        output,
        record.RESTORED,
        used,
        extras,
        kernels,
        say,
        request.fingerprint,
        quiet,
        series,
    )
    if len(found) > 1 and (plot or save_kernel or residual):
        raise SettingError(
            f"--plot, --save-kernel and --residual describe one picture, not {len(found)}: give one"
        )
    request.priors("cpu").denoisers()
    return [task.with_reference(references) if references else task for task in found], request


def _assumptions(pixels: Any, axes: str, clean: Picture | None) -> list[str]:
    if clean is None:
        return []
    return evaluation.assumptions(pixels, clean.pixels, axes=axes, reference_axes=clean.axes)


def _restore(
    picture: Picture,
    clean: Picture | None,
    task: tasks.Task,
    request: Request,
    progress: Progress | None,
) -> Result:
    """Whatever would stop the result from being written or scored fails before the work."""
    task.check_output(picture)
    if isinstance(request.residual, Path):
        with blaming(f"--residual {request.residual}"):
            residuals.check(request.residual, picture)
    if clean and clean.size == picture.size and request.degradation.scale == 1:
        _assumptions(picture.pixels, picture.axes, clean)
    return run(picture, request, clean, progress, task)


def restore_task(task: tasks.Task, request: Request, progress: Progress | None) -> Result | None:
    """None for an earlier result that a folder's search came across."""
    if image := slabs.large_image(task, request):
        is_earlier = task.walked and tasks.is_result(image.about, [record.RESTORED])
        return None if is_earlier else slabs.restore(image, task, request, progress)
    picture = task.read()
    if task.walked and tasks.is_result(picture, [record.RESTORED]):
        return None
    clean = task.read_reference()
    with task.scoring(), warnings.catch_warnings():
        warnings.simplefilter("ignore", evaluation.ScaleWarning)  # they become notes instead
        earlier = written_before(picture, request, task) if request.resume else None
        result = earlier or _restore(picture, clean, task, request, progress)
        return result.remarked(_assumptions(result.image, picture.axes, clean))


def restore_file(
    path: PathLike,
    output: PathLike | None = None,
    *,
    progress: Progress | None = None,
    series: int | None = None,
    **flags: Any,
) -> Result:
    """All that `icrestore restore` does for one file: its record, units and metadata are used, and
    the result is written to `output` or beside it. `series` chooses, counting from 1, in a file
    that holds several pictures. Other arguments mean what the flags do."""
    if formats.is_folder(Path(path)):
        raise SettingError(f"{path} is a folder: call this for each of its files")
    count = formats.contents(Path(path)).series
    if not 1 <= (series or 0) <= count and (count > 1 or series is not None):
        raise SettingError(f"{path} holds {count} series: give series= a number from 1 to {count}")
    names = [os.fspath(path)], _file_name(output)
    (task,), request = prepare(*names, flags, print, series=series or 0)
    try:
        result = restore_task(task, request, progress)
    except IcrestoreError as error:
        raise type(error)(f"{path}: {error}") from error
    except OSError as error:
        raise IcrestoreError(f"{path}: {describe(error)}") from error
    assert result is not None
    if flags.get("log") and result.history:
        logs.write(Path(flags["log"]), [(task.input, row) for row in result.history], named=False)
    return result
