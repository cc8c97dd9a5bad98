"""Text tables: a grid of numbers as people save one, and CSV that is safe in a spreadsheet."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from icrestore.errors import IcrestoreError
from icrestore.files.atomic import write_atomically

_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # but not a spreadsheet's error value


def _decode(data: bytes) -> str:
    for mark, encoding in (
        ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
        ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ):
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def _value(cell: str) -> float | None:
    try:
        return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None


def _rows(text: str) -> list[tuple[int, list[str]]]:
    """Numbered rows of cells, without comments or empty rows."""
    lines = [_COMMENT.sub("", line) for line in unicodedata.normalize("NFKC", text).splitlines()]
    numeric = "\n".join(line.strip() for line in lines if not re.search(r"[^\W\deE]", line))
    marks = [mark for mark in ";\t|," if mark in numeric]
    if marks == [","] and re.search(r"\d +[-\d]", numeric):
        marks = []  # decimal commas between spaces
    split = (
        next(csv.reader([line], delimiter=marks[0], skipinitialspace=True), [])
        if marks
        else line.split()
        for line in lines
    )
    rows = [
        (n, [cell.strip(" \t'\x1a\u200b\ufeff") for cell in row]) for n, row in enumerate(split, 1)
    ]
    return [(n, row) for n, row in rows if any(row)]


def read_grid(data: bytes) -> np.ndarray:
    """Titles, column names, and the row and column numbers that pandas and R add are skipped."""
    try:
        rows = _rows(_decode(data))
    except csv.Error as error:
        raise IcrestoreError(f"not a table of numbers ({error}): save it as CSV") from error
    labelled = False
    while rows and all(_value(cell) is None for cell in rows[0][1]):
        labelled = rows.pop(0)[1][0] == ""
    if len(rows) > 1:
        header = [cell for cell in rows[0][1] if cell]
        counts = ([str(n + start) for n in range(len(header))] for start in (0, 1))
        weights = [_value(cell) or 0 for _, row in rows[1:] for cell in row[1:]]
        if (
            header in counts
            and len(header) > 1
            and (not rows[0][1][0] or max(weights, default=1) < 1)
        ):
            labelled = rows.pop(0)[1][0] == ""
    width = max((len(row) for _, row in rows), default=0)
    used = [i for i in range(width) if any(row[i : i + 1] not in ([], [""]) for _, row in rows)]
    if labelled and used[:1] == [0]:
        used = used[1:]
    used = list(range(used[0], used[-1] + 1)) if used else []
    grid = []
    for number, row in rows:
        cells = [row[i] if i < len(row) else "" for i in used]
        grid.append([_value(cell) for cell in cells])
        if None in grid[-1]:
            cell = cells[grid[-1].index(None)][:20]
            raise IcrestoreError(f"line {number} has {cell!r} where a number should be: correct it")
    return np.array(grid, float).reshape(len(grid), len(used))


def write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [f"'{v}" if isinstance(v, str) and v.startswith(tuple("=+-@\t\r")) else v for v in row]
        for row in rows
    )
    with write_atomically(path) as stream:
        stream.write(text.getvalue().encode(errors="surrogateescape"))
