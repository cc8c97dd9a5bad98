"""What `make demo`, `make paper`, `make bench` and `make measure` run."""

from pathlib import Path
from typing import Annotated

import torch
import typer

from icrestore import cores
from icrestore.cli.app import launch
from icrestore.errors import IcrestoreError, SettingError
from icrestore.options import choose
from icrestore.paper import demo, experiments, measurements, reproduce
from icrestore.paper import whole as selection

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)


@app.command("demo")
def run_demo(path: Path = Path("runs/demo.png")) -> None:
    """Restore a real photograph and draw it before and after."""
    print(demo.demo(path))


@app.command("gallery")
def run_gallery(folder: Path = Path("runs")) -> None:
    """Draw the manual's pictures."""
    from icrestore.paper.gallery import gallery  # noqa: PLC0415  matplotlib is slow to import

    for path in gallery(folder):
        print(path)


@app.command("tables")
def run_tables(
    folder: Path = Path("runs/paper"),
    full: bool = False,
    whole: Annotated[bool, typer.Option(help="Fewer cells, each on whole pictures.")] = False,
    denoiser: str | None = None,
    jobs: Annotated[
        int | None, typer.Option(help="Default: one for each GPU, else each core.")
    ] = None,
    scheduler: str | None = None,
) -> None:
    """Regenerate the paper's tables and figures."""
    jobs = jobs or torch.cuda.device_count() or cores.available()
    if full and whole:
        raise SettingError("FULL=1 runs every cell, and WHOLE=1 a selection: give one of them")
    tables = list((selection if whole else experiments).tables(denoiser))
    scope, prior = selection.SCOPE * whole, denoiser or "gs"
    print(reproduce.reproduce(tables, folder, full or whole, prior, jobs, scheduler, scope))


@app.command("bench")
def run_bench(names: Annotated[list[str] | None, typer.Argument()] = None) -> None:
    """Hold icrestore against the alternatives. Run it on an idle machine."""
    from icrestore.paper.bench import BENCHMARKS  # noqa: PLC0415  deepinv is slow to import

    for name in names or BENCHMARKS:
        choose("name", name, BENCHMARKS)
        try:
            for line in BENCHMARKS[name]():
                print(line, flush=True)
        except IcrestoreError as error:  # the real stacks need ICRESTORE_DATA
            if names:
                raise
            print(f"{name} was left out: {error}")


@app.command("measure")
def run_measure(names: Annotated[list[str] | None, typer.Argument()] = None) -> None:
    """Measure some of the figures in docs/results.md, or all of them."""
    for name in names or measurements.MEASUREMENTS:
        choose("name", name, measurements.MEASUREMENTS)
        for line in measurements.MEASUREMENTS[name]():
            print(f"{name}: {line}", flush=True)


if __name__ == "__main__":
    launch(app, "python -m icrestore.paper")
