"""A grid of numbers as people save one, from a spreadsheet, pandas, R or an editor."""

import codecs
import csv
import itertools
import math
import re
import unicodedata

import numpy as np

from icrestore.errors import IcrestoreError
from icrestore.io.library_text import brief

_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # but not a spreadsheet's error value
Rows = list[tuple[int, list[str]]]  # the cells of each line, after its number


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
        return float(cell.replace(",", ".").removesuffix("%")) / (100 if "%" in cell else 1)
    except ValueError:
        return None


def _delimiter(lines: list[str]) -> str | None:
    """None means spaces."""
    numeric = [line.strip() for line in lines if not re.search(r"[^\W\deE]", line)]
    text = "\n".join(numeric)
    marks = [mark for mark in ";\t|," if mark in text]
    if marks == [","]:  # which may be decimal commas, between spaces or in a lone column
        column = re.fullmatch(r"(0,\d+\n+){3,}", text + "\n") is not None
        column = column and abs(sum(_value(line) or 0 for line in numeric) - 1) < 0.02
        return None if column or re.search(r"\d%? +[-\d]", text) else ","
    return marks[0] if marks else None


def _rows(text: str) -> Rows:
    """Without comments or empty rows."""
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    lines = [_COMMENT.sub("", line) for line in text.splitlines()]
    mark = _delimiter(lines)
    split = (
        next(csv.reader([line], delimiter=mark, skipinitialspace=True), [])
        if mark
        else line.split()
        for line in lines
    )
    rows = [
        (n, [cell.strip(" \t'\"\x1a\u200b\ufeff") for cell in row])
        for n, row in enumerate(split, 1)
    ]
    return [(n, row) for n, row in rows if any(row)]


def _separates_thousands(mark: str, rows: Rows) -> bool:
    """1,600 amid 400s is a count. Alone, amid small numbers or round a peak of 255, it is 1.6."""
    placed = [
        (cell, math.hypot(i - (len(rows) - 1) / 2, j - (len(row) - 1) / 2))
        for i, (_, row) in enumerate(rows)
        for j, cell in enumerate(row)
        if re.fullmatch(r"-?\d[\d., '\u2019]*", cell)
    ]
    cells = [cell for cell, _ in placed]
    if not (marked := [cell for cell in cells if mark in cell]):
        return False
    if not all(re.fullmatch(rf"-?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([.,]\d+)?", c) for c in marked):
        return False
    point = {",": ".", ".": ","}.get(mark)
    if point is None or any(point in cell or cell.count(mark) > 1 for cell in cells):
        return True
    whole = [cell for cell in cells if re.fullmatch(r"[1-9]\d*", cell)]
    large = any(len(cell) == 3 for cell in whole)
    padded = bool(whole) and any(cell.endswith("0") for cell in marked)
    if not ((large or padded) if mark == "," else (large and padded)):
        return False
    inner, outer = ([far for c, far in placed if c in kind] for kind in ({*marked}, {*whole}))
    return bool(np.mean(inner) < np.mean(outer))


def _ungrouped(rows: Rows) -> Rows:
    for mark in ",. '\u2019":
        if any(mark in cell for _, row in rows for cell in row) and _separates_thousands(
            mark, rows
        ):
            return [(n, [cell.replace(mark, "") for cell in row]) for n, row in rows]
    return rows


def _counts(cells: list[str]) -> bool:
    """Whether they run 0, 1, 2, or 1, 2, 3, or -1, 0, 1."""
    starts = (0, 1, -(len(cells) // 2))
    return len(cells) > 1 and any(cells == [str(s + n) for n in range(len(cells))] for s in starts)


def _has_column_numbers(rows: Rows) -> bool:
    """A first row that counts could also be data, so something else must set it apart."""
    first, body = rows[0][1], [[cell for cell in row if cell] for _, row in rows[1:]]
    corner = _value(first[0]) is None
    numbers = [cell for cell in first[corner:] if cell]
    if not (body and _counts(numbers)):
        return False
    heaviest = max((_value(cell) or 0 for row in body for cell in row[1:]), default=1)
    if corner or numbers[0][0] == "-" or heaviest < 1:
        return True
    width, continued = len(numbers), body[0][0] == str(int(numbers[-1]) + 1)
    likely = len(body) == width > 2 or (width >= 5 and numbers[0] == "0")
    return likely and not continued and len(rows) != width


def _without_labels(rows: Rows) -> Rows:
    header = None
    while rows and all(_value(cell) is None for cell in rows[0][1]):
        header = rows.pop(0)[1]
    if rows and _has_column_numbers(rows):
        header = rows.pop(0)[1]
    if header is None or not rows:
        return rows
    width = len([cell for cell in rows[0][1] if cell])
    numbered = _counts([row[0] for _, row in rows]) and width != len(rows) > 2
    numbered &= len(header) == width - 1 or len(rows) == width - 1 or len(rows) >= 5
    return [(n, row[1:]) for n, row in rows] if header[0] == "" or numbered else rows


def read(data: bytes) -> np.ndarray:
    """Titles, column names, and the row and column numbers that pandas and R add are skipped."""
    try:
        rows = _without_labels(_ungrouped(_rows(_decode(data))))
    except csv.Error as error:
        raise IcrestoreError(f"not a table of numbers ({brief(error)}): save it as CSV") from error
    columns = itertools.zip_longest(*(row for _, row in rows))
    filled = [index for index, column in enumerate(columns) if any(column)]
    used = range(filled[0], filled[-1] + 1) if filled else range(0)
    grid = []
    for number, row in rows:
        cells = [row[i] if i < len(row) else "" for i in used]
        grid.append([_value(cell) for cell in cells])
        if None in grid[-1]:
            cell = cells[grid[-1].index(None)][:20]
            raise IcrestoreError(f"line {number} has {cell!r} where a number should be: correct it")
    return np.array(grid, float).reshape(len(grid), len(used))
