"""Writes that either happen whole or not at all."""

import contextlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from icrestore.errors import IcrestoreError


def check_destination(path: Path, may_be_folder: bool = False) -> None:
    """Raises what would stop `path` from being written, and leaves nothing behind."""
    if os.path.isdir(path) and not may_be_folder:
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


def _hidden_beside(path: Path) -> Path:
    return path.with_name(f".icrestore-{secrets.token_hex(6)}.partial")


@contextlib.contextmanager
def folder_atomically(path: Path) -> Iterator[Path]:
    """A hidden folder to fill. It takes the name once it is complete, in place of what had it."""
    partial, old = _hidden_beside(path), _hidden_beside(path)
    partial.mkdir(parents=True)
    try:
        yield partial
        if os.path.lexists(path):
            path.rename(old)
        partial.rename(path)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
        if os.path.lexists(old) and not os.path.lexists(path):  # interrupted between the two
            old.rename(path)
        shutil.rmtree(old, ignore_errors=True)
        with contextlib.suppress(OSError):
            old.unlink()  # if it was a file or a link


@contextlib.contextmanager
def write_atomically(path: Path) -> Iterator[BinaryIO]:
    """Writes to a hidden neighbour, which takes the name only once it is complete and on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = _hidden_beside(path)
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
