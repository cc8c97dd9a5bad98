"""`icrestore restore`."""

import contextlib
import gc
import sys
from collections.abc import Iterator

import typer

from icrestore.cli import console, flags
from icrestore.errors import SettingError
from icrestore.io import patterns


@contextlib.contextmanager
def _first_import() -> Iterator[None]:
    """torch's modules are never garbage. Searching them for any, as they load and again at the
    exit, would take most of a second."""
    if "torch" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@flags.grouped
def restore(
    inputs: flags.Inputs,
    *,
    output: str | None = flags.OUTPUT,
    kernel: list[str] | None = flags.option(
        flags.KERNELS + " stars measures it from the frame's own, and auto estimates it. Repeat it "
        "to give each channel its own.",
        "K",
    ),
    scale: int | None = flags.option("Enlarge by 1, 2, 3 or 4.", "S"),
    strength: float = flags.option("1 is tuned; more is smoother.", "X", default=1.0),
    optics: flags.Optics,
    noise: flags.Noise,
    refinements: flags.Refinements,
    reports: flags.Reports,
    run: flags.Run,
    method: flags.Method,
) -> None:
    """Remove blur and noise. No flag is needed: `icrestore restore photo.jpg`

    Each setting comes from the flags, else from the record left by `corrupt`, else is estimated.
    """
    with _first_import():
        from icrestore.cli import batch  # noqa: PLC0415
        from icrestore.pipeline.files import prepare  # noqa: PLC0415

    blur = kernel[0] if kernel and len(kernel) == 1 else kernel or None
    settings = {"kernel": blur, "scale": scale, "strength": strength}
    settings |= vars(optics) | vars(noise) | vars(refinements) | vars(reports) | vars(method)
    settings |= {"resume": run.resume, "device": run.device}
    if run.series is not None and run.series < 1:
        raise SettingError(f"--series is {run.series}: count from 1")
    names = patterns.expanded(inputs)
    tasks, request, report = prepare(
        names, output, settings, console.say, run.quiet, run.series or 0
    )
    raise typer.Exit(not batch.restore_all(tasks, request, run, reports.log, report))
