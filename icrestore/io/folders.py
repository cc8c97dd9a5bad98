"""Finds the pictures in a folder, and pairs them with another's by name."""

import os
import unicodedata
from pathlib import Path

from icrestore.errors import IcrestoreError, SettingError
from icrestore.io.formats import SUFFIXES
from icrestore.io.record import CORRUPTED, RESTORED


def pictures(folder: Path, skip: Path | None = None) -> list[Path]:
    """Recursively and in order, passing over hidden files and the folder `skip`.

    Links are followed, but never upwards, and each folder is searched once.
    """
    root = folder.resolve()
    visited = {root, *root.parents, skip and skip.resolve()}

    def enter(path: Path) -> bool:
        real = path.resolve()
        within = real.is_relative_to(root) and "/." not in f"/{real.relative_to(root).as_posix()}"
        if path.name[0] == "." or real in visited or (within and path.is_symlink()):
            return False
        visited.add(real)
        return True

    def refuse(error: OSError) -> None:
        raise IcrestoreError(f"{error.filename}: {error.strerror}: make it readable, or move it")

    found = []
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        folders[:] = [name for name in sorted(folders) if enter(Path(parent, name))]
        paths = (Path(parent, name) for name in sorted(names) if name[0] != ".")
        found += [path for path in paths if path.suffix.lower() in SUFFIXES]
    return found


def is_marked(path: Path, kind: str) -> bool:
    return path.stem.lower().endswith(f".{kind}")


def _names(relative: Path) -> list[str]:
    """The name without its suffix, then without each further mark that icrestore adds."""
    names = [unicodedata.normalize("NFC", relative.with_suffix("").as_posix())]
    while (suffix := Path(names[-1]).suffix).lower() in (
        f".{RESTORED}",
        f".{CORRUPTED}",
        *SUFFIXES,
    ):
        names.append(names[-1].removesuffix(suffix))
    return names


class References:
    """One reference for every picture, or a folder of them."""

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise SettingError(f"{path}: no such file or folder: check the name")
        self.path, self.by_name = path, dict[str, list[Path]]()
        self.files = pictures(path) if path.is_dir() else [path]
        for file in self.files if path.is_dir() else []:
            self.by_name.setdefault(_names(file.relative_to(path))[0], []).append(file)

    def find(self, relative: Path, picture: Path) -> Path:
        """The barest name wins, so that a clean picture is preferred to its own corrupted copy."""
        if not self.path.is_dir():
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
