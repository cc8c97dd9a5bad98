"""Restores blurred, downsampled pictures whose noise is mixed.

The names here are the public interface. They load on first use, because torch is slow to import.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

from icrestore.errors import IcrestoreError

if TYPE_CHECKING:
    from icrestore.engine.noise import (
        Gaussian,
        ImpulseGaussian,
        LaplaceGaussian,
        PoissonGaussian,
        SpeckleGaussian,
    )
    from icrestore.evaluation import Scores, evaluate
    from icrestore.pipeline.corruption import corrupt
    from icrestore.pipeline.files import restore_file
    from icrestore.pipeline.restoration import restore
    from icrestore.pipeline.result import Result

# Half of a large volume's time would go on page faults. torch reads this when it first allocates.
os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")

__version__ = "0.2.0"
__all__ = [
    "Gaussian",
    "IcrestoreError",
    "ImpulseGaussian",
    "LaplaceGaussian",
    "PoissonGaussian",
    "Result",
    "Scores",
    "SpeckleGaussian",
    "corrupt",
    "evaluate",
    "restore",
    "restore_file",
]
_HOMES = {"evaluate": "evaluation", "Scores": "evaluation", "Result": "pipeline.result"}
_HOMES |= {"corrupt": "pipeline.corruption", "restore": "pipeline.restoration"}
_HOMES |= {"restore_file": "pipeline.files"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'icrestore' has no attribute {name!r}")
    return getattr(importlib.import_module(f"icrestore.{_HOMES.get(name, 'engine.noise')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
