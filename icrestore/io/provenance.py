"""Tells whose result a file is. A result's record names its input, in `details["source"]`."""

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
from pathlib import Path

import numpy as np

from icrestore.errors import IcrestoreError
from icrestore.io import formats, record
from icrestore.io.picture import Picture
from icrestore.layout import Layout

# Chosen, not fitted. Means over so few blocks are nearly free of noise and blur, so a result's
# follow its input's closely. A wrong answer changes which file is renamed, and loses neither.
BLOCKS_A_SIDE, SAME_SCENE_CORRELATION = 8, 0.9


def route(path: Path, folder: Path) -> str:
    """A digest of the way from `folder` to a file, which stays true if both are moved together."""
    way = os.path.join(os.path.realpath(path.parent), path.name)
    with contextlib.suppress(ValueError):  # on Windows, no way leads to another drive
        way = os.path.relpath(way, os.path.realpath(folder))
    return hashlib.sha256(os.fsencode(Path(os.path.normcase(way)).as_posix())).hexdigest()[:32]


def checksum(path: Path) -> str:
    """Of a file, or of the names and contents of all in a folder."""
    digest = hashlib.sha256()
    for file in sorted(filter(os.path.isfile, path.rglob("*"))) if path.is_dir() else [path]:
        digest.update(os.fsencode(file.relative_to(path).as_posix()) if file != path else b"")
        with file.open("rb") as stream:
            while block := stream.read(2**20):
                digest.update(block)
    return digest.hexdigest()[:32]


@functools.lru_cache(maxsize=8)
def _remembered_checksum(path: Path, size: int, changed: int) -> str:
    return checksum(path)


def shared_checksum(path: Path) -> str:
    """Of a file that many pictures share, such as their weights or the one that holds them all as
    series. It is read again only when it has changed."""
    found = path.stat()
    return _remembered_checksum(path.absolute(), found.st_size, found.st_mtime_ns)


@dataclasses.dataclass(frozen=True)
class Source:
    """An input, as its result knows it. Results get shared, so no folder's name can be read."""

    name: str
    route: str  # knows the input after it has been edited
    checksum: str  # and after it has been moved
    series: int = 0  # from 1, if it holds several

    @classmethod
    def of(cls, path: Path, folder: Path, series: int = 0) -> "Source | None":
        """For a result in `folder`. None for a pipe, which is another picture each time."""
        if not formats.is_file(path):
            return None
        digest = shared_checksum(path) if series else checksum(path)
        return cls(path.name, route(path, folder), digest, series)

    @classmethod
    def named_in(cls, found: record.Record) -> "Source | None":
        """None for a result of version 0.1.0, or of a pipe."""
        try:
            fields = found.details["source"]
            name, way, digest = (str(fields[key]) for key in ("name", "route", "checksum"))
            return cls(name, way, digest, int(fields.get("series", 0)))
        except (KeyError, TypeError, ValueError):
            return None

    def added_to(self, encoded: bytes) -> bytes:
        fields = json.loads(encoded)
        fields["details"]["source"] = {key: value for key, value in vars(self).items() if value}
        return json.dumps(fields, separators=(",", ":")).encode()


def record_of(path: Path) -> record.Record | None:
    """None unless the file exists and holds a sound record."""
    try:
        return record.parse(formats.read_record(path) or b"")
    except IcrestoreError:
        return None


def supersedes(new: Picture, old: Picture) -> bool:
    """Whether two results are certainly of one input, so that the old one need not be kept."""
    try:
        now, before = (record.parse(picture.record or b"") for picture in (new, old))
    except IcrestoreError:
        return False
    if now.kind != before.kind:
        return False
    ours, theirs = Source.named_in(now), Source.named_in(before)
    if ours and theirs and ours.series != theirs.series:
        return False
    if ours and theirs and ours.route == theirs.route:
        return True
    if ours and theirs and ours.checksum != theirs.checksum:
        return False
    if fingerprint := now.details.get("fingerprint"):  # the same pixels and the same settings
        return bool(fingerprint == before.details.get("fingerprint"))
    return np.array_equal(new.pixels, old.pixels, equal_nan=True)


def _block_means(picture: Picture) -> np.ndarray:
    layout, planes = Layout.of(picture.pixels, picture.axes)
    plane = np.nan_to_num(planes[len(planes) // 2, : layout.colours], posinf=0, neginf=0)
    bands = np.array_split(plane, BLOCKS_A_SIDE, axis=1)
    blocks = (block for band in bands for block in np.array_split(band, BLOCKS_A_SIDE, axis=2))
    return np.array([block.sum(dtype=np.float64) / max(block.size, 1) for block in blocks])


def same_scene(picture: Picture, result: Picture) -> bool:
    """Whether a result that names no source looks as if it was made from this picture."""
    with np.errstate(all="ignore"):  # a flat picture correlates with nothing
        correlation = np.corrcoef(_block_means(picture), _block_means(result))[0, 1]
    return bool(correlation >= SAME_SCENE_CORRELATION)
