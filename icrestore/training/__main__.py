"""What `make train` runs."""

from pathlib import Path
from typing import Annotated

import numpy as np
import torch
import typer

from icrestore.cli import console
from icrestore.cli.app import launch
from icrestore.errors import SettingError
from icrestore.networks import checkpoints, devices, registry
from icrestore.options import choose, positive
from icrestore.training import loop, pictures
from icrestore.training.recipes import RECIPES

FINE_TUNING = 0.8  # where in the schedule it starts: late, at a low rate and with every stage
app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)


@app.command()
def train(
    data: Annotated[Path, typer.Argument(help="A folder of clean pictures.")],
    networks: Annotated[
        list[str] | None,
        typer.Argument(help=f"Any of {', '.join(RECIPES)}. Default: all."),
    ] = None,
    minutes: Annotated[float, typer.Option(help="For each network.")] = 30,
    out: Annotated[Path, typer.Option(help="For the weights and the checkpoints.")] = Path("runs"),
    scratch: Annotated[bool, typer.Option(help="Start from random weights.")] = False,
    device: str = "auto",
    seed: int = 0,
    jobs: Annotated[int, typer.Option(min=1, help="Processes that train together, on a CPU.")] = 1,
    begin: Annotated[
        float, typer.Option(min=0, max=0.99, help="Where fine-tuning enters the schedule.")
    ] = FINE_TUNING,
) -> None:
    """Fine-tune the bundled networks, or train them anew. Run it again to resume."""
    positive("minutes", minutes)
    for name in (names := networks or list(RECIPES)):
        choose("network", name, RECIPES)
    begin = 0.0 if scratch else begin
    where, remarks = devices.pick(device)
    console.warn("training", remarks)
    if where.type == "cpu":
        torch.set_flush_denormal(True)
    elif jobs > 1:
        raise SettingError("--jobs shares a CPU's cores: leave it out, or add --device cpu")
    torch.manual_seed(seed)
    training, held_out = pictures.load(data, console.say)
    stacks = pictures.stacks(data) if "volume" in names else []
    skies = pictures.skies(data) if "sky" in names else []
    patches = pictures.Patches(training, np.random.default_rng(seed), stacks, skies)
    validation = pictures.centres(held_out).to(where)
    for name in names:
        net, target = RECIPES[name].build().to(where), out / f"{name}.safetensors"
        if not scratch:
            bundled = registry.bundled_path(name)
            checkpoints.install(net, checkpoints.read(bundled), bundled, where)
        loop.train(
            RECIPES[name], net, patches, validation, target, minutes, console.say, begin, jobs
        )
        print(target)


if __name__ == "__main__":
    launch(app, "python -m icrestore.training")
