"""Expands `*.tif` where the shell has not, as on Windows."""

import glob
import os
from collections.abc import Iterable


def _matches(name: str) -> list[str]:
    if os.path.lexists(name) or not {"*", "?"} & {*name}:
        return []
    return sorted(glob.glob(name.replace("[", "[[]"), recursive=True))  # brackets are only names


def expanded(names: Iterable[str]) -> list[str]:
    """A file's own name is never a pattern. One that matches nothing stays, to be reported."""
    return [found for name in names for found in _matches(name) or [name]]
