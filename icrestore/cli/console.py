"""What the commands print: data on standard output, everything else on standard error."""

import contextlib
import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from icrestore.io.record import finite

Update = Callable[[float, str], None]  # pictures done, which may be a fraction, and a caption


def plain(text: str) -> str:
    """One printable line, whatever a file's name holds."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", lambda found: ascii(found[0])[1:-1], text)


def say(text: str) -> None:
    print(plain(text), file=sys.stderr, flush=True)


def announce(headline: str, notes: Iterable[object]) -> None:
    for line in (headline, *(f"  {note}" for note in notes)):
        say(line)


def emit(fields: Mapping[str, Any]) -> None:
    print(json.dumps(finite(fields), allow_nan=False), flush=True)


def fail(name: str, cause: str, as_json: bool, series: int = 0) -> None:
    say(f"error: {name}{f' (series {series})' * bool(series)}: {cause}")
    if as_json:
        emit({"input": name, "error": cause} | ({"series": series} if series else {}))


def passed_over(name: str, quiet: bool) -> None:
    if not quiet:
        say(f"passed over {name}: its record says that it is a result")


def warn(name: str, doubts: Iterable[str]) -> None:
    for doubt in doubts:
        say(f"warning: {name}: {doubt}")


def has_bars(quiet: bool) -> bool:
    return sys.stderr.isatty() and not quiet


@contextlib.contextmanager
def progress(total: int, quiet: bool) -> Iterator[Update]:
    if not has_bars(quiet):
        yield lambda *_: None
        return
    from rich import console, progress  # noqa: PLC0415

    columns = (
        progress.BarColumn(20),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("{task.description}", markup=False),
    )
    screen = console.Console(stderr=True, soft_wrap=True)
    with progress.Progress(
        *columns, console=screen, transient=True, redirect_stdout=sys.stdout.isatty()
    ) as bar:
        task = bar.add_task("", total=total)
        yield lambda done, caption: bar.update(task, completed=done, description=plain(caption))
