"""A batch of simulated pictures on its way through the simulator."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from icrestore.fast.hints import FACT_COUNT, FACTS, fact


class Shots(NamedTuple):
    y: Tensor  # the damaged pictures, (batch, 3, row, column)
    x: Tensor  # what they should become
    sigma: Tensor  # this and the next two are as in `Hints`
    limits: Tensor
    facts: Tensor
    damaged: Tensor  # (batch, 1, 1, 1): 1 if there is anything to remove

    @classmethod
    def of(cls, y: Tensor, x: Tensor, sigma: Tensor | None = None) -> "Shots":
        """With a `sigma`, the noise is one that a user could give."""
        limits = torch.stack([x[:, :1, 0, :1] * 0 + v for v in (-math.inf, math.inf)], 1)
        stated = torch.zeros_like(x) if sigma is None else sigma.expand_as(x).clone()
        facts, damaged = x.new_zeros(len(x), FACT_COUNT), x.new_full((len(x), 1, 1, 1), y is not x)
        shots = cls(y.clone(), x.clone(), stated, limits, facts, damaged)
        return shots.telling(given=sigma is not None, noisy=y is not x)

    @classmethod
    def joined(cls, parts: Sequence["Shots"]) -> "Shots":
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    def fact(self, name: str) -> Tensor:
        return fact(self.facts, name) > 0

    def telling(self, **values: Tensor | bool) -> "Shots":
        facts = self.facts.clone()
        for name, value in values.items():
            facts[:, FACTS.index(name)] = value.flatten() if torch.is_tensor(value) else value
        return self._replace(facts=facts)

    def both(self, change: Callable[[Tensor], Tensor]) -> "Shots":
        """With the same change to the pictures and their truths."""
        return self._replace(y=change(self.y), x=change(self.x))

    def sometimes(self, share: float, change: Callable[["Shots"], "Shots"]) -> "Shots":
        """With that share of the pictures changed, in place. Nothing is read from the device."""
        if count := rounded_at_random(share * len(self.y)):
            chosen = torch.randperm(len(self.y), device=self.y.device)[:count]
            part = Shots(*(tensor[chosen] for tensor in self))
            for whole, new in zip(self, change(part), strict=True):
                whole[chosen] = new
        return self


def rounded_at_random(count: float) -> int:
    """Up or down, so that it is right on average."""
    return int(count + float(torch.rand(())))
