"""Chooses the device, and gives it the caller's modules."""

import copy
import functools
import itertools
import re
import warnings
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from icrestore.errors import SettingError
from icrestore.options import choose

CPU = torch.device("cpu")
GPUS: dict[str, Callable[[], bool]] = {
    "cuda": torch.cuda.is_available,
    "mps": torch.backends.mps.is_available,
}


@functools.cache
def _fault(device: torch.device) -> str | None:
    """Why it cannot do what a restoration needs. torch lists a card that is too old for its
    kernels as available, and fails only on the first operation."""
    try:
        with warnings.catch_warnings(action="ignore"):
            x = torch.ones(1, 1, 4, 4, device=device)
            torch.fft.rfft2(F.conv2d(x, x[..., :3, :3])).abs().sum().item()
    except (RuntimeError, AssertionError) as error:
        return str(error).partition("\n")[0].rstrip(".")
    return None


def _numbered(name: str) -> torch.device:
    """Models are cached by device, and a bare "cuda" can come to mean another card."""
    return torch.device(name, torch.cuda.current_device()) if name == "cuda" else torch.device(name)


def pick(name: str | torch.device) -> tuple[torch.device, list[str]]:
    """The device, and a warning for each GPU that `auto` had to pass over."""
    kind, _, number = (name := str(name)).partition(":")
    choose("device", kind, ("auto", *GPUS, "cpu"))
    if not re.fullmatch("0|[1-9][0-9]?", number or "0") or name.endswith(":"):
        raise SettingError(f"--device {name}: a card is named by its number, as in cuda:0")
    if kind in GPUS:
        if not GPUS[kind]():
            raise SettingError(f"torch finds no {kind} device here: use --device cpu")
        if fault := _fault(device := _numbered(name)):
            raise SettingError(f"torch cannot run on {name} ({fault}): use --device cpu")
        return device, []
    remarks = []
    for device in (
        _numbered(gpu) for gpu, is_there in GPUS.items() if kind == "auto" and is_there()
    ):
        if not (fault := _fault(device)):
            return device, []
        remarks.append(
            f"this torch cannot run on {device} ({fault}), so the CPU was used: install a build "
            "for that card, or give --device cpu"
        )
    return CPU, remarks


def placed(thing: Any, device: torch.device) -> Any:
    """A module on `device`. `Module.to` works in place, so one that is elsewhere is copied."""
    if not isinstance(thing, nn.Module):
        return thing
    tensors = itertools.chain(thing.parameters(), thing.buffers())
    if {tensor.device for tensor in tensors} <= {torch.empty(0, device=device).device}:
        return thing
    return copy.deepcopy(thing).to(device)
