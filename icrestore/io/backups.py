"""Keeps a copy of a picture that is about to be replaced, where it would otherwise be lost."""

import dataclasses
import itertools
import os
import shutil
from pathlib import Path

import numpy as np

from icrestore.errors import DamagedError, IcrestoreError
from icrestore.io import formats, ome_zarr, provenance
from icrestore.io.atomic import write_atomically
from icrestore.io.picture import Picture


def _copy(path: Path, copy: Path) -> None:
    with path.open("rb") as original, write_atomically(copy) as stream:
        shutil.copyfileobj(original, stream)


def keep(path: Path, what: str) -> list[str]:
    """Under the first free name of NAME.bak, NAME.bak1 and so on. Returns a note that says so."""
    names = (path.with_name(f"{path.name}.bak{n or ''}") for n in itertools.count())
    copy = next(name for name in names if not os.path.lexists(name))
    if os.path.isdir(path):
        path.rename(copy)
    else:
        _copy(path, copy)
    if os.path.isfile(formats.sidecar(path)):
        _copy(formats.sidecar(path), formats.sidecar(copy))
    return [f"{what} is kept as {copy.name}"]


def _before_zarr(path: Path, new: Picture) -> list[str]:
    """A folder is replaced only if it is this input's result, and nothing was added to it since."""
    old = dataclasses.replace(new, pixels=np.zeros(0), record=formats.read_record(path))
    as_written = all(name.isdigit() or name in ome_zarr.METADATA for name in os.listdir(path))
    if as_written and provenance.supersedes(new, old):
        return []
    return keep(path, "the Zarr folder that had its name")


def before_result(path: Path, new: Picture, named: bool) -> list[str]:
    """Keeps any result that may be another input's, and any other picture unless the user `named`
    the file. Returns what the user should be told."""
    if formats.is_zarr(path):
        return _before_zarr(path, new)
    if not os.path.isfile(path) or (named and not formats.read_record(path)):
        return []
    try:
        old = formats.read(path)
    except DamagedError:
        return []
    except IcrestoreError:  # a sound picture, of a kind that is refused
        old = None
    if old is None or not old.record:
        return keep(path, "the picture that had its name")
    if provenance.supersedes(new, old):
        return []
    found = provenance.record_of(path)
    if source := found and provenance.Source.named_in(found):
        return keep(path, f"{path.name} held a result of another input, {source.name}, and")
    return keep(path, f"{path.name} held a result that does not name its input, and")


def before_report(path: Path) -> list[str]:
    """Keeps a result that a plot, a kernel or a residual would replace. Any other file is kept
    the first time, since later it is most likely the same report from the last run."""
    if formats.read_record(path):
        return keep(path, f"{path.name} held a result, and")
    first = os.path.isfile(path) and not os.path.lexists(f"{path}.bak")
    return keep(path, f"the file that had the name {path.name}") if first else []
