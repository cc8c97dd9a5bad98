"""The steps that a card would replay, taken on the CPU with stand-ins for streams and graphs."""

import contextlib
from unittest import mock

import torch

from icrestore.training import replaying
from icrestore.training.recipes import Batched, Recipe
from icrestore.training.soap import SETTLED


def test_replayed_steps_learn_in_place_and_pass_over_a_bad_batch(monkeypatch):
    for name in ("Stream", "current_stream", "CUDAGraph"):
        monkeypatch.setattr(torch.cuda, name, mock.Mock)
    for name in ("stream", "graph"):
        monkeypatch.setattr(torch.cuda, name, lambda *_, **__: contextlib.nullcontext())
    monkeypatch.setattr(torch, "compile", lambda function, **_: function)
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", False)
    net, teacher, drawn = (
        torch.nn.Conv2d(2, 3, 3),
        torch.nn.Conv2d(2, 3, 3).requires_grad_(False),
        [],
    )

    def draw(*_):
        drawn.append(x := torch.randn(4, 2, 8, 8))
        return x.clone(), teacher(x) * (torch.nan if len(drawn) == 150 else 1)

    loss = Batched(draw, lambda net, batch: (net(batch[0]) - batch[1]).square().mean())
    learner = replaying.ReplayingLearner(Recipe(None, loss, None, 0.02, False, decay=0), net, None)

    def addresses():
        state = learner.optimiser.state[net.weight]
        held = (*learner.batch, state["mean"], state["square"], *state["factors"], *state["bases"])
        return [tensor.data_ptr() for tensor in held]

    for step in range(700):
        learner.step(step / 700)
        if step == replaying.EAGER_STEPS:
            learner.graph.replay, captured = lambda: learner._work(SETTLED), addresses()
    assert addresses() == captured
    torch.testing.assert_close(net.weight, teacher.weight, atol=5e-3, rtol=0)
