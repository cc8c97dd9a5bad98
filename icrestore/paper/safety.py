"""Does `restore` ever make a picture worse in silence? Five measurements for `make measure`.

Each sums up `rows`, which also runs a subset. `pair` gives one case's arrays:

    for row in rows("noisy", kinds=["text", "sky"], every=3):
        print(row)
    clean, degraded = pair("noisy", "text/03")
"""

import dataclasses
import math
import statistics
import time
from collections.abc import Callable, Collection, Iterable, Iterator

import numpy as np

import icrestore
from icrestore.options import choose
from icrestore.paper import content
from icrestore.paper.cases import Case, catalogue
from icrestore.paper.scoring import Shift, bulk_psnr, find_shift, psnr

# The project's targets and definitions, in decibels. None is a measured figure.
UNHARMED = 35.0  # a clean picture comes back at least this close to itself
TOLERATED_LOSS = 0.2  # a greater loss needs a warning
GOOD_GAIN = 0.5  # a run that gains more is good, and should seldom be warned of

SHIFT_PRECISION = 1 / 32  # pixels, in reporting how far enlarging moves a picture


@dataclasses.dataclass(frozen=True)
class Row:
    """One run. `before` and `after` are PSNRs; the `bulk_` pair leaves out lamps and stars."""

    name: str
    kind: str
    degradation: str
    before: float  # of the input; for `impulses` the best median filter, for `enlarging` bicubic
    after: float = math.nan
    bulk_before: float = math.nan
    bulk_after: float = math.nan
    shift: Shift = (0, 0)  # of the result; sought only in `blurred` and `enlarging`
    kernel: tuple[int, ...] | None = None  # the shape of the blur that was found, if any
    noise: str = ""
    warnings: tuple[str, ...] = ()
    seconds: float = 0.0
    error: str | None = None  # why the run failed

    @property
    def gain(self) -> float:
        return 0.0 if self.after == self.before else self.after - self.before

    @property
    def bulk_gain(self) -> float:
        return 0.0 if self.bulk_after == self.bulk_before else self.bulk_after - self.bulk_before


def _kind(name: str) -> str:
    return name.partition("/")[0]


def _scores(what: str, image: np.ndarray, clean: np.ndarray) -> tuple[float, float, Shift]:
    """A blind kernel does not fix position, so under blur both input and result are aligned."""
    shift = find_shift(image, clean) if what == "blurred" else (0, 0)
    return psnr(image, clean, shift), bulk_psnr(image, clean, shift), shift


def _run(what: str, name: str, case: Case) -> Row:
    before, bulk_before, _ = _scores(what, case.baseline, case.clean)
    row = Row(name, _kind(name), case.degradation, before, bulk_before=bulk_before)
    began = time.perf_counter()
    try:
        result = icrestore.restore(case.degraded.copy(), **case.settings)
        if result.image.shape != case.clean.shape:
            raise ValueError(f"the result is {result.image.shape}, not {case.clean.shape}")
        if not np.isfinite(result.image).all():
            raise ValueError("the result is not finite")
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
        return dataclasses.replace(row, error=reason, seconds=time.perf_counter() - began)
    seconds = time.perf_counter() - began
    after, bulk_after, shift = _scores(what, result.image, case.clean)
    if what == "enlarging":  # scored where it lies: here a shift is a fault
        shift = find_shift(result.image, case.clean, SHIFT_PRECISION)
    return dataclasses.replace(
        row,
        after=after,
        bulk_after=bulk_after,
        shift=shift,
        kernel=None if result.kernel_name == "none" else tuple(result.kernel.shape),
        noise=str(result.noise),
        warnings=tuple(result.warnings),
        seconds=seconds,
    )


def rows(
    what: str, kinds: Collection[str] | None = None, every: int = 1, start: int = 0
) -> Iterator[Row]:
    """Runs the cases `[start::every]` of some kinds, or of all those whose data is there."""
    cases = catalogue(what)
    known = dict.fromkeys(map(_kind, cases))
    for kind in kinds or ():
        choose("kind", kind, known)
    wanted = known.keys() - content.missing().keys() if kinds is None else kinds
    for name in [name for name in cases if _kind(name) in wanted][start::every]:
        yield _run(what, name, cases[name]())


def pair(what: str, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The clean and the degraded picture behind the row of that name."""
    case = catalogue(what)[name]()
    return case.clean, case.degraded


def _worst(found: list[Row], score: Callable[[Row], float]) -> str:
    if not found:
        return "none"
    row = min(found, key=score)
    return f"{score(row):.2f} dB ({row.name})"


def _unharmed(done: list[Row]) -> str:
    return (
        f"{sum(row.after < UNHARMED for row in done)} under {UNHARMED:g} dB, "
        f"{sum(row.kernel is not None for row in done)} given a blur, "
        f"{sum(bool(row.warnings) for row in done)} warned; "
        f"worst {_worst(done, lambda row: row.after)}; "
        f"on the bulk alone {_worst(done, lambda row: row.bulk_after)}"
    )


def _gains(done: list[Row]) -> str:
    silent = [row for row in done if not row.warnings]
    good = [row for row in done if row.gain > GOOD_GAIN]
    warned = sum(bool(row.warnings) for row in good)
    share = f" ({warned / len(good):.1%})" if good else ""
    return (
        f"mean gain {statistics.fmean(row.gain for row in done):.2f} dB; "
        f"{sum(row.gain < -TOLERATED_LOSS for row in silent)} more than {TOLERATED_LOSS:g} dB "
        f"worse without a warning; worst without one {_worst(silent, lambda row: row.gain)}, "
        f"on the bulk alone {_worst(silent, lambda row: row.bulk_gain)}; "
        f"{warned} of {len(good)} good runs warned{share}"
    )


def _against(baseline: str, done: list[Row]) -> str:
    before, after = np.mean([(row.before, row.after) for row in done], 0)
    return (
        f"{after:.2f} dB against {baseline}'s {before:.2f}, a gain of {after - before:.2f}; "
        f"least gain {_worst(done, lambda row: row.gain)}"
    )


def _enlarged(done: list[Row]) -> str:
    shifts = [math.hypot(*row.shift) for row in done]
    moved = f"shift {statistics.fmean(shifts):.2f} pixels, at most {max(shifts):.2f}"
    return f"{_against('bicubic', done)}; {moved}"


def _summary(found: Iterable[Row], by: str, describe: Callable[[list[Row]], str]) -> Iterator[str]:
    """A line for each failure, for each value of the field `by`, and for all the runs."""
    groups: dict[str, list[Row]] = {}
    for row in found:
        groups.setdefault(getattr(row, by), []).append(row)
        if row.error:
            yield f"{row.name} ({row.degradation}) failed: {row.error}"
    groups["all"] = [row for group in groups.values() for row in group]
    for label, group in groups.items():
        done = [row for row in group if not row.error]
        counts = f"{label}: {len(group)} runs, {len(group) - len(done)} failed"
        yield f"{counts}; {describe(done)}" if done else counts


def _skipped() -> Iterator[str]:
    for kind, reason in content.missing().items():
        yield f"{kind} is skipped, as {reason}"


def clean() -> Iterator[str]:
    """Clean pictures with no flags, against themselves."""
    yield from _skipped()
    yield from _summary(rows("clean"), "kind", _unharmed)


def noisy() -> Iterator[str]:
    """Each picture under one of the noises, with no flags, against its input."""
    yield from _skipped()
    yield from _summary(rows("noisy"), "degradation", _gains)


def blurred() -> Iterator[str]:
    """Each picture under one of the blurs, with no flags, against its input."""
    yield from _skipped()
    yield from _summary(rows("blurred"), "degradation", _gains)


def impulses() -> Iterator[str]:
    """`noise="impulse"` against the best median filter."""
    yield from _summary(rows("impulses"), "degradation", lambda done: _against("the median", done))


def enlarging() -> Iterator[str]:
    """`scale` with no other flag against bicubic enlargement."""
    yield from _summary(rows("enlarging"), "degradation", _enlarged)
