"""What a restoration returns."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from icrestore.degradation import ESTIMATE, Degradation
from icrestore.engine.noise import Noise
from icrestore.engine.solvers.certificate import Certificate
from icrestore.evaluation import Scores
from icrestore.pipeline.history import Row

_SETTINGS = ("scale", "boundary", "offset", "channel_noise", "correlation")


@dataclasses.dataclass(frozen=True)
class Result:
    """A restored picture, and the settings that would repeat it.

    The fields from `noise` to `estimated` are a flat view of `degradation`, which programs rely on.
    """

    image: Any  # like the input: an array or a tensor, of its type, range and axes
    history: list[Row]  # iteration, residual; psnr with a reference; energy if certified
    method: str
    seconds: float  # solving only
    noise: Noise
    kernel: np.ndarray
    kernel_name: str  # as given; "auto" if estimated, or "none" if no blur was found
    scale: int
    boundary: str
    offset: float
    channel_noise: tuple[float, ...] | None
    correlation: tuple[float, ...] | None
    estimated: tuple[str, ...]  # the names of the settings that were estimated
    scores: Scores | None
    certificate: Certificate | None
    notes: tuple[str, ...] = ()  # anything unusual that was done to the picture
    degradation: Degradation = dataclasses.field(default_factory=Degradation, compare=False)
    report: dict[str, Any] = dataclasses.field(default_factory=dict)  # what --json prints
    warnings: list[str] = dataclasses.field(default_factory=list)  # empty when there is no doubt
    residual: Any = None  # if asked for: (measured - predicted) / deviation, shaped like the input
    figures: dict[str, Any] | None = dataclasses.field(default=None, repr=False)  # for --report

    @property
    def iterations(self) -> int:
        return len(self.history)

    def remarked(self, notes: Iterable[str] = (), warnings: Iterable[str] = ()) -> "Result":
        """With more notes and warnings. One that is there already is not repeated."""
        notes = tuple(dict.fromkeys((*self.notes, *notes)))
        warnings = list(dict.fromkeys((*self.warnings, *warnings)))
        report = self.report | {"warnings": warnings}
        return dataclasses.replace(self, notes=notes, warnings=warnings, report=report)

    @classmethod
    def of(
        cls,
        image: Any,
        history: list[Row],
        method: str,
        seconds: float,
        used: Degradation,
        scores: Scores | None = None,
        proof: Certificate | None = None,
    ) -> "Result":
        noise, rest = used.noise_model, {key: getattr(used, key) for key in _SETTINGS}
        report: dict[str, Any] = {"method": method, "noise": noise.name}
        report |= dict.fromkeys(("sigma_g", "sigma_l", "sigma_p")) | used.noise_parameters
        report |= {"kernel": used.kernel_name, **rest, "response": used.response}
        report |= {} if used.kernel_grid is None else {"varying": True}
        report |= {"noise_is_read": True} if used.noise_is_read else {}
        order = ("kernel", "scale", "boundary", *report)
        report["sources"] = {key: used.sources[key] for key in order if key in used.sources}
        report |= {"iterations": len(history), "seconds": seconds, "warnings": []}
        report |= vars(scores) if scores else {}
        if proof:
            report |= vars(proof) | {"descent_constant": proof.descent_constant}
            report["certified"] = proof.certified
        estimated = tuple(key for key, source in used.sources.items() if source == ESTIMATE)
        flat = (noise, used.kernel, used.kernel_name, *rest.values(), estimated)
        return cls(image, history, method, seconds, *flat, scores, proof, (), used, report)  # type: ignore[call-arg,arg-type]
