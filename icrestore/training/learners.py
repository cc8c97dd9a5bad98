"""Optimiser steps on one network, from this process and from others that share its weights."""

import contextlib
import multiprocessing
from collections.abc import Iterator

import numpy as np
import torch
import torch.multiprocessing
from torch import Tensor, nn

from icrestore.networks import winograd
from icrestore.training.pictures import Patches
from icrestore.training.recipes import Recipe
from icrestore.training.soap import Soap

WARM_UP = 60  # steps


class Learner:
    def __init__(self, recipe: Recipe, net: nn.Module, patches: Patches) -> None:
        self.recipe, self.net, self.patches, self.steps = recipe, net, patches, 0
        self.optimiser = Soap(net.parameters(), recipe.rate, recipe.decay)
        accelerated = recipe.winograd and torch.get_num_threads() <= 2
        self.filters = winograd.accelerate(net) if accelerated else []

    def step(self, progress: float) -> None:
        """The learning rate falls linearly to zero as `progress` reaches 1."""
        for layer in self.filters:
            layer.refresh()
        winograd.backward(self.recipe.loss(self.net, self.patches, progress), self.filters)
        self.steps += 1
        if nn.utils.clip_grad_norm_(self.net.parameters(), 1.0).isfinite():
            share = min(1, self.steps / WARM_UP) * (1 - progress)
            self.optimiser.param_groups[0]["lr"] = self.recipe.rate * share
            self.optimiser.step()
        self.optimiser.zero_grad()


def _assist(
    recipe: Recipe, net: nn.Module, patches: Patches, seed: int, progress: Tensor, steps: Tensor
) -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(seed)
    patches.rng = np.random.default_rng(seed)
    learner, leader = Learner(recipe, net, patches), multiprocessing.parent_process()
    with contextlib.suppress(KeyboardInterrupt):
        while leader is not None and leader.is_alive():
            learner.step(float(progress))
            steps += 1


@contextlib.contextmanager
def assistants(
    count: int, recipe: Recipe, net: nn.Module, patches: Patches, progress: Tensor
) -> Iterator[Tensor]:
    """Runs more learners on `net`, at whatever `progress` is set to, and yields their step counts.

    Small batches do not spread well over threads. So each core draws its own and writes to the
    weights without locks (Niu et al., 2011): a gradient one step old is nothing beside momentum.
    """
    steps, started = torch.zeros(count, dtype=torch.int64), []
    context = torch.multiprocessing.get_context("spawn")
    try:
        for own in steps:  # sending a tensor to a process moves it to shared memory
            work = (recipe, net, patches, int(patches.rng.integers(2**62)), progress, own)
            process = context.Process(target=_assist, args=work, daemon=True)
            process.start()
            started.append(process)
        yield steps
    finally:
        for process in started:
            process.terminate()
            process.join()
