"""Runs whichever of the experiments' runs are not stored yet."""

from collections.abc import Sequence
from pathlib import Path

from icrestore import workers
from icrestore.cli import console
from icrestore.cores import available
from icrestore.errors import IcrestoreError
from icrestore.paper import report
from icrestore.paper.experiments import Table
from icrestore.paper.runs import Store, perform


def reproduce(
    tables: Sequence[Table],
    folder: Path,
    full: bool,
    prior: str,
    jobs: int,
    scheduler: str | None,
    scope: str = "",
) -> Path:
    """The report is written even if the run is interrupted, with its partial cells marked.

    `scope` describes tables other than the paper's own.
    """
    store, cells = Store(folder / "cells"), [cell for table in tables for cell in table.cells]
    wanted = dict.fromkeys(run for cell in cells for run in (cell.runs if full else cell.subset))
    missing = [run for run in wanted if store.load(run) is None]
    cores = available()
    minutes = sum(run.cost for run in missing) / 60 / cores
    guess = f"{minutes:.0f} minutes" if minutes < 120 else f"{minutes / 60:,.0f} hours"
    console.say(
        f"{len(missing):,} of {len(wanted):,} runs to do: about {guess} on {cores} CPU cores"
    )
    try:
        with console.progress(len(missing), quiet=False) as update:
            for done, (run, outcome) in enumerate(
                workers.run(perform, missing, jobs if missing else 1, scheduler), 1
            ):
                if isinstance(outcome, IcrestoreError):
                    raise IcrestoreError(f"{run}: {outcome}")
                store.save(run, *outcome)
                update(done, f"{done} of {len(missing)}")
    finally:
        path = report.write(folder, tables, store, full, prior, scope)
    return path
