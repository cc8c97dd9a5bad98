"""Clocks, and the yardsticks that times are held against."""

import contextlib
import functools
import itertools
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any
from unittest import mock

import torch
import torch.nn.functional as F
from torch.utils.flop_counter import FlopCounterMode

from icrestore.networks import fused

Work = Callable[[], object]


def seconds(work: Work, repeats: int = 5) -> float:
    return in_turn({"": work}, repeats)[""]


def in_turn(works: Mapping[str, Work], rounds: int) -> dict[str, float]:
    """The median time of each. They take turns, since a shared machine's speed drifts."""
    times: dict[str, list[float]] = {name: [] for name in works}
    for _, (name, work) in itertools.product(range(rounds), works.items()):
        started = time.perf_counter()
        work()
        times[name].append(time.perf_counter() - started)
    return {name: statistics.median(taken) for name, taken in times.items()}


def on_torch_alone() -> contextlib.AbstractContextManager[Any]:
    """As on a machine with neither a C compiler nor bfloat16."""
    return mock.patch.object(fused, "applies", lambda *_: False)


def operations(work: Work) -> int:
    """Those of its convolutions and matrix products, were they done directly."""
    with on_torch_alone(), FlopCounterMode(display=False) as counter:
        work()
    return counter.get_total_flops()


def convolution_peak() -> float:
    """torch's best rate in float32, in operations a second, over a few large 3x3 convolutions."""
    rates = []
    for width, side in itertools.product((64, 128, 256), (64, 128)):
        shapes = (1, width, side, side), (width, width, 3, 3)
        x, w = (torch.randn(s).to(memory_format=torch.channels_last) for s in shapes)
        taken = seconds(functools.partial(F.conv2d, x, w, padding=1), 9)
        rates.append(18 * (width * side) ** 2 / taken)
    return max(rates)
