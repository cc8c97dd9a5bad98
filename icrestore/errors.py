"""The errors that a user can act on. Each message is one line: the cause, then the fix."""

import importlib
import re
from typing import Any


class IcrestoreError(Exception):
    """A picture, file or setting could not be used."""


class SettingError(IcrestoreError, ValueError):
    """A setting is invalid whatever the picture."""


class DamagedError(IcrestoreError):
    """A file holds no whole picture."""


class DivergenceError(IcrestoreError):
    """The iterates blew up, so there is no result."""


def need(module: str, extra: str) -> Any:
    """Imports a module that one of the package's extras provides."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        fix = f'run pip install ".[{extra}]" in the icrestore checkout'
        raise IcrestoreError(f"this needs {module.partition('.')[0]}: {fix}") from error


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
