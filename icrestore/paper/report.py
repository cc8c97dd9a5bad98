"""Turns stored runs into CSV and one readable report."""

import collections
import dataclasses
import math
import statistics
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from icrestore import plots
from icrestore.io.atomic import write_atomically
from icrestore.io.table import write_csv
from icrestore.options import FAST
from icrestore.paper.experiments import SUBSET, Cell, Table
from icrestore.paper.runs import Run, Store

LEGEND = (
    "PSNR in dB. Rows give the kernel (k), the scale (x), and σg/σl or σg/σp. A complete cell has "  # noqa: RUF001
    "the paper's figure in brackets; for `fast` that is the best printed in the row. **A cell "
    "marked \\* is partial**, and is not set against a printed figure. Cells not run are left out."
)


@dataclasses.dataclass(frozen=True)
class Score:
    cell: Cell
    runs: tuple[Run, ...]  # those that have been done
    value: float | None  # None if any of them diverged

    @property
    def complete(self) -> bool:
        return self.runs == self.cell.runs

    @property
    def printed(self) -> float | None:
        return self.cell.printed if self.complete else None

    def __str__(self) -> str:
        text = "diverged" if self.value is None else f"{self.value:.2f}"
        text += "" if self.complete else "\\*"
        return text + (f" ({self.printed:.2f})" if self.printed else "")


def scores(table: Table, store: Store, full: bool) -> list[Score]:
    found = []
    for cell in table.cells:
        done = {run: store.load(run) for run in (cell.runs if full else cell.subset)}
        if results := {run: result for run, result in done.items() if result}:
            values = [result["psnr"] for result in results.values()]
            if table.kind == "time" and None not in values:
                values = [100 * run["seconds"] / run["iterations"] for run in results.values()]
            mean = None if None in values else statistics.fmean(values)
            found.append(Score(cell, tuple(results), mean))
    return found


def _markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = (header, ["---"] * len(header), *rows)
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def _pivot(found: list[Score]) -> str:
    texts = {(score.cell.row, score.cell.column): str(score) for score in found}
    rows, columns = (list(dict.fromkeys(key[i] for key in texts)) for i in (0, 1))
    if len(rows) == 1 and len(columns) > 1:
        return _markdown(["", *rows], [[column, texts[rows[0], column]] for column in columns])
    return _markdown(["", *columns], [[r, *(texts.get((r, c), "") for c in columns)] for r in rows])


def _tabulate(table: Table, found: list[Score]) -> list[str]:
    if table.kind == "grid":
        rows = []
        for row in dict.fromkeys(score.cell.row for score in found):
            tried = [score for score in found if score.cell.row == row]
            best = max(tried, key=lambda score: score.value or -math.inf)
            size = sum(cell.row == row for cell in table.cells)
            rows.append([row, best.cell.column, str(best), f"{len(tried)} of {size}"])
        return [_markdown(["search", "best setting", "PSNR", "settings tried"], rows)]
    ours = [score for score in found if score.cell.column == FAST]
    parts = [_pivot(part) for part in (ours, [s for s in found if s.cell.column != FAST]) if part]
    gaps = [s.value - s.printed for s in ours if s.value is not None and s.printed]
    if gaps:
        lead = f"**{statistics.fmean(gaps):+.2f} dB**"
        parts.insert(1, f"`fast` less the best printed entry, mean of {len(gaps)}: {lead}.")
    return parts


def _contrasts(table: Table, found: list[Score], store: Store) -> list[str]:
    """One column less another, as a mean over the rows for each picture. Pictures differ by far
    more than methods do, so only such paired differences show whether a lead is consistent."""
    done = {(s.cell.row, s.cell.column): s for s in found if s.complete and s.value is not None}
    rows = []
    for first, second in table.contrasts:
        leads = collections.defaultdict(list)
        for (row, column), score in done.items():
            if column == first and (other := done.get((row, second))):
                for pair in zip(score.runs, other.runs, strict=True):
                    mine, theirs = ((store.load(run) or {})["psnr"] for run in pair)
                    leads[pair[0].picture].append(mine - theirs)
        if len(each := [statistics.fmean(values) for values in leads.values()]) > 1:
            spread = f"{statistics.fmean(each):+.2f} ± {statistics.stdev(each):.2f}"
            ahead = f"{sum(lead > 0 for lead in each)} of {len(each)}"
            rows.append([first, second, spread, f"{min(each):+.2f} to {max(each):+.2f}", ahead])
    header = ["this", "less this", "mean ± deviation over pictures", "range", "ahead on"]
    return [_markdown(header, rows)] if rows else []


def _curves(found: list[Score], store: Store) -> Figure:
    figure = Figure((2.6 * len(found), 5), layout="constrained")
    for score, panels in zip(found, figure.subplots(2, len(found), squeeze=False).T, strict=True):
        histories = [(store.load(run) or {})["history"] for run in score.runs]
        panels[0].set_title(score.cell.column, fontsize=10)
        for panel, key in zip(panels, ("residual", "psnr"), strict=True):
            plots.draw_curves(panel, key, histories)
            panel.locator_params(axis="x", nbins=4)
    return figure


def _pictures(found: list[Score], store: Store) -> Figure:
    found = [score for score in found if score.runs[0].crop == found[-1].runs[0].crop]
    clean, measured = found[0].runs[0].measure()
    images = {f"{s.cell.column}\n{s.value or 0:.2f} dB": store.image(s.runs[0]) for s in found}
    restored = {k: v for k, v in images.items() if v is not None}
    shown = {"measured": measured, **restored, "clean": clean}
    rows = math.ceil(len(shown) / 5)
    figure = Figure((12, 2.8 * rows), layout="constrained")
    plots.draw_pictures(list(figure.subplots(rows, 5).flat), shown)
    return figure


def write(
    folder: Path, tables: Sequence[Table], store: Store, full: bool, prior: str, scope: str = ""
) -> Path:
    """results.csv lists every cell, run or not. Returns the report's path."""
    command = "make paper WHOLE=1" if scope else "make paper"
    scope = scope or ("Every cell is run in full." if full else f"The subset: {SUBSET}")
    origin = f"Written by `{command}`, with the prior `{prior}`. {scope}"
    text = ["# The paper's tables", origin, LEGEND]
    rows: list[Sequence[object]] = [
        ("table", "row", "column", "ours", "printed", "status", "runs", "of")
    ]
    for table in tables:
        found = scores(table, store, full)
        by_place = {(score.cell.row, score.cell.column): score for score in found}
        for cell in table.cells:
            score = by_place.get((cell.row, cell.column), Score(cell, (), None))
            status = "complete" if score.complete else "partial" if score.runs else "not run"
            status += ", diverged" if score.runs and score.value is None else ""
            printed = score.printed if score.runs else cell.printed
            counts = len(score.runs), len(cell.runs)
            rows.append((table.name, cell.row, cell.column, score.value, printed, status, *counts))
        if not found:
            continue
        text += [f"## {table.title}", *(_tabulate(table, found) if table.kind != "curves" else [])]
        text += _contrasts(table, found, store)
        if draw := {"curves": _curves, "pictures": _pictures}.get(table.kind):
            plots.save(draw(found, store), folder / f"{table.name}.png", dpi=80)
            text.append(f"![{table.title}]({table.name}.png)")
    write_csv(folder / "results.csv", rows)
    with write_atomically(folder / "report.md") as stream:
        stream.write("\n\n".join(text).encode() + b"\n")
    return folder / "report.md"
