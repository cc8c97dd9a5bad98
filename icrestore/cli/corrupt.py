"""`icrestore corrupt`."""

import dataclasses
import secrets

import typer

from icrestore.cli import console, flags
from icrestore.errors import describe
from icrestore.io import patterns
from icrestore.io.axes import checked
from icrestore.io.planning import plan
from icrestore.io.record import CORRUPTED


@flags.grouped
def corrupt(
    inputs: flags.Inputs,
    *,
    output: str | None = flags.OUTPUT,
    kernel: list[str] | None = flags.option(
        flags.KERNELS + " Default: none. Repeat it to give each channel its own.", "K"
    ),
    scale: int | None = flags.option("Downsampling after the blur: 1, 2, 3 or 4.", "S"),
    response: str | None = flags.option(flags.RESPONSE + " Default: linear.", "R"),
    seed: int | None = flags.option("Makes the noise repeatable. Default: random.", "N"),
    axes: str | None = flags.option(flags.AXES, "AXES", "--axes"),
    quiet: bool = flags.switch(*flags.QUIET),
    optics: flags.Optics,
    noise: flags.Noise,
) -> None:
    """Blur, downsample and add noise, and record what was done inside the result.

    TIFF, NPY and FITS results hold unclipped floats, as in the paper. PNG is clipped and rounded.
    """
    from icrestore.pipeline import corruption  # noqa: PLC0415

    seed = secrets.randbelow(2**32) if seed is None else seed
    kernel = kernel or ["none"]
    letters = "" if axes is None else checked(axes)
    settings = {"kernel": kernel, "scale": scale, "response": response}
    settings |= vars(optics) | vars(noise)
    request, blurs = corruption.prepare(settings, seed), corruption.kernel_files(kernel)
    names = patterns.expanded(inputs)
    tasks = plan(names, output, CORRUPTED, blurs, (), blurs, console.say, quiet=quiet)
    tasks = [dataclasses.replace(task, axes=letters) for task in tasks]
    failed = False
    with console.progress(len(tasks), quiet) as update:
        for done, task in enumerate(tasks):
            update(done, task.input)
            try:
                own = seed + task.series  # so that no two series of a file get the same noise
                notes = corruption.corrupt_task(task, request, own, task.walked or len(tasks) > 1)
            except Exception as error:  # one bad picture must not stop the rest
                console.fail(task.name, describe(error), as_json=False)
                failed = True
            else:
                if notes is None:
                    console.passed_over(task.name, quiet)
                    continue
                doubts = [note for note in notes if note.startswith(corruption.WARNING)]
                if not quiet:
                    plain = [note for note in notes if note not in doubts]
                    console.announce(f"{task.name} -> {task.output}", plain)
                console.warn(task.name, [note.removeprefix(corruption.WARNING) for note in doubts])
    raise typer.Exit(failed)
