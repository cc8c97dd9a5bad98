"""CSV that is safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from icrestore.io.atomic import write_atomically


def as_text(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{text}" if text.startswith(tuple("=+-@\t\r")) else text


def write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [as_text(value) if isinstance(value, str) else value for value in row] for row in rows
    )
    with write_atomically(path) as stream:
        stream.write(text.getvalue().encode(errors="surrogateescape"))
