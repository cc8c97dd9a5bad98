"""`icrestore evaluate`."""

import statistics
from pathlib import Path
from typing import Annotated

import typer

from icrestore import evaluation
from icrestore.cli import console, shared
from icrestore.cli.plan import Task
from icrestore.errors import IcrestoreError, SettingError
from icrestore.files import folders, formats
from icrestore.files.picture import Picture
from icrestore.files.record import RESTORED


def read_reference(path: Path) -> Picture:
    try:
        return formats.read(path)
    except (IcrestoreError, OSError) as error:
        raise IcrestoreError(f"its reference, {path}: {console.describe(error)}") from error


def _tasks(restored: str) -> list[Task]:
    """In a folder that holds results beside their inputs, only the results."""
    folder = Path(restored)
    if not folder.is_dir():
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
    as_json: shared.Json = False,
) -> None:
    """Print PSNR and SSIM against a clean reference.

    Two folders are paired by name, ignoring suffixes and .restored, and the last line is the mean.
    """

    def show(name: str, against: Path, scores: evaluation.Scores) -> None:
        if as_json:
            console.emit({"input": name, "reference": str(against), **vars(scores)})
        else:
            print(console.plain(f"{name}: PSNR {scores.psnr:.2f} dB, SSIM {scores.ssim:.4f}"))

    references, tasks, found = folders.References(reference), _tasks(restored), []
    unused = {path for path in references.files if not folders.is_marked(path, RESTORED)}
    for task in tasks:
        try:
            picture, path = task.read(), references.find(task.relative, Path(task.input))
            unused.discard(path)
            clean = read_reference(path)
            scores = evaluation.evaluate(
                picture.pixels, clean.pixels, axes=picture.axes, reference_axes=clean.axes
            )
        except Exception as error:  # one bad picture must not stop the rest
            console.fail(task.input, console.describe(error), as_json)
        else:
            found.append(scores)
            show(task.input, path, scores)
    if found and tasks[0].walked:
        if unused:
            console.say(f"the mean leaves out {len(unused)} reference(s) with no result")
        psnr, ssim = (
            statistics.fmean(s.psnr for s in found),
            statistics.fmean(s.ssim for s in found),
        )
        show("mean", reference, evaluation.Scores(psnr, ssim))
    raise typer.Exit(len(found) < len(tasks))
