"""Names a result whose name the user left open, given what earlier runs have left there."""

import collections
import dataclasses
import enum
import itertools
import os
import re
from collections.abc import Callable
from pathlib import Path

from icrestore.errors import IcrestoreError
from icrestore.io import formats, provenance, registry
from icrestore.io.picture import Picture
from icrestore.io.provenance import Source

Fingerprint = Callable[[Picture], str]  # of an input, under this run's settings


class Claim(enum.IntEnum):
    """An input's claim to an existing result."""

    NONE = 0
    LIKELY = 1  # it takes the name, and `backups` keeps the result that had it
    CERTAIN = 2


@dataclasses.dataclass(frozen=True)
class Names:
    """The names that one input's result may have."""

    base: Path  # the input's own name, in the folder where its result goes
    mark: str  # such as ".restored", or nothing in a folder of results
    series: int = 0  # from 1, if the input holds several
    format: str | None = None  # by its content, if its name does not tell

    def _parts(self) -> tuple[str, str, str]:
        """The input's stem and suffix, and the result's suffix."""
        stem, suffix = registry.split(self.base.name, ome=bool(self.series))
        if name := registry.named(self.base):
            return stem, suffix, registry.FORMATS[name].result or suffix
        format = registry.FORMATS.get(self.format or "")
        if not format or not format.extra or format.name == "fits":
            return stem, suffix, ".png"
        stem = stem if suffix[1:].isalpha() else self.base.name  # a DICOM file's number, or UID
        return stem, suffix, format.result or format.suffixes.split()[0]

    @property
    def changes_format(self) -> bool:
        _, before, after = self._parts()
        return before != after

    def _from(self, stem: str, number: str = "") -> Path:
        series = f".series{self.series}" if self.series else ""
        return self.base.parent / f"{stem}{series}{number}{self.mark}{self._parts()[2]}"

    @property
    def usual(self) -> Path:
        """a.restored.png, or a.series2.restored.ome.tif"""
        return self._from(self._parts()[0])

    @property
    def with_suffix(self) -> Path:
        """a.jpg.restored.png"""
        return self._from(self.base.name)

    def numbered(self, number: int) -> Path:
        """a.2.restored.png"""
        return self._from(self._parts()[0], f".{number}")


class Namer:
    """Chooses the names for one run, whose results are of one `kind`."""

    def __init__(self, kind: str, fingerprint: Fingerprint | None) -> None:
        self.kind, self.fingerprint = kind, fingerprint
        self._numbers: dict[Path, dict[str, list[int]]] = {}

    def _numbers_in_use(self, names: Names) -> list[int]:
        """Each folder is listed once, however many results go there."""
        folder = names.base.parent
        if folder not in self._numbers:
            self._numbers[folder] = collections.defaultdict(list)
            for path in folder.glob("*.*.*") if os.path.isdir(folder) else ():
                if match := re.fullmatch(r"(.*)\.([0-9]+)((?:\.[A-Za-z]+)+)", path.name, re.DOTALL):
                    self._numbers[folder][match[1] + match[3]].append(int(match[2]))
        return sorted(self._numbers[folder].get(names.usual.name, ()))

    def existing(self, names: Names) -> list[Path]:
        numbered = map(names.numbered, self._numbers_in_use(names))
        return [*filter(formats.is_file, (names.usual, names.with_suffix, *numbered))]

    def _claim(self, source: Path, names: Names, result: Path) -> Claim:
        found = provenance.record_of(result)
        if found is None or found.kind != self.kind or not formats.is_file(source):
            return Claim.NONE
        if named := Source.named_in(found):
            if named.series != names.series:
                return Claim.NONE
            if named.route == provenance.route(source, result.parent):
                return Claim.CERTAIN
            moved = named.name == source.name and named.checksum == provenance.checksum(source)
            return Claim.LIKELY if moved else Claim.NONE
        if result not in (names.usual, names.with_suffix):  # version 0.1.0 numbered none
            return Claim.NONE
        picture = formats.read(source)
        if self.fingerprint and self.fingerprint(picture) == found.details.get("fingerprint"):
            return Claim.CERTAIN
        has_rival = names.changes_format and os.path.exists(source.with_suffix(".png"))
        if has_rival and result == names.usual:
            return Claim.NONE
        return Claim.LIKELY if provenance.same_scene(picture, formats.read(result)) else Claim.NONE

    def claim(self, source: Path, names: Names, result: Path) -> Claim:
        try:
            return self._claim(source, names, result)
        except (IcrestoreError, OSError):  # a bad input is reported when its turn comes
            return Claim.NONE

    def choose(
        self, source: Path, names: Names, wanted: Path, is_free: Callable[[Path], bool]
    ) -> tuple[Path, str | None]:
        """The input's own earlier result; else `wanted`, unless that is another input's; else a new
        name, with a note. `is_free` says whether the rest of the run leaves a name alone."""
        earlier = sorted(self.existing(names), key=lambda path: path != wanted)
        claims = {path: self.claim(source, names, path) for path in earlier}
        for path in sorted(earlier, key=claims.__getitem__, reverse=True):
            uncontested = path == wanted or is_free(path)
            if claims[path] is Claim.CERTAIN or (claims[path] is Claim.LIKELY and uncontested):
                return path, None
        if not (found := provenance.record_of(wanted)):
            return wanted, None
        holder = Source.named_in(found)
        suffix_tells = holder.name != source.name if holder else names.changes_format
        others = itertools.chain(
            [names.with_suffix] * suffix_tells, map(names.numbered, itertools.count(2))
        )
        path = next(path for path in others if not os.path.lexists(path) and is_free(path))
        whose = f" (of {holder.name})" if holder and suffix_tells else ""
        return path, f"{wanted.name} holds another result{whose}, so this one is {path.name}"
