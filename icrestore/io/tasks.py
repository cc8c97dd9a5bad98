"""Decides where each result goes, so that no input is replaced and no output is shared."""

import collections
import dataclasses
import io
import itertools
import os
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from icrestore.errors import DamagedError, IcrestoreError, SettingError, describe
from icrestore.io import folders, formats, record
from icrestore.io.atomic import write_atomically
from icrestore.io.picture import Picture

PIPE = "-"


@dataclasses.dataclass(frozen=True)
class Task:
    """One picture's way in and out. `home` is the current folder, which a worker may not share."""

    input: str
    output: str
    relative: Path  # its name within the folder that it was found in
    walked: bool  # found in a folder, not named by the user
    home: Path = dataclasses.field(default_factory=Path.cwd)
    problem: str | None = None
    named: bool = False  # the user gave the output's own name
    reference: Path | None = None

    def read(self) -> Picture:
        if self.problem:
            raise IcrestoreError(self.problem)
        if self.input == PIPE:
            return formats.decode(io.BytesIO(sys.stdin.buffer.read()))
        return formats.read(self.home / self.input)

    def with_reference(self, references: folders.References) -> "Task":
        try:
            path = references.find(self.relative, Path(self.input))
        except IcrestoreError as error:
            return dataclasses.replace(self, problem=str(error))
        return dataclasses.replace(self, reference=path)

    def read_reference(self) -> Picture | None:
        try:
            return formats.read(self.home / self.reference) if self.reference else None
        except (IcrestoreError, OSError) as error:
            raise IcrestoreError(f"its reference, {self.reference}: {describe(error)}") from error

    def format(self, picture: Picture) -> str:
        if self.output != PIPE:
            return formats.output_format(Path(self.output))
        return "png" if picture.format in formats.BECOME_PNG else picture.format

    def write(self, picture: Picture) -> list[str]:
        """Returns what the user should be told."""
        if self.output == PIPE:
            sys.stdout.buffer.write(formats.encode(picture, self.format(picture)))
            sys.stdout.buffer.flush()
            return []
        kept = None if self.named else _back_up(self.home / self.output)
        formats.write(self.home / self.output, picture)
        return [f"the picture that had its name is kept as {kept.name}"] if kept else []


def _back_up(path: Path) -> Path | None:
    """Copies a picture that is about to be replaced, unless icrestore made it."""
    try:
        if formats.read(path).record:
            return None
    except (DamagedError, OSError):
        return None
    except IcrestoreError:
        pass  # a sound picture, of a kind that is refused
    names = (path.with_name(f"{path.name}.bak{n or ''}") for n in itertools.count())
    copy = next(name for name in names if not name.exists())
    with path.open("rb") as original, write_atomically(copy) as stream:
        shutil.copyfileobj(original, stream)
    return copy


def identity(path: Path | str) -> object:
    """The same for every name of one file, whether or not it exists yet."""
    try:
        found = os.stat(path)
        return found.st_dev, found.st_ino
    except OSError:
        name = os.path.realpath(path)
        return name if sys.platform == "linux" else name.casefold()


def is_result(picture: Picture, kinds: Sequence[str]) -> bool:
    try:
        return picture.record is not None and record.parse(picture.record).kind in kinds
    except IcrestoreError:
        return False


def _sources(
    inputs: Sequence[str], out: Path | None, kind: str, say: Callable[[str], None]
) -> Iterator[Task]:
    for name in inputs:
        if name == PIPE or not os.path.isdir(name):
            yield Task(name, "", Path(Path(name).name or name), walked=False)
            continue
        found = folders.pictures(Path(name), out)
        marks = (kind, record.RESTORED)
        found = [path for path in found if not any(folders.is_marked(path, k) for k in marks)]
        if not found and len(inputs) > 1:
            say(f"{name}: no pictures in this folder")
        yield from (Task(str(path), "", path.relative_to(name), walked=True) for path in found)


def _target(task: Task, folder: Path | None, kind: str, keep_suffix: bool = False) -> Path:
    source = Path(task.input) if folder is None else folder / task.relative
    lossless = formats.SUFFIXES.get(source.suffix.lower(), "jpeg") not in formats.BECOME_PNG
    stem = source.name if keep_suffix and not lossless else source.stem
    stem += "" if folder else f".{kind}"
    return source.parent / (stem + (source.suffix if lossless else ".png"))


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
    keys = [identity(_target(task, folder, kind)) for task in tasks]
    claims = collections.Counter(keys)
    clashes = (claims[key] > 1 for key in keys)
    targets = ((t, _target(t, folder, kind, c)) for t, c in zip(tasks, clashes, strict=True))
    return [dataclasses.replace(task, output=str(path)) for task, path in targets]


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
) -> list[Task]:
    """`used` are other files that the run reads, and `extras` other files that it writes."""
    folder = None if output in (None, PIPE) else Path(str(output))
    distinct = {os.path.abspath(task.input): task for task in _sources(inputs, folder, kind, say)}
    blurs = {*map(identity, kernels)}  # often kept in the folder that they belong to
    tasks = [t for t in distinct.values() if not (t.walked and identity(t.input) in blurs)]
    if not tasks:
        raise SettingError(
            f"{inputs[0]}: no pictures in this folder: give PNG, JPEG, TIFF, NPY or FITS"
        )
    is_file = output == PIPE
    if folder and not folder.is_dir() and not str(output).endswith(("/", os.sep)):
        lone = len(tasks) == 1 and not tasks[0].walked
        is_file = folder.suffix.lower() in formats.SUFFIXES or (lone and bool(folder.suffix))
    if PIPE in inputs and not is_file:
        if output or len(tasks) > 1:
            raise SettingError("standard input is one picture with no name: give -o FILE or -o -")
        is_file, output = True, PIPE
    tasks = _single(tasks, str(output)) if is_file else _beside_or_within(tasks, folder, kind)

    outputs = {identity(task.output) for task in tasks}
    if len(tasks) > 1:  # a shell pattern also matches the last run's results
        beside = {identity(task.output) for task in _beside_or_within(tasks, None, kind)}
        tasks = [
            t for t in tasks if identity(t.input) not in beside or not _is_earlier_result(t, kind)
        ]
    read = (*used, *(task.input for task in tasks))
    taken = {identity(path): "an input" for path in read if path != PIPE}
    for path in extras:
        parent = next(parent for parent in path.absolute().parents if os.path.exists(parent))
        if os.path.isdir(path) or not (parent.is_dir() and os.access(parent, os.W_OK)):
            raise SettingError(
                f"cannot write {path}: give a file in a folder that you can write to"
            )
        if identity(path) in taken or identity(path) in outputs:
            raise SettingError(
                f"{path} is already an input or an output of this run: choose another name"
            )
        taken[identity(path)] = "another output"
    for index, task in enumerate(tasks):
        if (owner := taken.get(key := identity(task.output))) is not None:
            problem = f"its result, {task.output}, would replace {owner}: choose another -o"
            if len(tasks) == 1:
                raise SettingError(f"{task.input}: {problem}")
            tasks[index] = dataclasses.replace(task, problem=problem)
        taken.setdefault(key, f"the result of {task.input}")
    return tasks
