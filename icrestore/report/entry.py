"""What the page knows of one picture."""

import dataclasses
from typing import Any

from icrestore.options import flag

MODELLED, ASSUMES = " PSF is for ", "so it assumes "  # as the notes on the optics say it

# Previews and curves, as the JSON that the page's script draws. They are all that a worker returns
# of a picture, and a later run reads them back from the page.
Figures = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Entry:
    name: str
    command: str | None  # None if a setting was a Python object
    error: str | None = None
    report: dict[str, Any] = dataclasses.field(default_factory=dict)  # what --json prints
    notes: tuple[str, ...] = ()
    figures: Figures = dataclasses.field(default_factory=dict)

    @property
    def warnings(self) -> list[str]:
        return self.report.get("warnings", [])

    @property
    def state(self) -> str:
        if self.error or self.warnings:
            return "failed" if self.error else "doubtful"
        return "restored" if self.report["iterations"] else "unchanged"

    @property
    def assumed(self) -> list[str] | None:
        """The optics that nothing stated. None if the notes, which alone say so, were not kept."""
        if not any(MODELLED in note for note in self.notes):
            return None
        words = " ".join(note.partition(ASSUMES)[2] for note in self.notes).split()
        return [key for key in self.report.get("optics", ()) if flag(key) in words]
