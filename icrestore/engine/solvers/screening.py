"""Finds impulses by cross-validation, so that any method can leave them out."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from icrestore.engine.noise import Gaussian
from icrestore.engine.noise.impulse import Suspicion
from icrestore.engine.padding import fill
from icrestore.engine.problem import Problem

ROUNDS, FOLDS = 3, 4
CERTAIN = 0.97  # where nearly every suspect is this sure, the network has nothing to add


def _without(problem: Problem, kept: Tensor) -> Problem:
    kept = kept if problem.mask is None else kept & (problem.mask > 0)
    clipped = None if problem.clipped is None else problem.clipped * kept
    return dataclasses.replace(problem, y=fill(problem.y, kept), mask=kept.float(), clipped=clipped)


def _folds(y: Tensor, whole_pixels: bool) -> Tensor:
    """No two neighbours share a fold. Nor do a pixel's colours, if they are struck one by one."""
    channel, row, column = (torch.arange(n, device=y.device) for n in y.shape[1:])
    place = 2 * (row[:, None] % 2) + column % 2
    return (place + (0 if whole_pixels else 1) * channel[:, None, None]) % FOLDS


def screened(problem: Problem, restore: Callable[[Problem], Tensor]) -> Problem:
    """The problem with its impulses marked as missing. `restore` predicts each fold of the values
    from the credible values of the other folds."""
    y = problem.y
    sigma = problem.noise_level * float(torch.as_tensor(problem.noise_scale).mean())
    found = Suspicion.of(y, problem.masked(torch.ones_like(y)), sigma)
    plain = dataclasses.replace(problem, noise=Gaussian(max(problem.noise.sigma_g, 2)))
    for _ in range(ROUNDS):
        if (found.probability**2).sum() >= CERTAIN * found.probability.sum():
            break
        folds, predicted = _folds(y, found.strikes_whole_pixels), torch.zeros_like(y)
        for fold in range(FOLDS):
            x = restore(_without(plain, (found.probability < 0.5) & (folds != fold)))
            predicted = problem.operator.forward(x).where(folds == fold, predicted)
        found = found.given(predicted).given(predicted)
    found_all = dataclasses.replace(problem.noise, impulse_rate=0.0)  # type: ignore[call-arg]
    return dataclasses.replace(_without(problem, found.probability < 0.5), noise=found_all)
