"""Gathers a run's outcomes for --report, and writes the page however the run ends."""

import dataclasses
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from icrestore.errors import describe
from icrestore.io.planning import Passed
from icrestore.io.record import finite
from icrestore.io.tasks import PIPE, Task
from icrestore.pipeline.request import Request
from icrestore.pipeline.result import Result
from icrestore.report import command, page, previews, storage
from icrestore.report.entry import Entry, Figures

NOT_KEPT = "a result does not store its residual or its curves: run without --resume to see them"


def _given(settings: Mapping[str, Any], request: Request) -> list[str] | None:
    """The request has each setting in one form, but has put the kernel in place of its name."""
    noise = dict(request.settings["noise"])
    named = {"kernel": settings.get("kernel"), "noise": noise.pop("name"), **noise}
    rest = {key: value for key, value in request.settings.items() if key not in named}
    return command.flags(named | rest | {"no_record": request.no_record})


class Report:
    """Raises, before any work, if `path` is a file of the user's."""

    def __init__(
        self,
        path: Path,
        inputs: Sequence[str],
        tasks: Sequence[Task],
        passed: Passed,
        request: Request,
        settings: Mapping[str, Any],
    ) -> None:
        self.path, self.tasks, self.request, self.passed = path, tasks, request, passed
        self.budget = previews.budget(len(tasks))
        first = "standard input" if inputs[0] == PIPE else Path(os.path.abspath(inputs[0])).name
        self.title = (first or inputs[0]) + f" and {len(inputs) - 1} more" * (len(inputs) > 1)
        self._flags = _given(settings, request)
        earlier = storage.earlier_figures(path)
        self._earlier = earlier if request.resume else {}
        self._entries: dict[str, Entry | None] = {}

    def _resumed(self, fresh: Figures) -> Figures:
        """With what only the run that restored it could draw, if the last page has that."""
        earlier = self._earlier.get(fresh["fingerprint"], {})
        if "history" not in earlier:
            return fresh
        if previews.size(earlier) <= self.budget:
            return earlier
        return fresh | {
            key: earlier[key] for key in ("notes", "history", "noise") if key in earlier
        }

    def add(self, task: Task, outcome: Result | Exception | None) -> None:
        repeat = None if self._flags is None else command.repeating(task, self._flags)
        entry = None
        if isinstance(outcome, Exception):
            entry = Entry(task.name, repeat, describe(outcome))
        elif outcome is None:
            self.passed.setdefault("its record says that it is a result", []).append(task.name)
        else:
            figures, notes = outcome.figures or {}, [*outcome.notes]
            if outcome.report.get("skipped"):
                figures = self._resumed(figures)
                whole = "residual" in figures.get("views", [{}])[0]
                whole = whole or not outcome.report["iterations"]
                notes = [*figures.get("notes", ()), *notes, *[NOT_KEPT] * (not whole)]
            notes += [str(outcome.certificate)] * bool(outcome.certificate)
            told = tuple(dict.fromkeys(notes))
            entry = Entry(task.name, repeat, None, finite(outcome.report), told, figures)
        self._entries[task.name] = entry

    def _write(self, stopped: str | None) -> list[str]:
        entries = [entry for task in self.tasks if (entry := self._entries.get(task.name))]
        unreached = [task.name for task in self.tasks if task.name not in self._entries]
        shown = {entry.figures.get("fingerprint") for entry in entries}
        spare = [old for key, old in self._earlier.items() if key not in shown]
        run = page.Run(
            self.title, entries, self.request.options, self.request.settings, self.passed
        )
        if unreached:
            fitting = [old for old in spare if previews.size(old) <= self.budget][: len(unreached)]
            run = dataclasses.replace(run, unreached=unreached, stopped=stopped, spare=fitting)
        return storage.write(self.path, page.render(run))

    @contextmanager
    def written(self, say: Callable[[str], None], quiet: bool) -> Iterator[None]:
        """A run that ends before its first picture leaves an earlier page alone."""
        stopped = None
        try:
            yield
        except BaseException as error:
            stopped = describe(error) if isinstance(error, Exception) else "it was interrupted"
            raise
        finally:
            if self._entries or not os.path.lexists(self.path):
                for line in [*self._write(stopped), *[f"the report is {self.path}"] * (not quiet)]:
                    say(line)
