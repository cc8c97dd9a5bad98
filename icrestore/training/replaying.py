"""Optimiser steps on an NVIDIA card, replayed from a CUDA graph.

A step is thousands of small kernels, and Python would launch them several times more slowly than
the card runs them.
"""

import itertools

import torch
from torch import nn

from icrestore.training.learners import Learner
from icrestore.training.pictures import Patches
from icrestore.training.recipes import Batched, Recipe
from icrestore.training.soap import SETTLED

EAGER_STEPS = 60  # come first: they compile the loss, and give the optimiser its averages
WARM_UP, REFRESH = 600, 200  # steps; the optimiser's bases are found on the CPU, so only seldom
STREAMS = 8  # over which the weights' updates are spread, since none of them fills a card


class ReplayingLearner(Learner):
    """For a recipe whose batches all have one shape."""

    def __init__(self, recipe: Recipe, net: nn.Module, patches: Patches) -> None:
        super().__init__(recipe, net, patches)
        assert isinstance(recipe.loss, Batched)
        torch.backends.cudnn.benchmark = True
        self.draw, self.error = recipe.loss.draw, torch.compile(recipe.loss.error, dynamic=False)
        self.device = next(net.parameters()).device
        self.batch = self.draw(patches, self.device)
        self.rate = torch.zeros((), device=self.device)
        self.main, *self.streams = (torch.cuda.Stream() for _ in range(1 + STREAMS))
        self.graph: torch.cuda.CUDAGraph | None = None
        self.taken = 0  # steps of this run
        self._on_main(update=False)  # so that compiling does not count as training

    def _work(self, count: int | None, update: bool = True) -> None:
        self.optimiser.zero_grad()
        self.error(self.net, self.batch).backward()
        weights = list(self.net.parameters())
        nn.utils.clip_grad_norm_(weights, 1.0)
        for p, stream in zip(weights if update else (), itertools.cycle(self.streams)):
            stream.wait_stream(self.main)
            with torch.cuda.stream(stream), torch.no_grad():
                assert p.grad is not None
                p.grad.nan_to_num_(0, 0, 0)
                self.optimiser.move(p, self.rate, count)
        for stream in self.streams:
            self.main.wait_stream(stream)

    def _on_main(self, update: bool) -> None:
        self.main.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(self.main):
            self._work(None, update)
        torch.cuda.current_stream().wait_stream(self.main)

    def step(self, progress: float) -> None:
        for fixed, new in zip(self.batch, self.draw(self.patches, self.device), strict=True):
            fixed.copy_(new)
        self.steps, self.taken = self.steps + 1, self.taken + 1
        self.rate.fill_(self.recipe.rate * min(1, self.steps / WARM_UP) * (1 - progress))
        if self.taken <= EAGER_STEPS:
            self._on_main(update=True)
        else:
            if self.graph is None:
                self.graph = torch.cuda.CUDAGraph()
                with torch.cuda.graph(self.graph, stream=self.main):
                    self._work(SETTLED)
            self.graph.replay()
        if self.steps % REFRESH == 0 or self.steps in (1, 10, 40, 100):
            self.optimiser.refresh(list(self.net.parameters()))
