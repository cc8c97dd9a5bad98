"""What `make train` runs. A pack needs only torch, NumPy, SciPy, Pillow and safetensors."""

import argparse
import signal
import sys
from pathlib import Path

import numpy as np
import torch

from icrestore import cores
from icrestore.errors import IcrestoreError, SettingError, describe
from icrestore.networks import checkpoints, devices
from icrestore.options import choose, positive
from icrestore.training import loop, packs, pictures
from icrestore.training.recipes import RECIPES

FINE_TUNING = 0.8  # where in the schedule it starts: late, at a low rate and with every stage


def say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def parser() -> argparse.ArgumentParser:
    about = "Fine-tune the bundled networks, or train them anew. Run it again to resume."
    flags = argparse.ArgumentParser("python -m icrestore.training", description=about)
    add = flags.add_argument
    add("data", type=Path, help="a folder of clean pictures, or a pack of them")
    add("networks", nargs="*", help=f"any of {', '.join(RECIPES)}; all by default")
    add("--minutes", type=float, default=30, help="of each network's whole schedule")
    add("--pause-after", type=float, help="end after so many minutes, to resume later")
    add("--out", type=Path, default=Path("runs"), help="for the weights and the checkpoints")
    add("--scratch", action="store_true", help="start from random weights")
    add("--device", default="auto")
    add("--seed", type=int, default=0)
    add("--jobs", type=int, default=1, help="processes that train together, on a CPU")
    add("--begin", type=float, default=FINE_TUNING, help="where fine-tuning enters the schedule")
    add("--pack", type=Path, help="only write the folder's pictures to this one small file")
    return flags


def _check(given: argparse.Namespace) -> None:
    for name in ("minutes", "pause_after", "jobs"):
        if (value := getattr(given, name)) is not None:
            positive(name, value)
    if not 0 <= given.begin < 1:
        raise SettingError(f"--begin {given.begin}: give a share of the schedule, from 0 to 0.99")
    for name in given.networks:
        if name == "camera":
            raise SettingError("`denoiser` has taken the place of `camera`: train that instead")
        choose("network", name, RECIPES)


def train(given: argparse.Namespace) -> None:
    _check(given)
    names, is_packed = given.networks or list(RECIPES), given.data.is_file()
    where, remarks = devices.pick(given.device)
    for remark in remarks:
        say(f"warning: {remark}")
    if where.type == "cpu":
        torch.set_flush_denormal(True)
    elif given.jobs > 1:
        raise SettingError("--jobs shares a CPU's cores: leave it out, or add --device cpu")
    stacks, skies = [], []
    if is_packed:
        photos = packs.read(given.data)
    else:
        from icrestore.training import folders  # noqa: PLC0415  it needs the formats' libraries

        photos = folders.photos(given.data, say)
        stacks = folders.stacks(given.data) if "volume" in names else []
        skies = folders.skies(given.data) if "sky" in names else []
    if given.pack:
        say(f"packed {len(photos)} pictures at a quality of {packs.write(photos, given.pack)}")
        print(given.pack)
        return
    torch.manual_seed(given.seed)
    training, held_out = pictures.split(photos)
    patches = pictures.Patches(training, np.random.default_rng(given.seed), stacks, skies)
    validation = pictures.centres(held_out).to(where)
    schedule = loop.Schedule(given.minutes, 0 if given.scratch else given.begin, given.pause_after)
    for name in names:
        net, target = RECIPES[name].build().to(where), given.out / f"{name}.safetensors"
        if not given.scratch:
            bundled = checkpoints.bundled_path(name)
            checkpoints.install(net, checkpoints.read(bundled), bundled, where)
        loop.train(RECIPES[name], net, patches, validation, target, schedule, say, given.jobs)
        print(target)


def main(arguments: list[str]) -> int:
    """0: all done. 1: it failed. 2: bad usage. 130: interrupted."""
    try:
        train(parser().parse_intermixed_args(arguments))
    except KeyboardInterrupt:
        say("interrupted: run it again to resume from its last checkpoint")
        return 130
    except (IcrestoreError, OSError) as error:
        say(f"error: {describe(error)}")
        return 2 if isinstance(error, SettingError) else 1
    return 0


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that partial files are removed
    cores.keep_freed_memory()
    cores.limit_threads()
    sys.exit(main(sys.argv[1:]))
