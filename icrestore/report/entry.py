"""What the page knows of one picture."""

import dataclasses
from typing import Any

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
        return "failed" if self.error else "doubtful" if self.warnings else "restored"
