"""A training run on a time budget, which saves as it goes and resumes where it stopped."""

import copy
import dataclasses
import time
from collections.abc import Callable
from pathlib import Path

import torch
from safetensors.torch import save
from torch import Tensor, nn

from icrestore.errors import IcrestoreError
from icrestore.io.atomic import write_atomically
from icrestore.networks.checkpoints import WEIGHTS_VERSION
from icrestore.training.learners import Learner, assistants
from icrestore.training.pictures import Patches
from icrestore.training.recipes import Batched, Recipe
from icrestore.training.replaying import ReplayingLearner

CHECKPOINT_VERSION = 4
SAVE_EVERY, VALIDATE_EVERY = 60, 600  # seconds


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The learning rate falls linearly to zero at `minutes`."""

    minutes: float
    begin: float = 0.0  # fine-tuning enters it part of the way through
    pause_after: float | None = None  # minutes of this run, after which it ends, to be resumed


def train(
    recipe: Recipe,
    net: nn.Module,
    patches: Patches,
    validation: Tensor,
    target: Path,
    schedule: Schedule,
    report: Callable[[str], None],
    jobs: int = 1,
) -> None:
    """Trains `net` into the safetensors file `target`, with a checkpoint beside it.

    `jobs` is the number of processes that take steps.
    """
    minutes, begin, is_on_card = schedule.minutes, schedule.begin, validation.is_cuda
    net = net.to(memory_format=torch.channels_last).train().requires_grad_()
    average = copy.deepcopy(net).eval().requires_grad_(False)
    checkpoint, state, step, spent = target.with_suffix(".checkpoint"), None, 0, 0.0
    if checkpoint.exists():
        state = torch.load(checkpoint, map_location="cpu", weights_only=True)
        if state["version"] > CHECKPOINT_VERSION:
            raise IcrestoreError(f"{checkpoint}: made by a newer icrestore; upgrade to resume it")
        net.load_state_dict(state["net"])
        average.load_state_dict(state["average"])
        patches.rng.bit_generator.state = state["rng"]
        step, spent = state["step"], state["seconds"]
        report(f"resuming at {spent / 60:.1f} min")

    def reached() -> float:
        return min(begin + (1 - begin) * spent / (60 * minutes), 1)

    def store(optimiser: torch.optim.Optimizer) -> None:
        state = {"version": CHECKPOINT_VERSION, "step": step, "seconds": spent}
        parts = {"net": net, "average": average, "optimiser": optimiser}
        state |= {name: part.state_dict() for name, part in parts.items()}  # type: ignore[attr-defined]
        with write_atomically(checkpoint) as stream:
            torch.save(state | {"rng": patches.rng.bit_generator.state}, stream)
        tensors = {
            k: v.to("cpu", recipe.stored_as).contiguous() for k, v in average.state_dict().items()
        }
        about = {"icrestore": WEIGHTS_VERSION, "steps": step, "minutes": round(spent / 60, 1)}
        with write_atomically(target) as stream:
            stream.write(save(tensors, {key: str(value) for key, value in about.items()}))

    progress = torch.tensor(reached())
    with assistants(jobs - 1, recipe, net, patches, progress) as others:
        is_replayed = is_on_card and isinstance(recipe.loss, Batched)
        learner = (ReplayingLearner if is_replayed else Learner)(recipe, net, patches)
        if state is not None:
            (group,) = state["optimiser"]["param_groups"]  # later versions add weights at the end
            group["params"] = list(range(len(list(net.parameters()))))
            learner.optimiser.load_state_dict(state["optimiser"])
            learner.steps = step
        end = min(60 * minutes, spent + 60 * (schedule.pause_after or minutes))
        validate_every = SAVE_EVERY if is_on_card else VALIDATE_EVERY
        means: list[Tensor] = list(average.parameters())
        latest = [p.detach() for p in net.parameters()]
        while spent < end:
            started = time.monotonic()
            learner.step(float(progress.fill_(reached())))
            step = learner.steps + int(others.sum())
            torch._foreach_lerp_(means, latest, max(0.005, 20 / (step + 20)))
            before, spent = spent, spent + time.monotonic() - started
            finished = spent >= end
            if finished or spent // SAVE_EVERY > before // SAVE_EVERY:
                store(learner.optimiser)
            if finished or spent // validate_every > before // validate_every:
                with torch.no_grad():
                    scores = recipe.validate(average, validation)
                listed = ", ".join(f"{name}: {v:.2f}{recipe.unit}" for name, v in scores.items())
                report(f"{spent / 60:.1f} min, {step} steps; {listed}")
