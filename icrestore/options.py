"""How to solve: the choices that do not depend on the picture."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any

from icrestore.errors import SettingError

FAST, RICHARDSON_LUCY = "fast", "richardson-lucy"
OWN_METHODS = (FAST, RICHARDSON_LUCY)  # those that are not the paper's
WEIGHTS = ("lambda_g", "lambda_l", "lambda_p", "rho1", "rho2", "gamma", "eta")
SCALES = (1, 2, 3, 4)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def choose(name: str, value: object, allowed: Collection[object]) -> None:
    if value not in allowed:
        listed = ", ".join(str(option) for option in allowed if option is not None)
        raise SettingError(f"{flag(name)} cannot be {value!r}: choose from {listed}")


def positive(name: str, value: float | None, top: float = 1e12) -> None:
    if value is not None and not (math.isfinite(value) and 1e-12 <= value <= top):
        raise SettingError(f"{flag(name)} is {value}: give a number above 0, up to {top:g}")


@dataclasses.dataclass(frozen=True)
class Options:
    method: str = FAST
    preset: str | None = None
    strength: float = 1.0
    iterations: int | None = None
    fidelity: str | None = None
    certificate: bool = False
    certified: bool = False
    weights: dict[str, float] = dataclasses.field(default_factory=dict)  # those given, of WEIGHTS
    cold_start: bool = False

    @classmethod
    def of(cls, arguments: dict[str, Any]) -> "Options":
        weights = {key: arguments[key] for key in WEIGHTS if key in arguments}
        return cls(**{k: v for k, v in arguments.items() if k not in weights}, weights=weights)

    def __post_init__(self) -> None:
        choose("preset", self.preset, (None, "paper"))
        choose("fidelity", self.fidelity, (None, "mixed", "gaussian"))
        positive("strength", self.strength, 100)
        positive("iterations", self.iterations)
        for name, value in self.weights.items():
            positive(name, value, 1 if name == "eta" else 1e12)
        if self.method in OWN_METHODS and (self.preset or self.weights):
            given = flag(next(iter(self.weights), "preset"))
            raise SettingError(f"{given} is for the paper's methods: add --method dys-gs-tv")
        if (self.certificate or self.certified) and not self.method.startswith("dys"):
            raise SettingError("the theorem is about PnP-DYS: add --method dys-gs-gs or dys-gs-tv")
        if self.certified and "eta" in self.weights:
            raise SettingError("--certified picks eta itself: drop --eta")
