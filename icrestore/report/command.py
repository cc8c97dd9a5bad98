"""The command line that repeats one picture's restoration."""

import os
import re
import shlex
from collections.abc import Iterable, Mapping
from typing import Any

from icrestore.io.tasks import PIPE, Task
from icrestore.options import Options, flag

_DEFAULTS = vars(Options()) | {"device": "auto"}


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(_text, value))
    if isinstance(value, int | float):
        return repr(value).removesuffix(".0")
    return os.fspath(value)


def flags(settings: Mapping[str, Any]) -> list[str] | None:
    """The settings that were given, or None if one is an object that no flag can name."""
    words = []
    for key, value in settings.items():
        if value is None or value is False:
            continue
        repeated = key == "kernel" and isinstance(value, list | tuple)
        try:
            if value is True:
                words.append(flag(key))
            elif repeated:
                words += [word for part in value for word in (flag(key), os.fspath(part))]
            elif (text := _text(value)) and value != _DEFAULTS.get(key):
                words += [flag(key), text]
        except TypeError:
            return None
    return words


def _quoted(word: str) -> str:
    if os.name == "nt":
        return word if re.fullmatch(r"[\w.:\\/-]+", word) else f'"{word}"'
    if word.isprintable():
        return shlex.quote(word)
    escaped = re.sub(rb"[^\w ./-]", lambda found: b"\\x%02x" % found[0][0], os.fsencode(word))
    return f"$'{escaped.decode()}'"


def repeating(task: Task, given: Iterable[str]) -> str:
    """Estimates are repeatable, so the flags that were given are enough."""
    source = task.input
    if source.startswith("-") and source != PIPE:
        source = os.path.join(os.curdir, source)
    words = ["icrestore", "restore", source, "-o", task.output]
    words += ["--series", str(task.series)] * bool(task.series)
    words += ["--reference", str(task.reference)] * bool(task.reference)
    return " ".join(map(_quoted, [*words, *given]))
