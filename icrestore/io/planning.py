"""Decides where each result goes, so that it replaces no input and no other input's result."""

import collections
import dataclasses
import os
import sys
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from icrestore.errors import IcrestoreError, SettingError, blaming
from icrestore.io import folders, formats, record, registry
from icrestore.io.atomic import check_destination
from icrestore.io.naming import Fingerprint, Namer, Names
from icrestore.io.picture import Contents
from icrestore.io.tasks import PIPE, Task, is_result

LISTED = 5  # names, for each reason that files were passed over
Passed = dict[str, list[str]]  # the names of those files, by reason


def identity(path: Path | str) -> object:
    """The same for every name of one file, whether or not it exists yet."""
    try:
        found = os.stat(path)
        return found.st_dev, found.st_ino
    except OSError:
        name = os.path.realpath(path)
        return name if sys.platform == "linux" else name.casefold()


def _why_not(path: Path, kind: str, blurs: Container[object]) -> str | None:
    """Why a picture that was found in a folder is no input."""
    if any(folders.is_marked(path, mark) for mark in (kind, record.RESTORED)):
        return "named as a result"
    if identity(path) in blurs:  # often kept in the folder that it belongs to
        return "given as --kernel"
    report = formats.report_kind(path)
    return report and f"saved by icrestore as a {report}"


def _sources(
    inputs: Sequence[str],
    out: Path | None,
    why_not: Callable[[Path], str | None],
    say: Callable[[str], None],
    passed: Passed,
) -> Iterator[Task]:
    for name in inputs:
        if name == PIPE or not formats.is_folder(name):
            yield Task(name, "", Path(Path(name).name or name), walked=False)
            continue
        found = []
        for path, reason in folders.search(Path(name), out):
            if reason := reason or why_not(path):
                passed.setdefault(reason, []).append(str(path))
            else:
                found.append(path)
        if not found and len(inputs) > 1:
            say(f"{name}: no pictures in this folder")
        yield from (Task(str(path), "", path.relative_to(name), walked=True) for path in found)


def _data_sets(
    tasks: Iterable[Task], members: list[Path], passed: Passed, choosing: bool, one: bool
) -> Iterator[Task]:
    """A task for each series, and one set of them for all the files of a data set, which are added
    to `members`. Series that make one picture are taken apart only when `choosing` one.
    Where there is room for `one` result, some formats give their first series."""
    first: dict[frozenset[object], str] = {}
    for task in tasks:
        count, files, as_one = (
            formats.contents(Path(task.input)) if task.input != PIPE else Contents()
        )
        together = frozenset(map(identity, files))
        if identity(task.input) in together and together in first:
            passed.setdefault(f"read with {first[together]}, as one data set", []).append(
                task.input
            )
            continue
        if identity(task.input) in together:
            first[together] = task.input
        members += files
        as_one |= one and count > 1 and formats.first_by_default(Path(task.input))
        numbers = range(1, count + 1) if count > 1 and (choosing or not as_one) else [0]
        yield from (dataclasses.replace(task, series=number) for number in numbers)


def _of_series(tasks: list[Task], series: int) -> list[Task]:
    counts = {task.input: max(task.series, 1) for task in tasks}
    for name, count in counts.items():
        if not 1 <= series <= count:
            raise SettingError(f"{name} holds {count} series: give --series from 1 to {count}")
    return [task for task in tasks if task.series in (0, series)]


def _summary(passed: Passed) -> Iterator[str]:
    for reason, names in passed.items():
        kinds = sorted({Path(name).suffix.lower() or "no suffix" for name in names[LISTED:]})
        more = f" and {len(names) - LISTED} more ({', '.join(kinds)})" if kinds else ""
        yield f"passed over {', '.join(names[:LISTED])}{more}: {reason}"


def _names(task: Task, folder: Path | None, kind: str) -> Names:
    path = Path(task.input)
    base, mark = (folder / task.relative, "") if folder else (path, f".{kind}")
    return Names(base, mark, task.series, None if registry.named(path) else formats.identify(path))


def _single(tasks: list[Task], output: str) -> list[Task]:
    if len(tasks) > 1:
        raise SettingError(f"-o {output} can hold one picture, not {len(tasks)}: give a folder")
    if output == PIPE and sys.stdout.isatty():
        raise SettingError("a picture cannot go to the terminal: pipe it on, or give -o FILE")
    if output != PIPE:
        formats.output_format(Path(output))
    return [dataclasses.replace(tasks[0], output=output, named=True)]


def _beside_or_within(tasks: list[Task], folder: Path | None, kind: str) -> list[Task]:
    """Where a.jpg and a.png would share a result, the JPEG's keeps `.jpg` in its name."""
    names = [_names(task, folder, kind) for task in tasks]
    claims = collections.Counter(identity(name.usual) for name in names)
    paths = (
        name.with_suffix if name.changes_format and claims[identity(name.usual)] > 1 else name.usual
        for name in names
    )
    return [dataclasses.replace(t, output=str(p)) for t, p in zip(tasks, paths, strict=True)]


def _around_earlier_results(
    tasks: list[Task], folder: Path | None, namer: Namer, taken: Iterable[object]
) -> Iterator[Task]:
    """Gives each task the name that its result had before, and none that another's has."""
    taken = set(taken)
    reserved = taken | {identity(task.output) for task in tasks}
    for task in tasks:
        path, note = Path(task.output), None
        if identity(path) not in taken:  # which is an error
            names = _names(task, folder, namer.kind)
            path, note = namer.choose(
                Path(task.input), names, path, lambda name: identity(name) not in reserved
            )
            reserved.add(identity(path))
        yield dataclasses.replace(task, output=str(path), note=note)


def _check_extra(path: Path, tasks: list[Task], taken: Container[object]) -> None:
    try:
        with blaming(f"cannot write {path}"):
            check_destination(path)
    except IcrestoreError as error:
        raise SettingError(str(error)) from error
    outputs = [Path(task.output) for task in tasks]
    written = {identity(name) for output in outputs for name in (output, *output.parents)}
    below_output = {*map(identity, path.parents)} & {*map(identity, outputs)}
    if identity(path) in taken or identity(path) in written or below_output:
        raise SettingError(
            f"{path} is already an input or an output of this run: choose another name"
        )


def _is_earlier_result(task: Task, kind: str) -> bool:
    try:
        return folders.is_marked(Path(task.input), kind) and is_result(task.read(), [kind])
    except (IcrestoreError, OSError):
        return False


def plan(
    inputs: Sequence[str],
    output: str | None,
    kind: str,
    used: Iterable[Any],
    extras: Iterable[Path],
    kernels: Iterable[str],
    say: Callable[[str], None],
    fingerprint: Fingerprint | None = None,
    quiet: bool = False,
    series: int = 0,
    passed: Passed | None = None,
    one: bool = False,
) -> list[Task]:
    """`used` are other files that the run reads, and `extras` other files that it writes.
    `fingerprint` recognises an earlier result that does not name its input. `series` chooses one
    from each file that holds several. Unless `quiet`, it says which files it passes over; they are
    added to `passed`. `one` says that the caller takes a single result."""
    folder = None if output in (None, PIPE) else Path(str(output))
    blurs, used, passed = {*map(identity, kernels)}, list(used), {} if passed is None else passed
    found = _sources(inputs, folder, lambda path: _why_not(path, kind, blurs), say, passed)
    distinct = {os.path.abspath(task.input): task for task in found}
    one |= output == PIPE or bool(folder and registry.named(folder))
    tasks = [*_data_sets(distinct.values(), used, passed, bool(series), one)]
    for line in () if quiet else _summary(passed):
        say(line)
    if not tasks:
        raise SettingError(f"{inputs[0]}: no pictures in this folder: {formats.KNOWN}")
    tasks = _of_series(tasks, series) if series else tasks
    is_file = output == PIPE
    if folder and formats.is_zarr(folder):
        is_file = True
    elif folder and not folder.is_dir() and not str(output).endswith(("/", os.sep)):
        lone = len(tasks) == 1 and not tasks[0].walked
        is_file = bool(registry.named(folder)) or (lone and bool(folder.suffix))
    if PIPE in inputs and not is_file:
        if output or len(tasks) > 1:
            raise SettingError("standard input is one picture with no name: give -o FILE or -o -")
        is_file, output = True, PIPE
    tasks = _single(tasks, str(output)) if is_file else _beside_or_within(tasks, folder, kind)

    namer, extras = Namer(kind, fingerprint), list(extras)
    if len(tasks) > 1:  # a shell pattern also matches the last run's results
        beside = {identity(p) for task in tasks for p in namer.existing(_names(task, None, kind))}
        earlier = {
            t.input for t in tasks if identity(t.input) in beside and _is_earlier_result(t, kind)
        }
        tasks = [task for task in tasks if task.input not in earlier]
        if earlier:
            passed.setdefault("named as a result", []).extend(sorted(earlier))
    read = (*used, *(task.input for task in tasks))
    taken = {identity(path): "an input" for path in read if path != PIPE}
    if not is_file:
        tasks = [*_around_earlier_results(tasks, folder, namer, [*taken, *map(identity, extras)])]
    for path in extras:
        _check_extra(path, tasks, taken)
        taken[identity(path)] = "another output"
    for index, task in enumerate(tasks):
        if (owner := taken.get(key := identity(task.output))) is not None:
            problem = f"its result, {task.output}, would replace {owner}: choose another -o"
            if len(tasks) == 1:
                raise SettingError(f"{task.input}: {problem}")
            tasks[index] = dataclasses.replace(task, problem=problem)
        taken.setdefault(key, f"the result of {task.name}")
    return tasks
