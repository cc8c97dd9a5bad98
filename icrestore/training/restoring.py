"""Trains `fast` end to end."""

from collections import deque

from torch import Tensor, nn

from icrestore.engine.solvers.unrolled import STAGES
from icrestore.training.pictures import Patches
from icrestore.training.problems import random_problem, validation_problems
from icrestore.training.scores import device_of, log_error, psnr


def restoring_loss(net: nn.Module, patches: Patches, progress: float) -> Tensor:
    """Short runs on small patches come first: they teach the U-Net more in a given time."""
    rng = patches.rng
    usual = 2 + (STAGES - 2) * min(1, progress / 0.55)
    stages = max(1, round(usual + rng.choice([-2, -1, 0, 1, 2], p=[0.03, 0.09, 0.76, 0.09, 0.03])))
    if rng.random() < 0.04:  # as the estimators run it
        stages = int(rng.integers(1, 4))
    count, size = (8, 56) if progress < 0.3 else (6, 64) if progress < 0.8 else (5, 80)
    problem, x, scored = random_problem(patches, count, size, device_of(net))
    (restored,) = deque(net(problem, stages), maxlen=1)
    return log_error((restored - x) * scored, problem.noise_level)


def restoring_scores(net: nn.Module, x: Tensor) -> dict[str, float]:
    problems = validation_problems(x).items()
    return {name: psnr(deque(net(problem), maxlen=1)[0], x) for name, problem in problems}
