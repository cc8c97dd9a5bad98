"""What the commands print: data on standard output, everything else on standard error."""

import contextlib
import json
import math
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from icrestore.errors import IcrestoreError

Update = Callable[[float, str], None]  # pictures done, which may be a fraction, and a caption


def plain(text: str) -> str:
    """One printable line, whatever a file's name holds."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", lambda found: ascii(found[0])[1:-1], text)


def say(text: str) -> None:
    print(plain(text), file=sys.stderr, flush=True)


def describe(error: Exception) -> str:
    """The cause and the fix."""
    if isinstance(error, IcrestoreError):
        return str(error)
    if isinstance(error, FileNotFoundError):
        return "no such file or folder: check the name"
    if isinstance(error, OSError):
        return f"{error.strerror or error}: check the paths, their permissions and the free space"
    if isinstance(error, MemoryError) or re.search("out of memory|allocate memory", str(error)):
        return "out of memory: use fewer --jobs, --device cpu, or a smaller picture"
    return f"unexpected {type(error).__name__} ({error}): please report this"


def strict(fields: Mapping[str, Any]) -> dict[str, Any]:
    """JSON has no infinity, so the PSNR of a perfect match becomes null."""
    return {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in fields.items()
    }


def emit(fields: Mapping[str, Any]) -> None:
    print(json.dumps(strict(fields), allow_nan=False), flush=True)


def fail(name: str, cause: str, as_json: bool) -> None:
    say(f"error: {name}: {cause}")
    if as_json:
        emit({"input": name, "error": cause})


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
