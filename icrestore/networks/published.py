"""The published denoisers, built from deepinv's classes, which are imported only on use."""

import dataclasses
import functools
import re
from collections.abc import Callable
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from icrestore.errors import IcrestoreError
from icrestore.io import store
from icrestore.networks import checkpoints

_HUB = "https://huggingface.co/deepinv/{}/resolve/main/{}?download=true"


@dataclasses.dataclass(frozen=True)
class Network:
    activation: str  # as deepinv names it
    gradient_step: bool
    files: dict[int, tuple[str, str]]  # by channels: a file's name and its address


def _on_hub(model: str, colour: str, grey: str) -> dict[int, tuple[str, str]]:
    return {3: (colour, _HUB.format(model, colour)), 1: (grey, _HUB.format(model, grey))}


NETWORKS = {
    "drunet": Network(
        "R",
        False,
        _on_hub(
            "drunet",
            "drunet_deepinv_color_finetune_22k.pth",
            "drunet_deepinv_gray_finetune_26k.pth",
        ),
    ),
    "gs-drunet": Network(
        "E", True, _on_hub("gradientstep", "GSDRUNet_torch.ckpt", "GSDRUNet_grayscale_torch.ckpt")
    ),
    "prox-drunet": Network(
        "s",
        True,
        {3: ("Prox_DRUNet.ckpt", "https://plmbox.math.cnrs.fr/f/faf7d62213e449fa9c8a/?dl=1")},
    ),
}


class Published:
    """Runs a network on any size and number of channels, whatever it was trained for."""

    def __init__(self, load: Callable[[int], nn.Module], channels: set[int], smooth: bool) -> None:
        self._load, self._channels = functools.cache(load), channels
        self.potential = self._potential if smooth else None

    def _planes(self, x: Tensor, sigma: float) -> tuple[nn.Module, Tensor, float]:
        """A colour network takes a grey plane three times over, which triples the noise's power."""
        planes = x if x.shape[1] in self._channels else x.flatten(0, 1)[:, None]
        if planes.shape[1] not in self._channels:
            planes, sigma = planes.expand(-1, 3, -1, -1), sigma * 3**0.5
        h, w = x.shape[-2:]
        padded = F.pad(planes, (0, max(-w % 8, 32 - w), 0, max(-h % 8, 32 - h)), "replicate")
        return self._load(planes.shape[1]), padded, sigma

    def _potential(self, x: Tensor, sigma: float) -> Tensor:
        net, planes, sigma = self._planes(x, sigma)
        copies = planes.shape[:2].numel() // x.shape[:2].numel()
        return net.potential(planes, sigma).view(len(x), -1).sum(1) / copies  # type: ignore[operator]

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        net, planes, sigma = self._planes(x, sigma)
        clean = net(planes.detach(), sigma)[..., : x.shape[2], : x.shape[3]]
        return clean if clean.shape == x.shape else clean.mean(1).view(x.shape)


def _build(network: Network, channels: int, **layout: object) -> nn.Module:
    from deepinv.models import DRUNet, GSDRUNet  # noqa: PLC0415

    kind = GSDRUNet if network.gradient_step else DRUNet
    sizes = {"in_channels": channels, "out_channels": channels}
    with torch.random.fork_rng([]):
        return kind(act_mode=network.activation, pretrained=None, **sizes, **layout)


@functools.cache
def named(name: str, device: torch.device) -> Published:
    network = NETWORKS[name]

    def load(channels: int) -> nn.Module:
        file, url = network.files[channels]
        path = store.fetch(f"weights/{file}", url)
        return checkpoints.install(_build(network, channels), checkpoints.read(path), path, device)

    return Published(load, set(network.files), network.gradient_step)


def _error(denoiser: Published, device: torch.device) -> float:
    """How badly it denoises a simple scene."""
    x = F.pad(torch.full((1, 3, 16, 16), 0.7), (8,) * 4, value=0.3)
    noisy = x + 0.05 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
    with torch.no_grad():
        return float((denoiser(noisy.to(device), 0.05).cpu() - x).square().mean().nan_to_num(1e30))


def from_state(
    state: dict[str, Tensor], path: Path, name: str | None, device: torch.device
) -> Published:
    """A user's DRUNet of any width and depth.

    The two gradient-step networks differ only in an activation that their files do not record. If
    `name` does not say which, the one that denoises better is taken.
    """
    prefix = checkpoints.GRADIENT_STEP_PREFIX
    smooth = any(key.startswith(prefix) for key in state)
    shapes = {key.removeprefix(prefix): value.shape for key, value in state.items()}
    try:
        depth = len({m[1] for key in shapes if (m := re.match(r"m_body\.(\d+)\.", key))}) or 1
        widths = [shapes[f"m_down{level}.{depth}.weight"][0] for level in (1, 2, 3)]
        channels, first = shapes["m_tail.weight"][:2]
    except (KeyError, ValueError) as error:
        raise IcrestoreError(
            f"{path} is not a known network: give a DRUNet, a GS-DRUNet or `make train`'s"
        ) from error

    def load(network: Network) -> Published:
        net = _build(network, channels, nb=depth, nc=(first, *widths))
        net = checkpoints.install(net, state, path, device)
        return Published(lambda _: net, {channels}, network.gradient_step)

    fitting = [network for network in NETWORKS.values() if network.gradient_step == smooth]
    kinds = [NETWORKS[name]] if name else fitting
    return min(map(load, kinds), key=lambda denoiser: _error(denoiser, device))
