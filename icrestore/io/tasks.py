"""One picture's way in and out: its input, its reference and its result."""

import contextlib
import dataclasses
import io
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from icrestore.errors import IcrestoreError, MismatchError, blaming, describe
from icrestore.io import alpha, axes, backups, folders, formats, record, registry
from icrestore.io.picture import Picture
from icrestore.io.provenance import Source

PIPE = "-"


@dataclasses.dataclass(frozen=True)
class Task:
    """One picture's way in and out. `home` is the current folder, which a worker may not share."""

    input: str
    output: str
    relative: Path  # its name within the folder that it was found in
    walked: bool  # found in a folder, not named by the user
    home: Path = dataclasses.field(default_factory=Path.cwd)
    problem: str | None = None
    named: bool = False  # the user gave the output's own name
    reference: Path | None = None
    note: str | None = None  # why the output does not have its usual name
    series: int = 0  # from 1, if the input holds several
    axes: str = ""  # their names, in place of the file's

    @property
    def name(self) -> str:
        """Of the picture, in messages and in the log."""
        return f"{self.input} (series {self.series})" if self.series else self.input

    def read(self) -> Picture:
        """The errors do not name the input: whoever reports them does."""
        if self.problem:
            raise IcrestoreError(self.problem)
        try:
            if self.input == PIPE:
                picture = formats.decode(io.BytesIO(sys.stdin.buffer.read()))
            else:
                picture = formats.read(self.home / self.input, series=self.series)
        except OSError as error:
            raise IcrestoreError(describe(error, name_file=False)) from error
        if self.axes:
            picture = axes.renamed(picture, self.axes)
        to_png = registry.named(Path(self.output)) == "png"
        return alpha.for_png(picture) if to_png else picture

    def with_reference(self, references: folders.References) -> "Task":
        try:
            path = references.find(self.relative, Path(self.input))
        except IcrestoreError as error:
            return dataclasses.replace(self, problem=str(error))
        return dataclasses.replace(self, reference=path)

    def read_reference(self) -> Picture | None:
        if self.reference is None:
            return None
        path = self.home / self.reference
        series = self.series if self.series and formats.contents(path).series > 1 else 0
        with blaming(f"its reference, {self.reference}"):
            clean = formats.read(path, series=series)
        return axes.renamed(clean, self.axes) if len(self.axes) == clean.pixels.ndim else clean

    @contextlib.contextmanager
    def scoring(self) -> Iterator[None]:
        """Names the reference in an error that says it does not match."""
        try:
            yield
        except MismatchError as error:
            raise MismatchError(f"against {self.reference}: {error}") from error

    def format(self, picture: Picture) -> str:
        if self.output != PIPE:
            return formats.output_format(Path(self.output))
        return "tiff" if picture.format == "zarr" else formats.result_format(picture.format)

    def _writing(self) -> contextlib.AbstractContextManager[None]:
        return blaming(f"cannot write {'standard output' if self.output == PIPE else self.output}")

    def check_output(self, picture: Picture) -> None:
        """Fails before the work if a result like this picture could not be written."""
        with self._writing():
            formats.check_writable(picture, self.format(picture))
            if self.output != PIPE:
                formats.check_destination(self.home / self.output)

    def signed(self, encoded: bytes) -> bytes:
        """A record, with the input named in it."""
        folder, path = (self.home / self.output).parent, self.home / self.input
        source = None if self.input == PIPE else Source.of(path, folder, self.series)
        return source.added_to(encoded) if source else encoded

    def write(self, picture: Picture) -> list[str]:
        """Names the input in the picture's record. Returns what the user should be told."""
        path = self.home / self.output
        picture = dataclasses.replace(
            picture, record=picture.record and self.signed(picture.record)
        )
        with self._writing():
            if self.output == PIPE:
                sys.stdout.buffer.write(formats.encode(picture, self.format(picture)))
                sys.stdout.buffer.flush()
                return []
            formats.check_destination(path)
            kept = backups.before_result(path, picture, self.named)
            formats.write(path, picture)
        return [self.note, *kept] if self.note else kept


def is_result(picture: Picture, kinds: Sequence[str]) -> bool:
    try:
        return picture.record is not None and record.parse(picture.record).kind in kinds
    except IcrestoreError:
        return False
