"""The --log file: a row for each iteration of each picture."""

import csv
import os
from pathlib import Path

from icrestore.errors import blaming
from icrestore.io.table import as_text, write_csv

Row = dict[str, float]


def read(path: Path) -> dict[str, list[Row]]:
    """What an earlier run logged, by each picture's full path. A lone picture's is under ""."""
    found: dict[str, list[Row]] = {}
    try:
        with path.open(encoding="utf-8", errors="surrogateescape", newline="") as stream:
            for row in csv.DictReader(stream):
                name = row.pop("input", "")
                name = name[1:] if as_text(name[1:]) == name else name
                values = {key: float(value) for key, value in row.items() if value}
                values["iteration"] = int(row["iteration"])
                found.setdefault(name and os.path.abspath(name), []).append(values)
    except (OSError, ValueError, KeyError, TypeError, csv.Error):
        return {}
    return found


def write(path: Path, rows: list[tuple[str, Row]], named: bool) -> None:
    columns = [*dict.fromkeys(["iteration", "residual", *(k for _, row in rows for k in row)])]
    lines = ([*(row.get(key) for key in columns), *[name] * named] for name, row in rows)
    with blaming(f"cannot write the log, {path}"):
        write_csv(path, [[*columns, *["input"] * named], *lines])
