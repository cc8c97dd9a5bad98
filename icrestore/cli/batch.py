"""Runs `restore` over its pictures and reports on each."""

import contextlib
import dataclasses
import functools
import os
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from icrestore import workers
from icrestore.cli import console, flags
from icrestore.errors import IcrestoreError, SettingError, describe
from icrestore.io import log as logs
from icrestore.io.tasks import PIPE, Task
from icrestore.options import flag
from icrestore.pipeline.files import restore_task
from icrestore.pipeline.history import Progress, Row
from icrestore.pipeline.reporting import Report
from icrestore.pipeline.request import Request
from icrestore.pipeline.result import Result

_SOURCES = {"flag": "from flags", "record": "from the record", "estimate": "estimated"}


def _attempt(
    task: Task, request: Request, progress: Progress | None, budget: int
) -> Result | Exception | None:
    """What a worker runs. A failure is returned, so that the other pictures go on."""
    try:
        result = restore_task(task, request, progress, budget)
    except Exception as error:
        return IcrestoreError(describe(error))
    return result and dataclasses.replace(result, image=None, residual=None)


def _word(value: Any) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_word, value))
    return f"{value:.10g}" if isinstance(value, float) else shlex.quote(str(value))


def _settings(result: Result) -> Iterator[str]:
    """Where each setting came from, as the flags that would repeat it."""
    report = result.report
    sources, used = report["sources"], result.degradation
    described = [
        key for key in used.noise_settings if used.noise_is_read and sources.get(key) == "estimate"
    ]

    def as_flags(keys: list[str]) -> str:
        return " ".join(f"{flag(key)} {_word(report[key])}" for key in keys)

    for source, label in _SOURCES.items():
        if keys := [k for k, where in sources.items() if where == source and k not in described]:
            yield f"{label}: {as_flags(keys)}"
    if described:
        yield f"the noise was read pixel by pixel; the nearest single law is {as_flags(described)}"
    if result.degradation.is_harmless and not result.history and "sigma_g" in result.estimated:
        if not result.warnings:  # or else they say why it was left
            yield "there is nothing to remove, so it is as it was; --noise overrides this"
    elif (
        "kernel" in result.estimated
        and result.kernel_name == "none"
        and not any("its stars" in n for n in result.notes)
    ):
        yield "the evidence for blur is weak, so it was only denoised; --kernel overrides this"
    elif "kernel" in result.estimated and result.kernel_name == "stars":
        yield "--save-kernel keeps the PSF"
    elif "kernel" in result.estimated and result.scale > 1:
        yield "it was taken to be reduced about its pixels' centres; --save-kernel keeps the filter"
    elif "kernel" in result.estimated and report.get("varying"):
        yield "found that the camera turned; --save-kernel FILE.npy keeps its grid of kernels"
    elif "kernel" in result.estimated and result.kernel.size > 1:
        yield "found a blur of {1}x{0} pixels; --save-kernel keeps it".format(*result.kernel.shape)


def _announce(task: Task, result: Result) -> None:
    if result.report.get("skipped"):
        console.say(f"{task.name}: already restored as {task.output}")
        return
    s = "s" * (result.report["iterations"] != 1)
    summary = "{method}, {iterations} iteration{s}, {seconds:.1f} s".format(**result.report, s=s)
    if result.scores:
        summary += ", PSNR {psnr:.2f} dB, SSIM {ssim:.4f}".format(**result.report)
    notes = [*result.notes, *_settings(result), *filter(None, [result.certificate])]
    console.announce(f"{task.name} -> {task.output} ({summary})", notes)


def _list_for_a_look(tasks: list[Task], failed: set[str], doubtful: set[str]) -> None:
    """After hundreds of files, the warnings and errors have long scrolled away."""
    lines = [f"{task.name}: not restored" for task in tasks if task.name in failed]
    lines += [f"{task.output}: has a warning" for task in tasks if task.name in doubtful]
    if lines:
        console.announce(f"look at {len(lines)} of these {len(tasks)} pictures:", lines)


def restore_all(
    tasks: list[Task], request: Request, run: flags.Run, log: Path | None, report: Report | None
) -> bool:
    """Whether every picture was finished."""
    if run.as_json and tasks[0].output == PIPE:
        raise SettingError("--json and the picture cannot share standard output: give -o FILE")
    if run.jobs < 1:
        raise SettingError(f"--jobs is {run.jobs}: give 1 or more")
    piped = PIPE in (tasks[0].input, tasks[0].output)
    jobs, scheduler = (1, None) if piped else (min(run.jobs, len(tasks)), run.scheduler)
    if scheduler is None:
        request.priors()  # so that a device that is not here fails once
    failed: set[str] = set()
    doubtful: set[str] = set()
    done, earlier = 0, logs.read(log) if log and request.resume else {}
    logged = {task.name: earlier.get(os.path.abspath(task.name), []) for task in tasks}
    page = report.written(console.say, run.quiet) if report else contextlib.nullcontext()
    with page, console.progress(len(tasks), run.quiet) as update:

        def show(share: float, row: Row) -> None:
            psnr = f", PSNR {row['psnr']:.2f} dB" if "psnr" in row else ""
            update(done + share, f"{tasks[done].relative}: residual {row['residual']:.1e}{psnr}")

        here = jobs == 1 and scheduler is None and console.has_bars(run.quiet)
        function = functools.partial(
            _attempt,
            request=request,
            progress=show if here else None,
            budget=report.budget if report else 0,
        )
        try:
            for task, result in workers.run(function, tasks, jobs, scheduler):
                done += 1
                if report:
                    report.add(task, result)
                update(done, f"{done} of {len(tasks)}")
                if isinstance(result, Exception):
                    console.fail(task.input, str(result), run.as_json, task.series)
                    failed.add(task.name)
                    logged[task.name] = []
                elif result is None:
                    console.passed_over(task.name, run.quiet)
                else:
                    if result.warnings:
                        doubtful.add(task.name)
                    if result.report.get("skipped"):
                        logged[task.name] = logged[task.name] or earlier.pop("", [])
                    elif log:
                        logged[task.name] = result.history
                    if not run.quiet:
                        _announce(task, result)
                    console.warn(task.name, result.warnings)
                    if run.as_json:
                        console.emit(result.report)
        finally:
            rows = [(task.name, row) for task in tasks for row in logged[task.name]]
            if log and (rows or not log.exists()):
                logs.write(log, rows, named=len(tasks) > 1)
    if len(tasks) > 1 or tasks[0].walked:
        _list_for_a_look(tasks, failed, doubtful)
    return not failed
