"""The page on disk. A seal at its end tells an earlier report from any file of the user's."""

import hashlib
import json
import os
import re
from pathlib import Path

from icrestore.errors import SettingError, blaming
from icrestore.io import backups
from icrestore.io.atomic import write_atomically
from icrestore.report.entry import Figures

_SEAL = b"\n<!-- icrestore report 1 %b -->\n"
_SEAL_SIZE = len(_SEAL % (b"0" * 64))
_FIGURES = re.compile(rb'<script type="application/json" class="figures">([^<]*)</script>')


def _seal(content: bytes) -> bytes:
    return _SEAL % hashlib.sha256(content).hexdigest().encode()


def _sealed(path: Path) -> bytes | None:
    """The page, if icrestore wrote it and it has not been changed since."""
    if not os.path.isfile(path) or path.stat().st_size < _SEAL_SIZE:
        return None
    with path.open("rb") as stream:
        stream.seek(-_SEAL_SIZE, os.SEEK_END)
        if not (seal := stream.read()).startswith(_SEAL[:20]):
            return None
        stream.seek(0)
        content = stream.read()[:-_SEAL_SIZE]
    return content if _seal(content) == seal else None


def check_name(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise SettingError(f"--report {path}: give a name that ends in .html")


def earlier_figures(path: Path) -> dict[str, Figures]:
    """Those of the report that has this name, by fingerprint. Any other file is refused."""
    if not os.path.lexists(path):
        return {}
    with blaming(f"--report {path}"):
        if (content := _sealed(path)) is None:
            raise SettingError(
                "that file is not a report as icrestore wrote it: choose another name, or move it"
            )
    found = (json.loads(text) for text in _FIGURES.findall(content))
    return {figures["fingerprint"]: figures for figures in found if "fingerprint" in figures}


def write(path: Path, page: str) -> list[str]:
    """Returns what the user should be told."""
    content = page.encode("utf-8", "backslashreplace")  # a file's name may be no valid text
    with blaming(f"cannot write the report, {path}"):
        foreign = os.path.isfile(path) and _sealed(path) is None  # it came during the run
        notes = backups.keep(path, f"the file that had the name {path.name}") if foreign else []
        with write_atomically(path) as stream:
            stream.write(content + _seal(content))
    return notes
