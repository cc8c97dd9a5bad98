"""The paper's experiments cut to what a CPU can do on whole pictures, in hours and not in weeks."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

from icrestore.options import FAST
from icrestore.paper import experiments
from icrestore.paper.experiments import Cell, Table

SCOPE = (
    "Every cell is run on whole pictures: all ten of CBSD10, or all of set3c. Methods run with "
    "their defaults, and so to convergence, unless a column says `as printed`. The ablations take "
    "the printed weights, and are accelerated to the same fixed points."
)
KERNELS = ("k2", "k10")  # a shake and a Gaussian
TUNED = {name: f"{name}, tuned" for name in ("dys-gs-gs", "dys-gs-tv", "pgd", "gs-pnp", "drs")}
CONTRASTS = (
    *((TUNED[name], TUNED["pgd"]) for name in ("dys-gs-gs", "dys-gs-tv")),
    *((TUNED["dys-gs-tv"], f"{name}, tuned") for name in ("gs-pnp", "drs", "dpir")),
    (TUNED["dys-gs-tv"], FAST),
)
PRINTED_BEST = {"lambda_l": 1.0, "lambda_g": 3.0, "rho1": 1.5, "rho2": 0.3}
ABLATED: dict[str, set[tuple[float, ...]]] = {
    "ablation-lambda": {(0.1, 3), (1, 3), (10, 3), (1, 1), (1, 2), (1, 5), (1, 10)},
    "ablation-rho": {(1.5, 0.3), (0.3, 1.5), (0.9, 0.9), (1.2, 0.3), (1.2, 0.6), (1.8, 0.3)},
}


def _rows(table: Table, wanted: Callable[[str], bool]) -> Table:
    kept = (FAST, "tuned")
    cells = [c for c in table.cells if wanted(c.row) and c.column.rpartition(" ")[2] in kept]
    return dataclasses.replace(table, cells=cells, contrasts=CONTRASTS)


def _with(cell: Cell, **changes: Any) -> Cell:
    return dataclasses.replace(
        cell, runs=tuple(dataclasses.replace(run, **changes) for run in cell.runs)
    )


def _converged(table: Table) -> Table:
    cells = []
    for cell in table.cells:
        if tuple(float(text.split()[1]) for text in (cell.row, cell.column)) in ABLATED[table.name]:
            settings = PRINTED_BEST | dict(cell.runs[0].settings)
            del settings["preset"]
            cells.append(_with(cell, settings=tuple(sorted(settings.items()))))
    return dataclasses.replace(table, cells=cells)


def tables(denoiser: str | None = None) -> Iterator[Table]:
    full = {table.name: table for table in experiments.tables(denoiser)}
    by_kernel = _rows(full["lg-kernels"], lambda row: row.split()[0] in KERNELS)
    yield dataclasses.replace(by_kernel, title="Laplace-Gaussian deblurring: CBSD10")
    yield _rows(full["lg-heavy"], lambda row: row in KERNELS)
    yield _rows(full["lg-extreme"], lambda _: True)
    enlarged = full["lg-sr:gaussian:0.7"]  # at x3, convergence takes up to five times as long
    yield _rows(enlarged, lambda row: row.startswith("x2") or row.endswith("2.55/2.55"))
    wider = _rows(enlarged, lambda row: row.startswith("x2"))
    cells = [
        dataclasses.replace(_with(c, kernel="gaussian:1.6"), printed=None) for c in wider.cells
    ]
    title = "Not in the paper: the same under gaussian:1.6"
    yield dataclasses.replace(wider, name="lg-sr:gaussian:1.6", title=title, cells=cells)
    yield _rows(full["pg-deblur"], lambda _: True)
    yield _rows(full["pg-sr:gaussian:1.2"], lambda row: row.startswith("x2 7.65/"))
    yield from (_converged(full[name]) for name in ABLATED)

    fidelity = full["fidelity"]
    cells = [cell for cell in fidelity.cells if cell.row.endswith("pgd")]
    pairs = tuple((f"mixed, strength {s:g}", f"gaussian, strength {s:g}") for s in (0.85, 1, 1.2))
    yield dataclasses.replace(fidelity, cells=cells, contrasts=pairs)

    printed = full["curves"].cells
    yield Table("printed", "The printed settings, for 400 iterations: set3c", printed)
    yield full["curves"]
