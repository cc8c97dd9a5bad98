from collections import deque
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

import icrestore
from icrestore.engine.operators import blur_operator
from icrestore.engine.problem import Problem
from icrestore.engine.solvers.unrolled import UnrolledNet
from icrestore.networks import checkpoints
from icrestore.training import loop, pictures
from icrestore.training.recipes import RECIPES
from icrestore.training.soap import Soap

CPU = torch.device("cpu")
# Four pixels that the release which wrote version 1 computed from `version_1()` and `last()`.
AS_RELEASED = [0.43267, 0.01304, -0.12663, 0.00289]


def version_1():
    """Seeded weights, with the keys that version 1 had."""
    rng = np.random.RandomState(0)
    return {
        key: torch.tensor(rng.normal(0, 0.02, value.shape), dtype=torch.float32)
        for key, value in sorted(UnrolledNet().named_parameters())
    }


def last(net, stages=6, shape=(21, 34)):
    y = torch.tensor(np.random.RandomState(1).rand(1, 3, *shape), dtype=torch.float32)
    problem = Problem(y, blur_operator(torch.ones(3, 3) / 9, shape, 1), icrestore.Gaussian(25), 0.5)
    with torch.no_grad():
        return deque(net(problem, stages), maxlen=1)[0]


def opened(path):
    return checkpoints.install(UnrolledNet(), checkpoints.read(Path(path)), Path(path), CPU)


def test_version_1_weights_compute_what_they_did():
    save_file(version_1(), "old.safetensors", {"icrestore": "1"})
    found = last(opened("old.safetensors"))[0, 1, 7, ::11]
    assert found.tolist() == pytest.approx(AS_RELEASED, abs=1e-4)


def test_a_version_1_checkpoint_resumes_and_stays_unturned(photo):
    net, weights = UnrolledNet(), version_1()
    patches = pictures.Patches([(photo * 255).astype("u1")], np.random.default_rng(0))
    state = {"version": 1, "step": 7, "seconds": 60.0, "net": weights, "average": weights}
    state |= {"optimiser": Soap(net.parameters(), 1e-3).state_dict()}
    torch.save(state | {"rng": patches.rng.bit_generator.state}, "old.checkpoint")
    validation, target = patches.draw(1, 32, grey=False), Path("old.safetensors")
    loop.train(RECIPES["fast"], net, patches, validation, target, loop.Schedule(1.0001), print)
    assert torch.load("old.checkpoint")["step"] == 8
    assert last(opened(target))[0, 1, 7, ::11].tolist() == pytest.approx(AS_RELEASED, abs=1e-3)


@pytest.mark.parametrize("shape", [(21, 34), (8, 40), (17, 9)])
def test_turning_changes_every_stage_but_the_last(shape):
    upright, turning = UnrolledNet(), UnrolledNet()
    upright.load_state_dict(version_1())
    turning.load_state_dict(version_1() | {"_extra_state": torch.tensor(1)})
    assert torch.equal(last(upright, 1, shape), last(turning, 1, shape))
    assert (last(upright, 2, shape) - last(turning, 2, shape)).abs().max() > 1e-3


def test_weights_from_a_newer_release_are_refused():
    save_file(version_1(), "new.safetensors", {"icrestore": str(checkpoints.WEIGHTS_VERSION + 1)})
    with pytest.raises(icrestore.IcrestoreError, match="newer"):
        opened("new.safetensors")
