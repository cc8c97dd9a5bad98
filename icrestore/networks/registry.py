"""The denoiser registry: names, files and callables become denoisers. Each loads once a process."""

import dataclasses
import functools
import hashlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from icrestore.engine.priors.base import Denoiser
from icrestore.engine.priors.gradient_step import GradientStepNet
from icrestore.engine.priors.tv import TotalVariation
from icrestore.engine.solvers.methods import METHODS
from icrestore.engine.solvers.unrolled import UnrolledNet
from icrestore.engine.solvers.volume import VolumeNet
from icrestore.errors import SettingError
from icrestore.estimate.assessor_net import AssessorNet
from icrestore.estimate.impulses import ImpulseNet
from icrestore.fast.denoiser import DenoiserNet
from icrestore.io import provenance
from icrestore.networks import checkpoints, devices, fused, published
from icrestore.networks.checkpoints import bundled_path
from icrestore.options import FAST, Options

Net = TypeVar("Net", bound=nn.Module)
Maker = Callable[[], Denoiser]  # a denoiser may keep state, so each run makes its own
# The networks of `fast`, each by a tensor that marks its weights.
MARKS: dict[str, type[nn.Module]] = {
    "knobs.weight": UnrolledNet,
    "splitting.weight": VolumeNet,
    "encoder.0.0.first.weight": DenoiserNet,
}


@functools.lru_cache(16)
def _own(kind: type[Net], path: Path, _changed: int, device: torch.device) -> Net:
    # It must not disturb the caller's seed, nor keep the caller's mode for every later call.
    with torch.random.fork_rng([]), torch.inference_mode(False):
        net = checkpoints.install(kind(), checkpoints.read(path), path, device)
    if isinstance(net, UnrolledNet | GradientStepNet | DenoiserNet) and device.type == "cpu":
        fused.fuse(net)
    elif isinstance(net, VolumeNet) and device.type == "cpu":
        fused.fuse(net.prior)
    return net


def own(kind: type[Net], path: Path, device: torch.device) -> Net:
    """A network of one of icrestore's own designs."""
    return _own(kind, path, path.stat().st_mtime_ns, device)  # type: ignore[arg-type]


@functools.lru_cache(8)
def _from_file(path: Path, _changed: int, kind: str | None, device: torch.device) -> Denoiser:
    state = checkpoints.read(path)
    if state.keys() & MARKS:
        raise SettingError(f"--denoiser {path} holds weights for --method fast: use that method")
    if "unet.head.weight" in state:
        return own(GradientStepNet, path, device)
    return published.from_state(state, path, kind, device)


DENOISERS: dict[str, Callable[[torch.device], Denoiser]] = {
    "gs": lambda device: own(GradientStepNet, bundled_path("gs"), device),
    "gs-v1": lambda device: own(GradientStepNet, bundled_path("gs-v1"), device),
    "tv": lambda device: TotalVariation(),
    **{name: functools.partial(published.named, name) for name in published.NETWORKS},
}


class _Foreign:
    """Someone else's denoiser, which may mark its input for gradients or expose a potential."""

    def __init__(self, denoiser: Denoiser) -> None:
        self.denoiser, self.potential = denoiser, getattr(denoiser, "potential", None)
        layers = denoiser.modules() if isinstance(denoiser, nn.Module) else ()
        is_3d = any(isinstance(layer, nn.Conv3d) for layer in layers)
        self.takes_volumes = getattr(denoiser, "takes_volumes", is_3d)

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        return self.denoiser(x.detach(), sigma).detach()


def kind_and_file(name: str) -> tuple[str | None, Path]:
    prefix, _, rest = name.partition(":")
    return (prefix, Path(rest)) if prefix in published.NETWORKS else (None, Path(name))


def weights_digest(spec: Any) -> bytes:
    """Changes with the weights in a user's file or Module, and is empty for any other denoiser."""
    if isinstance(spec, nn.Module):
        tensors = [value for value in spec.state_dict().values() if torch.is_tensor(value)]
        flat = (value.detach().cpu().contiguous().flatten() for value in tensors)
        return hashlib.sha256(
            b"".join(v.view(torch.uint8).numpy().tobytes() for v in flat)
        ).digest()
    if callable(spec) or (name := os.fspath(spec)) in DENOISERS:
        return b""
    path = kind_and_file(name)[1]
    return provenance.shared_checksum(path).encode() if os.path.isfile(path) else b""


def _maker(spec: Any, device: torch.device) -> Maker:
    if callable(spec):
        here = devices.placed(spec, device)
        return lambda: _Foreign(here)
    name = os.fspath(spec)
    if name in DENOISERS:
        return lambda: DENOISERS[name](device)
    kind, path = kind_and_file(name)
    if not os.path.isfile(path):
        raise SettingError(
            f"--denoiser {name}: give a checkpoint file, or one of {', '.join(DENOISERS)}"
        )
    return lambda: _from_file(path, path.stat().st_mtime_ns, kind, device)


def split(denoiser: Any) -> list[Any]:
    if isinstance(denoiser, str) and not os.path.isfile(denoiser):
        return [part.strip() for part in denoiser.split(",")]
    several = isinstance(denoiser, Sequence) and not isinstance(denoiser, str)
    return list(denoiser) if several else [denoiser]


@dataclasses.dataclass(frozen=True)
class Priors:
    """What one method needs. `fast` also gives the other methods their warm start."""

    device: torch.device
    makers: list[Maker]
    warnings: Sequence[str] = ()  # about the device
    given: Path | None = None  # the user's weights for one of the networks of `fast`
    given_kind: type[nn.Module] | None = None

    @classmethod
    def of(cls, options: Options, denoiser: Any, device_name: str) -> "Priors":
        """One given denoiser takes the place of each `gs` in the method; two take both places."""
        device, warnings = devices.pick(device_name)
        given = [] if denoiser is None else split(denoiser)
        if options.method not in METHODS:
            named = len(given) == 1 and not callable(given[0]) and os.path.isfile(given[0])
            marks = checkpoints.read(Path(given[0])).keys() & MARKS if named else set()
            if given and not (marks and options.method == FAST):
                has = "its own" if options.method == FAST else "no"
                raise SettingError(
                    f"{options.method} has {has} prior: for --denoiser, add --method dys-gs-tv"
                )
            if not given:
                return cls(device, [], warnings)
            own(kind := MARKS[marks.pop()], Path(given[0]), device)  # so that a bad file fails now
            return cls(device, [], warnings, Path(given[0]), kind)
        places: list[Any] = list(METHODS[options.method].denoisers)
        if len(given) > len(places):
            raise SettingError(
                f"{options.method} takes {len(places)} denoiser(s), not {len(given)}"
            )
        if given:
            places = given if len(given) > 1 else [given[0] if p == "gs" else p for p in places]
        makers = [_maker(place, device) for place in places]
        return cls(device, makers, warnings)

    def is_given(self, net: nn.Module) -> bool:
        """Whether that one of these networks has the user's weights."""
        return type(net) is self.given_kind

    def _of_fast(self, kind: type[Net], name: str) -> Net:
        given = self.given if kind is self.given_kind else None
        return own(kind, given or bundled_path(name), self.device)

    @property
    def fast(self) -> UnrolledNet:
        return self._of_fast(UnrolledNet, FAST)

    @property
    def volume(self) -> VolumeNet:
        return self._of_fast(VolumeNet, "volume")

    @property
    def sky(self) -> VolumeNet:
        return self._of_fast(VolumeNet, "sky")

    @property
    def grey(self) -> UnrolledNet:
        return own(UnrolledNet, bundled_path("grey"), self.device)

    @property
    def denoiser(self) -> DenoiserNet:
        return self._of_fast(DenoiserNet, "denoiser")

    @property
    def assessor(self) -> AssessorNet:
        return own(AssessorNet, bundled_path("assessor"), self.device)

    @property
    def impulses(self) -> ImpulseNet:
        return own(ImpulseNet, bundled_path("impulses"), self.device)

    def denoisers(self) -> list[Denoiser]:
        return [make() for make in self.makers]
