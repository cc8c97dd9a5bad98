"""Richardson-Lucy, the classical baseline for photon noise, in any number of dimensions."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from icrestore.engine.problem import Problem

ITERATIONS = 30  # unless the user says: it has no natural end, and ends in noise
FAINTLY_SEEN = 0.01  # a voxel of which less light is measured changes more slowly


def richardson_lucy(problem: Problem, heavy_ball: bool = False) -> Iterator[Tensor]:
    """x <- x A^T (m y / A x) / A^T m, from a flat start, where m marks the measured pixels.

    The division by A^T m opens the borders (Bertero and Boccacci, 2005). `heavy_ball` adds Wang
    and Miller's momentum (2014).
    """
    a, curve = problem.operator.in_light()
    y = (curve.decode(problem.y) if curve else problem.y).clamp_min(0)
    mask = problem.masked(torch.ones_like(y))
    seen = a.adjoint(mask)
    seen = seen.clamp_min(FAINTLY_SEEN * seen.max())
    mean = ((mask * y).sum() / mask.sum()).clamp_min(1e-20)
    x = last = mean.expand_as(seen)
    for k in itertools.count():
        if heavy_ball:
            x, last = x.lerp(last, -max(k - 1, 0) / (k + 2)).clamp_min(1e-6 * mean), x
        ratio = y / a.forward(x).clamp_min(1e-6 * mean)
        x = x * (1 + a.adjoint(mask * (ratio - 1)) / seen).clamp_min(0)
        yield curve.encode(x) if curve else x
