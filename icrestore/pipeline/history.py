"""One row an iteration, however many planes and tiles a picture was solved in."""

import dataclasses
from collections.abc import Callable

from torch import Tensor

from icrestore.evaluation import decibels
from icrestore.io.log import Row

Progress = Callable[[float, Row], None]  # the share of the work done, and the latest row


@dataclasses.dataclass
class Trace:
    """One piece's figures. They stay on the device until they are needed."""

    size: float
    steps: list[tuple[Tensor, Tensor | None, float | None]] = dataclasses.field(
        default_factory=list
    )

    def add(self, count: int, residual: Tensor, error: Tensor | None, energy: float | None) -> None:
        self.steps[count - 1 :] = [(residual, error, energy)]  # a certified run may start again


def row(traces: list[Trace], count: int) -> Row:
    """The figures at iteration `count`. A piece that has stopped stands still."""
    size = sum(trace.size for trace in traces)
    steps = [trace.steps[min(count, len(trace.steps)) - 1] for trace in traces]
    moving = [(t.size, s[0]) for t, s in zip(traces, steps, strict=True) if count <= len(t.steps)]
    found: Row = {"iteration": count, "residual": sum(n / size * float(r) for n, r in moving)}
    if errors := [float(error) for _, error, _ in steps if error is not None]:
        found["psnr"] = decibels(sum(errors) / size)
    if energies := [energy for *_, energy in steps if energy is not None]:
        found["energy"] = sum(energies)
    return found


def merge(traces: list[Trace]) -> list[Row]:
    longest = max((len(trace.steps) for trace in traces), default=0)
    return [row(traces, count) for count in range(1, longest + 1)]
