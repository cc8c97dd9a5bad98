"""`icrestore evaluate`."""

import dataclasses
import statistics
from pathlib import Path
from typing import Annotated

import typer

from icrestore import evaluation
from icrestore.cli import console, flags
from icrestore.errors import SettingError, describe
from icrestore.io import folders, formats
from icrestore.io.axes import checked
from icrestore.io.record import RESTORED
from icrestore.io.tasks import Task


def _tasks(restored: str) -> list[Task]:
    """In a folder that holds results beside their inputs, only the results."""
    folder = Path(restored)
    if not formats.is_folder(folder):
        return [Task(restored, "", Path(folder.name), walked=False)]
    paths = folders.pictures(folder)
    paths = [path for path in paths if folders.is_marked(path, RESTORED)] or paths
    if not paths:
        raise SettingError(f"{restored}: no pictures in this folder: check the name")
    return [Task(str(path), "", path.relative_to(folder), walked=True) for path in paths]


def evaluate(
    restored: Annotated[
        str,
        typer.Argument(metavar="RESTORED", help="A picture, a folder, or - for standard input."),
    ],
    reference: Annotated[
        Path, typer.Argument(metavar="REFERENCE", help="The clean picture, or a folder of them.")
    ],
    axes: str | None = flags.option(flags.AXES, "AXES", "--axes"),
    as_json: bool = flags.switch(*flags.JSON),
) -> None:
    """Print PSNR and SSIM against a clean reference.

    Two folders are paired by name, ignoring suffixes and .restored, and the last line is the mean.
    """

    def show(name: str, against: Path, scores: evaluation.Scores, assumed: list[str]) -> None:
        if as_json:
            told = {"warnings": assumed} if assumed else {}
            console.emit({"input": name, "reference": str(against), **vars(scores), **told})
        else:
            print(console.plain(f"{name}: PSNR {scores.psnr:.2f} dB, SSIM {scores.ssim:.4f}"))

    letters = "" if axes is None else checked(axes)
    references, found = folders.References(reference), []
    tasks = [dataclasses.replace(task, axes=letters) for task in _tasks(restored)]
    unused = {path for path in references.files if not folders.is_marked(path, RESTORED)}
    for task in (task.with_reference(references) for task in tasks):
        try:
            unused.discard(task.reference)
            picture, clean = task.read(), task.read_reference()
            assert task.reference and clean
            named = {"axes": picture.axes, "reference_axes": clean.axes}
            with task.scoring():
                scores, assumed = evaluation.compare(picture.pixels, clean.pixels, **named)
        except Exception as error:  # one bad picture must not stop the rest
            console.fail(task.input, describe(error), as_json)
        else:
            found.append(scores)
            show(task.input, task.reference, scores, assumed)
            console.warn(task.input, [*picture.warnings, *assumed])
            console.warn(str(task.reference), clean.warnings)
    if found and tasks[0].walked:
        if unused:
            console.say(f"the mean leaves out {len(unused)} reference(s) with no result")
        psnr = statistics.fmean(s.psnr for s in found)
        ssim = statistics.fmean(s.ssim for s in found)
        show("mean", reference, evaluation.Scores(psnr, ssim), [])
    raise typer.Exit(len(found) < len(tasks))
