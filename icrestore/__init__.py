"""Restores blurred, downsampled pictures whose noise is mixed.

The names here are the public interface. They load on first use, because torch is slow to import.
"""

import importlib
from typing import TYPE_CHECKING, Any

from icrestore.errors import IcrestoreError

if TYPE_CHECKING:
    from icrestore.engine.noise import Gaussian, LaplaceGaussian, PoissonGaussian
    from icrestore.evaluation import Scores, evaluate
    from icrestore.library.corruption import corrupt
    from icrestore.library.restoration import Result, restore

__version__ = "0.1.0"
__all__ = [
    "Gaussian",
    "IcrestoreError",
    "LaplaceGaussian",
    "PoissonGaussian",
    "Result",
    "Scores",
    "corrupt",
    "evaluate",
    "restore",
]
_HOMES = {
    "corrupt": "library.corruption",
    "restore": "library.restoration",
    "Result": "library.restoration",
    "evaluate": "evaluation",
    "Scores": "evaluation",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'icrestore' has no attribute {name!r}")
    return getattr(importlib.import_module(f"icrestore.{_HOMES.get(name, 'engine.noise')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
