"""`restore_file`, and the parts of it that a run over many files shares."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from icrestore import evaluation
from icrestore.errors import IcrestoreError, SettingError, blaming, describe
from icrestore.io import axes, folders, formats, planning, record, tasks
from icrestore.io import log as logs
from icrestore.io import residual as residuals
from icrestore.io.picture import Picture
from icrestore.pipeline import figures, raw, slabs
from icrestore.pipeline.history import Progress
from icrestore.pipeline.reporting import Report
from icrestore.pipeline.request import Request
from icrestore.pipeline.restoration import run
from icrestore.pipeline.result import Result
from icrestore.pipeline.write import written_before
from icrestore.psf import kernels
from icrestore.report import storage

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
    one: bool = False,
) -> tuple[list[tasks.Task], Request, Report | None]:
    """Checks every name and setting before any picture is read."""
    settings = dict(settings)
    files = ("reference", "log", "plot", "save_kernel", "residual", "report")
    named = (settings.pop(key, None) for key in files)
    reference, log, plot, save_kernel, residual, page = (name and Path(name) for name in named)
    switches = {key: settings.pop(key, False) for key in ("no_record", "resume")}
    references = reference and folders.References(reference)
    if settings.get("axes") is not None:
        settings["axes"] = axes.checked(settings["axes"])
    blurs = kernels.files(settings.get("kernel"))
    denoiser = _file_name(settings.get("denoiser"))
    used = [*blurs, *filter(None, [denoiser]), *(references.files if references else ())]
    if plot and plot.suffix.lower() not in (".png", ".jpg", ".pdf", ".svg"):
        raise SettingError(f"--plot {plot}: use .png, .jpg, .pdf or .svg")
    as_picture = save_kernel and save_kernel.suffix.lower() not in kernels.TEXT_SUFFIXES
    if as_picture and formats.output_format(save_kernel) == "jpeg":
        raise SettingError(f"--save-kernel {save_kernel}: JPEG would damage it: use .csv or .png")
    if as_picture and formats.output_format(save_kernel) not in ("png", "tiff", "npy", "fits"):
        raise SettingError(f"--save-kernel {save_kernel}: use .csv, .png, .tif, .npy or .fits")
    if residual:
        residuals.output_format(residual)
    if page:
        storage.check_name(page)
    request = Request.of(
        settings, plot=plot, save_kernel=save_kernel, residual=residual, **switches
    )
    extras = filter(None, (log, plot, save_kernel, residual, page))
    passed = planning.Passed()
    found = planning.plan(
        inputs,
        output,
        record.RESTORED,
        used,
        extras,
        blurs,
        say,
        request.fingerprint,
        quiet,
        series,
        passed,
        one,
    )
    if len(found) > 1 and (plot or save_kernel or residual):
        raise SettingError(
            f"--plot, --save-kernel and --residual describe one picture, not {len(found)}: give one"
        )
    request.priors("cpu").denoisers()
    found = [dataclasses.replace(task, axes=settings.get("axes") or "") for task in found]
    found = [task.with_reference(references) if references else task for task in found]
    return found, request, Report(page, inputs, found, passed, request, settings) if page else None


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
    if capture := raw.capture_of(picture):
        return raw.run(picture, capture, request, clean, progress, task)
    return run(picture, request, clean, progress, task)


def _goes_by_parts(about: Picture, request: Request) -> bool:
    """Whether a picture may be cut up: its axes are right, and any blur in z is known by now."""
    if "axes" in request.settings:
        return False
    if "kernel" in request.degradation.sources or request.no_record:
        return "Z" in about.axes or not request.degradation.is_volumetric
    with contextlib.suppress(IcrestoreError):
        return not record.parse(about.record or b"").degradation.is_volumetric
    return True


def restore_task(
    task: tasks.Task, request: Request, progress: Progress | None, budget: int = 0
) -> Result | None:
    """None for an earlier result that a folder's search came across. With a `budget`, the result
    has figures for a report, of so many bytes at most."""
    if (image := slabs.large_image(task, request)) and _goes_by_parts(image.about, request):
        is_earlier = task.walked and tasks.is_result(image.about, [record.RESTORED])
        return None if is_earlier else slabs.restore(image, task, request, progress, budget)
    picture = task.read()
    if task.walked and tasks.is_result(picture, [record.RESTORED]):
        return None
    clean = task.read_reference()
    with task.scoring(), warnings.catch_warnings():
        warnings.simplefilter("ignore", evaluation.ScaleWarning)  # they become notes instead
        earlier = written_before(picture, request, task) if request.resume else None
        asked = dataclasses.replace(request, residual=request.residual or bool(budget))
        result = earlier or _restore(picture, clean, task, asked, progress)
        result = result.remarked(_assumptions(result.image, picture.axes, clean))
    if budget:
        result = figures.drawn(result, picture, task, request.fingerprint(picture), budget)
    return result if request.residual else dataclasses.replace(result, residual=None)


def _restore_one(
    task: tasks.Task, request: Request, progress: Progress | None, report: Report | None
) -> Result | None:
    if report is None:
        return restore_task(task, request, progress)
    with report.written(print, quiet=True):
        try:
            result = restore_task(task, request, progress, report.budget)
        except Exception as error:
            report.add(task, error)
            raise
        report.add(task, result)
    return result and dataclasses.replace(result, figures=None)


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
    count, _, as_one = formats.contents(Path(path))
    as_one |= formats.first_by_default(Path(path))
    if not 1 <= (series or 0) <= count and (series is not None or (count > 1 and not as_one)):
        raise SettingError(f"{path} holds {count} series: give series= a number from 1 to {count}")
    names = [os.fspath(path)], _file_name(output)
    (task,), request, report = prepare(*names, flags, print, series=series or 0, one=True)
    try:
        result = _restore_one(task, request, progress, report)
    except IcrestoreError as error:
        raise type(error)(f"{path}: {error}") from error
    except OSError as error:
        raise IcrestoreError(f"{path}: {describe(error)}") from error
    assert result is not None
    if flags.get("log") and result.history:
        logs.write(Path(flags["log"]), [(task.input, row) for row in result.history], named=False)
    return result
