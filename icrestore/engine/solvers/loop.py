"""The one loop under every solver: stopping, statistics and the check for divergence."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from icrestore.errors import DivergenceError

Watcher = Callable[[int, Tensor, Tensor], None]  # sees the count, the iterate and its residual
BLOWN_UP = 1e4  # a residual: one step moved the picture by 100 times its own size
DIVERGED = (
    "the iteration diverged: check the kernel and the noise, and with the paper's methods lower "
    "--gamma, --eta or the lambdas"
)


@dataclasses.dataclass(frozen=True)
class Stop:
    """Stop at `limit` iterations, or from `minimum` on when the residual is under `tolerance`."""

    limit: int
    tolerance: float = 0.0
    minimum: int = 20


def run(
    iterates: Iterator[Tensor], start: Tensor, stop: Stop, watch: Watcher | None = None
) -> Tensor:
    """The last iterate. The residual is the paper's: |x_{k+1} - x_k|^2 / |x_0|^2.

    It is read back from the device only when it could end the run, and every tenth iteration.
    """
    x, size = start, start.square().sum().clamp_min(1e-12 * start.numel())
    for count, latest in enumerate(itertools.islice(iterates, stop.limit), 1):
        x, residual = latest, (latest - x).square().sum() / size
        may_stop = stop.tolerance > 0 and count >= stop.minimum
        if (may_stop or count % 10 == 0) and not residual < BLOWN_UP:
            raise DivergenceError(DIVERGED)
        if watch is not None:
            watch(count, x, residual)
        if may_stop and residual < stop.tolerance:
            break
    return x


def check(misfit: Tensor, y: Tensor, noise_level: float) -> None:
    """Refuses a result that explains the data worse than a flat picture would."""
    allowed = torch.maximum((y - y.mean()).square().mean(), y.new_tensor(9 * noise_level**2 + 1e-3))
    if not misfit.square().mean() <= allowed:
        raise DivergenceError(DIVERGED)
