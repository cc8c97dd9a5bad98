"""The errors that a user can act on. Each message is one line: the cause, then the fix."""

import contextlib
import importlib
import re
from collections.abc import Iterator
from typing import Any


class IcrestoreError(Exception):
    """A picture, file or setting could not be used."""


class SettingError(IcrestoreError, ValueError):
    """A setting is invalid whatever the picture."""


class DamagedError(IcrestoreError):
    """A file holds no whole picture."""


class MismatchError(IcrestoreError):
    """A picture cannot be scored against its reference."""


class DivergenceError(IcrestoreError):
    """The iterates blew up, so there is no result."""


def need(module: str, extra: str) -> Any:
    """Imports a module that one of the package's extras provides."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        fix = f'run pip install ".[{extra}]" in the icrestore checkout'
        raise IcrestoreError(f"this needs {module.partition('.')[0]}: {fix}") from error


def is_out_of_memory(error: Exception) -> bool:
    """Each of torch's devices and libraries has its own way to say so."""
    words = "out of memory|allocate memory|ALLOC_FAILED"
    return isinstance(error, MemoryError) or bool(re.search(words, str(error)))


def describe(error: Exception, name_file: bool = True) -> str:
    """The cause and the fix, after the file that the system blames if there is one."""
    if isinstance(error, IcrestoreError):
        return str(error)
    if isinstance(error, OSError):
        file = f"{error.filename}: " if name_file and error.filename else ""
        if isinstance(error, FileNotFoundError):
            return f"{file}no such file or folder: check the name"
        fix = "check the paths, their permissions and the free space"
        return f"{file}{error.strerror or error}: {fix}"
    if is_out_of_memory(error):
        return "out of memory: use fewer --jobs, --device cpu, or a smaller picture"
    return f"unexpected {type(error).__name__} ({error}): please report this"


@contextlib.contextmanager
def blaming(culprit: object) -> Iterator[None]:
    """Puts `culprit`, which names a file, before the message of an error in reading or writing."""
    try:
        yield
    except IcrestoreError as error:
        raise type(error)(f"{culprit}: {error}") from error
    except OSError as error:
        raise IcrestoreError(f"{culprit}: {describe(error, name_file=False)}") from error
