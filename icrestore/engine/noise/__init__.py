"""Noise models, each with its sampler and its fidelity. A new one is a file and a line here."""

import dataclasses

from icrestore.engine.noise.base import Fidelity, Noise
from icrestore.engine.noise.gaussian import Gaussian
from icrestore.engine.noise.impulse import ImpulseGaussian
from icrestore.engine.noise.laplace import LaplaceGaussian
from icrestore.engine.noise.poisson import PoissonGaussian
from icrestore.engine.noise.speckle import SpeckleGaussian

NOISES: dict[str, type[Noise]] = {
    Gaussian.name: Gaussian,
    LaplaceGaussian.name: LaplaceGaussian,
    PoissonGaussian.name: PoissonGaussian,
    ImpulseGaussian.name: ImpulseGaussian,
    SpeckleGaussian.name: SpeckleGaussian,
}

__all__ = [
    "NOISES",
    "Fidelity",
    "Gaussian",
    "ImpulseGaussian",
    "LaplaceGaussian",
    "Noise",
    "PoissonGaussian",
    "SpeckleGaussian",
]


def parameters_of(name: str, required: bool = False) -> list[str]:
    """The names of a family's parameters, or of those that have no default."""
    fields = dataclasses.fields(NOISES[name])
    return [f.name for f in fields if not required or f.default is dataclasses.MISSING]
