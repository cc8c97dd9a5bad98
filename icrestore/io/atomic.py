"""Writes that either happen whole or not at all."""

import contextlib
import os
import secrets
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from icrestore.errors import IcrestoreError


def check_destination(path: Path) -> None:
    """Raises what would stop `path` from being written, and leaves nothing behind."""
    if os.path.isdir(path):
        raise IcrestoreError("a folder has that name: choose another")
    folder = next(parent for parent in path.parents if os.path.lexists(parent))
    if not os.path.isdir(folder):
        raise IcrestoreError(f"{folder} is not a folder: move it, or choose another name")
    try:
        tempfile.TemporaryFile(dir=folder, prefix=".icrestore-", suffix=".partial").close()
    except OSError as error:
        cause = f"no file can be made in the folder {folder} ({error.strerror})"
        raise IcrestoreError(f"{cause}: choose another, or check its permissions") from error
    for name in path.relative_to(folder).parts:
        with contextlib.suppress(FileNotFoundError):
            os.lstat(folder / name)  # fails otherwise for a name that the file system cannot hold


@contextlib.contextmanager
def write_atomically(path: Path) -> Iterator[BinaryIO]:
    """Writes to a hidden neighbour, which takes the name only once it is complete and on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".icrestore-{secrets.token_hex(6)}.partial")
    try:
        with partial.open("x+b") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    except OSError as error:
        if error.filename == str(partial):
            error.filename, error.filename2 = str(path), None
        raise
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
