"""What the user is told about a kernel."""

import dataclasses


@dataclasses.dataclass
class Remarks:
    notes: list[str] = dataclasses.field(default_factory=list)  # what was corrected
    warnings: list[str] = dataclasses.field(default_factory=list)  # a doubt, and what to try

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def add(self, other: "Remarks", channel: int | None = None) -> None:
        """Takes in the remarks on one channel's kernel, counted from 0, or on them all."""
        prefix = "" if channel is None else f"channel {channel + 1}: "
        self.notes += [prefix + text for text in other.notes]
        self.warnings += [prefix + text for text in other.warnings]
