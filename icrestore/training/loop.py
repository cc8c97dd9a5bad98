"""A training run on a time budget, which saves as it goes and resumes where it stopped."""

import copy
import time
from collections.abc import Callable
from pathlib import Path

import torch
from safetensors.torch import save
from torch import Tensor, nn

from icrestore.errors import IcrestoreError
from icrestore.files.atomic import write_atomically
from icrestore.training import winograd
from icrestore.training.pictures import Patches
from icrestore.training.recipes import Recipe
from icrestore.training.soap import Soap

CHECKPOINT_VERSION = 1
SAVE_EVERY, VALIDATE_EVERY = 60, 600  # seconds


def train(
    recipe: Recipe,
    net: nn.Module,
    patches: Patches,
    validation: Tensor,
    target: Path,
    minutes: float,
    report: Callable[[str], None],
    begin: float = 0.0,
) -> None:
    """Trains `net` into the safetensors file `target`, with a checkpoint beside it.

    The learning rate falls linearly to zero at `minutes`. Fine-tuning enters the schedule part of
    the way through, at `begin`.
    """
    net = net.to(memory_format=torch.channels_last).train().requires_grad_()
    average = copy.deepcopy(net).eval().requires_grad_(False)
    optimiser = Soap(net.parameters(), recipe.rate)
    checkpoint, step, spent = target.with_suffix(".checkpoint"), 0, 0.0
    if checkpoint.exists():
        state = torch.load(checkpoint, map_location="cpu", weights_only=True)
        if state["version"] > CHECKPOINT_VERSION:
            raise IcrestoreError(f"{checkpoint}: made by a newer icrestore; upgrade to resume it")
        net.load_state_dict(state["net"])
        average.load_state_dict(state["average"])
        optimiser.load_state_dict(state["optimiser"])
        patches.rng.bit_generator.state = state["rng"]
        step, spent = state["step"], state["seconds"]
        report(f"resuming at {spent / 60:.1f} min")
    filters = winograd.accelerate(net) if torch.get_num_threads() <= 2 else []

    def store() -> None:
        state = {"version": CHECKPOINT_VERSION, "step": step, "seconds": spent}
        parts = {"net": net, "average": average, "optimiser": optimiser}
        state |= {name: part.state_dict() for name, part in parts.items()}  # type: ignore[attr-defined]
        with write_atomically(checkpoint) as stream:
            torch.save(state | {"rng": patches.rng.bit_generator.state}, stream)
        tensors = {k: v.cpu().contiguous() for k, v in average.state_dict().items()}
        about = {"icrestore": "1", "steps": str(step), "minutes": f"{spent / 60:.1f}"}
        with write_atomically(target) as stream:
            stream.write(save(tensors, about))

    while spent < 60 * minutes:
        started, progress = time.monotonic(), begin + (1 - begin) * spent / (60 * minutes)
        recipe.loss(net, patches, progress).backward()
        for layer in filters:
            layer.flush()
        step += 1
        if nn.utils.clip_grad_norm_(net.parameters(), 1.0).isfinite():
            optimiser.param_groups[0]["lr"] = recipe.rate * min(1, step / 60) * (1 - progress)
            optimiser.step()
        optimiser.zero_grad()
        for layer in filters:
            layer.refresh()
        for mean, latest in zip(average.parameters(), net.parameters(), strict=True):
            mean.lerp_(latest.detach(), max(0.005, 20 / (step + 20)))
        before, spent = spent, spent + time.monotonic() - started
        finished = spent >= 60 * minutes
        if finished or spent // SAVE_EVERY > before // SAVE_EVERY:
            store()
        if finished or spent // VALIDATE_EVERY > before // VALIDATE_EVERY:
            with torch.no_grad():
                scores = recipe.validate(average, validation)
            listed = ", ".join(f"{name}: {psnr:.2f} dB" for name, psnr in scores.items())
            report(f"{spent / 60:.1f} min, {step} steps; {listed}")
