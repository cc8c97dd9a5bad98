"""Finds the pictures in a folder, and pairs them with another's by name."""

import os
import re
import unicodedata
from pathlib import Path

from icrestore.errors import IcrestoreError, SettingError
from icrestore.io import formats, registry
from icrestore.io.record import CORRUPTED, RESTORED
from icrestore.io.registry import SUFFIXES

UNREAD = "not in a format that can be read"
_MARKS = (f".{RESTORED}", f".{CORRUPTED}")


def _why_not(path: Path) -> str | None:
    if path.name[0] == ".":
        return "hidden"
    if re.fullmatch(r"\.bak\d*", path.suffix):
        return "kept as a backup"
    if path.name.upper() == "DICOMDIR":
        return "an index of other files"
    if registry.named(path) or formats.is_zarr(path):
        return None
    format = formats.identify(path)
    return None if format and (format == "raw" or registry.FORMATS[format].is_deep) else UNREAD


def pictures(folder: Path, skip: Path | None = None) -> list[Path]:
    return [path for path, why_not in search(folder, skip) if not why_not]


def search(folder: Path, skip: Path | None = None) -> list[tuple[Path, str | None]]:
    """Every file, recursively and in order, with the reason if it is no picture. Hidden and Zarr
    folders are listed but not searched, and the folder `skip` is neither.

    Links are followed, but never upwards, and each folder is searched once.
    """
    root = folder.resolve()
    visited = {root, *root.parents, skip and skip.resolve()}

    def enter(path: Path) -> bool:
        real = path.resolve()
        within = real.is_relative_to(root) and "/." not in f"/{real.relative_to(root).as_posix()}"
        if real in visited or (within and path.is_symlink()):
            return False
        visited.add(real)
        return True

    def refuse(error: OSError) -> None:
        raise IcrestoreError(f"{error.filename}: {error.strerror}: make it readable, or move it")

    found = []
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        whole = [name for name in folders if name[0] == "." or formats.is_zarr(Path(parent, name))]
        folders[:] = [n for n in sorted(folders) if n not in whole and enter(Path(parent, n))]
        paths = (Path(parent, name) for name in sorted([*names, *whole]))
        found += [(path, _why_not(path)) for path in paths if path.suffix != ".icrestore"]
    return found


def is_marked(path: Path, kind: str) -> bool:
    return registry.split(path.name, ome=True)[0].lower().endswith(f".{kind}")


def _stem(relative: Path) -> str:
    name = relative.as_posix().removesuffix(registry.split(relative.name)[1])
    return unicodedata.normalize("NFC", name)


def _names(relative: Path) -> list[str]:
    """The name without its suffix, then without each further mark that icrestore adds. The .ome of
    a.ome.tif may be its own or a result's, so the name without that is the last resort."""
    names = [_stem(relative)]
    while True:
        bare = names[-1].removesuffix(".ome")
        suffix = Path(bare).suffix
        if suffix.lower() not in (*_MARKS, *SUFFIXES):
            return [bare, *names]
        names += [bare, bare.removesuffix(suffix)]


class References:
    """One reference for every picture, or a folder of them."""

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise SettingError(f"{path}: no such file or folder: check the name")
        self.path, self.by_name = path, dict[str, list[Path]]()
        self.files = pictures(path) if formats.is_folder(path) else [path]
        for file in self.files if formats.is_folder(path) else []:
            self.by_name.setdefault(_stem(file.relative_to(path)), []).append(file)

    def find(self, relative: Path, picture: Path) -> Path:
        """The barest name wins, so that a clean picture is preferred to its own corrupted copy."""
        if not formats.is_folder(self.path):
            return self.path
        for name in reversed(_names(relative)):
            matches = self.by_name.get(name, [])
            if len(matches) > 1:
                own = next((s for s in picture.suffixes if s.lower() in SUFFIXES), None)
                unclaimed = [m for m in matches if not picture.with_suffix(m.suffix).exists()]
                matches = [m for m in matches if m.suffix == own] or unclaimed or matches
            if len(matches) > 1:
                raise IcrestoreError(
                    f"both {matches[0]} and {matches[1]} could be its reference: keep one"
                )
            if matches:
                return matches[0]
        raise IcrestoreError(f"{self.path} has no reference of that name: add one")
