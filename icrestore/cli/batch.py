"""Runs `restore` over its pictures and reports on each."""

import csv
import dataclasses
import functools
import os
from collections.abc import Iterator
from pathlib import Path

from icrestore import workers
from icrestore.cli import console
from icrestore.cli.job import Outcome, Request, restore_file
from icrestore.cli.plan import Task
from icrestore.errors import IcrestoreError
from icrestore.files.folders import References
from icrestore.files.table import as_text, write_csv
from icrestore.library.history import Row


def _with_references(
    tasks: list[Task], references: References | None
) -> Iterator[tuple[Task, Path | None]]:
    for task in tasks:
        try:
            yield task, references.find(task.relative, Path(task.input)) if references else None
        except IcrestoreError as error:
            yield dataclasses.replace(task, problem=str(error)), None


def _announce(task: Task, outcome: Outcome) -> None:
    fields = outcome.fields or {}
    if fields.get("skipped"):
        console.say(f"{task.input}: already restored as {task.output}")
        return
    summary = "{method}, {iterations} iterations, {seconds:.1f} s".format(**fields)
    if "psnr" in fields:
        summary += ", PSNR {psnr:.2f} dB, SSIM {ssim:.4f}".format(**fields)
    console.say(f"{task.input} -> {task.output} ({summary})")
    for note in outcome.notes:
        console.say(f"  {note}")


def _earlier_rows(path: Path) -> dict[str, list[Row]]:
    """What an earlier run logged, by each picture's full path. A lone picture's is under ""."""
    found: dict[str, list[Row]] = {}
    try:
        with path.open(encoding="utf-8", errors="surrogateescape", newline="") as stream:
            for row in csv.DictReader(stream):
                name = row.pop("input", "")
                name = name[1:] if as_text(name[1:]) == name else name
                values = {key: float(value) for key, value in row.items() if value}
                values["iteration"] = int(row["iteration"])
                found.setdefault(name and os.path.abspath(name), []).append(values)
    except (OSError, ValueError, KeyError, TypeError, csv.Error):
        return {}
    return found


def _write_log(path: Path, rows: list[tuple[str, Row]], named: bool) -> None:
    columns = list(
        dict.fromkeys(["iteration", "residual", *(key for _, row in rows for key in row)])
    )
    lines = ([*(row.get(key) for key in columns), *[name] * named] for name, row in rows)
    write_csv(path, [[*columns, *["input"] * named], *lines])


def run(
    tasks: list[Task],
    request: Request,
    references: References | None,
    *,
    log: Path | None,
    jobs: int,
    scheduler: str | None,
    as_json: bool,
    quiet: bool,
) -> bool:
    """Whether every picture was finished."""
    done, success, earlier = 0, True, _earlier_rows(log) if log and request.resume else {}
    logged = {task.input: earlier.get(os.path.abspath(task.input), []) for task in tasks}
    with console.progress(len(tasks), quiet) as update:

        def show(share: float, row: Row) -> None:
            psnr = f", PSNR {row['psnr']:.2f} dB" if "psnr" in row else ""
            update(done + share, f"{tasks[done].relative}: residual {row['residual']:.1e}{psnr}")

        here = jobs == 1 and scheduler is None and console.has_bars(quiet)
        function = functools.partial(restore_file, request=request, progress=show if here else None)
        try:
            for (task, _), outcome in workers.run(
                function, _with_references(tasks, references), jobs, scheduler
            ):
                done += 1
                update(done, f"{done} of {len(tasks)}")
                if isinstance(outcome, IcrestoreError):
                    console.fail(task.input, str(outcome), as_json)
                    success, logged[task.input] = False, []
                elif outcome.fields is not None:
                    if outcome.fields.get("skipped"):
                        logged[task.input] = logged[task.input] or earlier.pop("", [])
                    elif log:
                        logged[task.input] = outcome.history
                    if not quiet:
                        _announce(task, outcome)
                    if as_json:
                        console.emit({"input": task.input, "output": task.output} | outcome.fields)
        finally:
            rows = [(task.input, row) for task in tasks for row in logged[task.input]]
            if log and (rows or not log.exists()):
                _write_log(log, rows, named=len(tasks) > 1)
    return success
