"""Reads network weights without running any code that a file may hold."""

import collections
from pathlib import Path
from typing import Any, TypeVar

import torch
from safetensors import safe_open
from torch import Tensor, nn

from icrestore.errors import IcrestoreError
from icrestore.io import store

WEIGHTS_VERSION = 4
# In versions 2, 3 and 4. A network fills them in for older files.
ADDED = ("_extra_state", "tasks.weight", "relaxation")
Net = TypeVar("Net", bound=nn.Module)
# A Lightning checkpoint keeps its options in these. They are read as plain dictionaries.
_HARMLESS = (
    "argparse.Namespace",
    "pytorch_lightning.utilities.parsing.AttributeDict",
    "pytorch_lightning.callbacks.model_checkpoint.ModelCheckpoint",
    "pytorch_lightning.callbacks.early_stopping.EarlyStopping",
    "lightning_fabric.utilities.data.AttributeDict",
    "lightning.fabric.utilities.data.AttributeDict",
    "lightning.pytorch.utilities.parsing.AttributeDict",
)
GRADIENT_STEP_PREFIX = "student_grad.model."  # of every weight in deepinv's GSDRUNet


def bundled_path(name: str) -> Path:
    return store.bundled("weights") / f"{name}.safetensors"


def _load(path: Path) -> Any:
    with path.open("rb") as stream:
        head = stream.read(9)
    if head[8:] == b"{":
        with safe_open(path, "pt") as file:
            if int((file.metadata() or {}).get("icrestore", 0)) > WEIGHTS_VERSION:
                raise IcrestoreError(f"{path} is from a newer icrestore: upgrade to use it")
            return {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
    with torch.serialization.safe_globals([(collections.OrderedDict, name) for name in _HARMLESS]):
        return torch.load(path, map_location="cpu", weights_only=True)


def _network_only(state: dict[str, Any]) -> dict[str, Any]:
    """Hurault et al.'s network under deepinv's names, without the metrics saved beside it."""
    inside = {key: value for key, value in state.items() if key.startswith("student_grad.")}
    if not inside or any(key.startswith(GRADIENT_STEP_PREFIX) for key in inside):
        return inside or state
    return {key.replace("student_grad.", GRADIENT_STEP_PREFIX, 1): inside[key] for key in inside}


def read(path: Path) -> dict[str, Tensor]:
    try:
        loaded = _load(path)
        state = _network_only(dict(loaded.get("state_dict", loaded)))
    except IcrestoreError:
        raise
    except Exception as error:  # an unpickler raises anything at all on a damaged file
        raise IcrestoreError(
            f"{path} is damaged, or holds code as well as weights: fetch it again, or save its "
            "state_dict alone"
        ) from error
    if not all(torch.is_tensor(value) and value.isfinite().all() for value in state.values()):
        raise IcrestoreError(f"{path} holds something other than finite weights: save a state_dict")
    return state


def install(net: Net, state: dict[str, Tensor], path: Path, device: torch.device) -> Net:
    """Every weight must be there and fit: a network is never left partly random."""
    wanted = {key: value.shape for key, value in net.state_dict().items()}
    found = {key: value.shape for key, value in state.items()}
    found = {key: wanted[key] for key in ADDED if key in wanted} | found
    if wrong := sorted(key for key in wanted | found if wanted.get(key) != found.get(key)):
        raise IcrestoreError(
            f"{path} does not fit the network ({len(wrong)} tensors differ, first {wrong[0]}): "
            "check that it is the right file"
        )
    net.load_state_dict(state)
    net.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    return net.eval().requires_grad_(False)
