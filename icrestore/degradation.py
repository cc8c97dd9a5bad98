"""What happened to a picture: y = noise(response(downsample(kernel * light))) + offset.

No torch.
"""

import contextlib
import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from icrestore.errors import IcrestoreError, SettingError
from icrestore.limits import check_size
from icrestore.options import flag

if TYPE_CHECKING:
    from icrestore.engine.noise import Noise

FLAG, RECORD, ESTIMATE = "flag", "record", "estimate"  # where a setting came from
AUTO, NONE = "auto", "none"  # the names of a kernel that is estimated, and of no blur
STARS = "stars"  # the name of a kernel that is measured from the picture's own stars
LINEAR, SRGB, GAMMAS = "linear", "srgb", (1, 5)  # responses: two names, and the powers' range
_OF_THE_KERNEL = ("channel_kernels", "kernel_grid")
_BESIDE_THE_LAW = ("offset", "channel_noise", "correlation")
LEAST_NET_WEIGHT = 0.2  # of a kernel's absolute sum; derivative and sharpening filters have less


@dataclasses.dataclass(frozen=True)
class Degradation:
    """A setting that `sources` does not list is unknown, and holds its default.

    Settings go by their flags' names, and that includes each parameter of the noise.
    """

    kernel: np.ndarray = dataclasses.field(default_factory=lambda: np.ones((1, 1)))
    kernel_name: str = AUTO
    scale: int = 1
    boundary: str = "open"
    response: str = LINEAR  # the tone curve after the blur: that, SRGB or a gamma such as "2.2"
    noise: str | None = None  # the family's name
    noise_parameters: dict[str, float] = dataclasses.field(default_factory=dict)
    offset: float = 0.0  # in counts
    channel_noise: tuple[float, ...] | None = None
    correlation: tuple[float, ...] | None = None
    sources: dict[str, str] = dataclasses.field(default_factory=dict)
    channel_kernels: np.ndarray | None = None  # (channel, *kernel.shape); `kernel` is their mean
    # The noise of any (plane, first channel) that was found to differ from this one's.
    parts: dict[tuple[int, int], "Degradation"] = dataclasses.field(default_factory=dict)
    optics: dict[str, Any] | None = None  # by their flags' names, if the kernel was made from them
    kernel_grid: np.ndarray | None = None  # see psf/varying.py; `kernel` is then their mean
    # Whether the denoiser reads the noise pixel by pixel, so that these settings only describe it.
    noise_is_read: bool = False

    def updated(self, source: str, **settings: Any) -> "Degradation":
        """With those of the settings that are not None, which come from `source`.

        The channels' kernels and a grid belong to `kernel`: a new one replaces or clears them.
        """
        new = {key: value for key, value in settings.items() if value is not None}
        sources = {key: old for key, old in self.sources.items() if key not in new}
        sources |= {key: source for key in new if key not in ("kernel_name", *_OF_THE_KERNEL)}
        if "kernel" in new:
            new = dict.fromkeys((*_OF_THE_KERNEL, "optics")) | new
        parameters = {key: new.pop(key) for key in list(new) if not hasattr(Degradation(), key)}
        new |= {"noise_parameters": self.noise_parameters | parameters, "sources": sources}
        return dataclasses.replace(self, **new)

    def over(self, other: "Degradation") -> "Degradation":
        """These settings, with the other's for whatever they leave unknown."""
        if self.noise not in (None, other.noise):  # another family's parameters mean nothing here
            sources = {k: v for k, v in other.sources.items() if k not in other.noise_parameters}
            other = dataclasses.replace(other, noise_parameters={}, sources=sources)
        values = vars(self) | self.noise_parameters
        for key, source in self.sources.items():
            keys = (key, "kernel_name", *_OF_THE_KERNEL) if key == "kernel" else (key,)
            other = other.updated(source, **{name: values[name] for name in keys})
        return other

    def with_noise_of(self, other: "Degradation") -> "Degradation":
        """This blur with the other's noise, the same in every part."""
        mine, theirs = (("noise", *d.noise_parameters, *_BESIDE_THE_LAW) for d in (self, other))
        sources = {key: source for key, source in self.sources.items() if key not in mine}
        sources |= {key: source for key, source in other.sources.items() if key in theirs}
        noise = {
            key: getattr(other, key) for key in ("noise", "noise_parameters", *_BESIDE_THE_LAW)
        }
        return dataclasses.replace(self, **noise, sources=sources, parts={})

    def without_blur(self) -> "Degradation":
        sharp = dataclasses.replace(self, kernel=np.ones((1, 1)), channel_kernels=None)
        return dataclasses.replace(sharp, kernel_grid=None, scale=1, boundary="open")

    def for_channels(self, channels: slice) -> "Degradation":
        """With one kernel: the channel's own, or the mean of several channels'."""
        if self.channel_kernels is None:
            return self
        kernel = self.channel_kernels[channels].mean(0)
        return dataclasses.replace(self, kernel=kernel, channel_kernels=None)

    @property
    def is_volumetric(self) -> bool:
        """Whether the kernel is (depth, row, column), and so blurs across a z-stack's planes."""
        return self.kernel.ndim == 3

    @property
    def kernels(self) -> np.ndarray:
        """(channel, *kernel.shape), with one channel if one kernel serves them all."""
        return self.kernel[None] if self.channel_kernels is None else self.channel_kernels

    @property
    def gamma(self) -> float | str | None:
        """The response for `ToneCurve`; None if it is linear, or has no blur to come after."""
        if self.response == LINEAR or self.kernel.size == 1:
            return None
        return SRGB if self.response == SRGB else float(self.response)

    @property
    def knows_response(self) -> bool:
        """A record that names none means that it is linear."""
        return "response" in self.sources or RECORD in self.sources.values()

    @property
    def is_sharp(self) -> bool:
        """Whether noise is all that there can be to remove."""
        return self.kernel.size == 1 and self.scale == 1

    @property
    def noise_settings(self) -> dict[str, Any]:
        """By their flags' names, without those at their defaults."""
        rest = {key: getattr(self, key) for key in _BESIDE_THE_LAW}
        return {"noise": self.noise} | self.noise_parameters | {k: v for k, v in rest.items() if v}

    @property
    def speaks_of_noise(self) -> bool:
        """Whether it says that there is noise, however incompletely."""
        return bool(self.noise or self.noise_parameters or self.correlation)

    @property
    def is_silent(self) -> bool:
        """Whether there is no noise at all."""
        return self.noise == "gaussian" and self.noise_parameters.get("sigma_g") == 0

    @property
    def is_harmless(self) -> bool:
        """Whether the picture is its own restoration."""
        return self.is_silent and self.is_sharp and not self.noise_is_read

    @property
    def missing_parameters(self) -> list[str]:
        from icrestore.engine.noise import parameters_of  # noqa: PLC0415

        needed = parameters_of(self.noise or "pg", required=True)
        return [key for key in needed if key not in self.noise_parameters]

    @property
    def noise_model(self) -> "Noise":
        from icrestore.engine.noise import NOISES, parameters_of  # noqa: PLC0415

        if self.noise is None or self.missing_parameters:
            name = self.noise or "pg"
            wanted = " ".join(f"{flag(key)} N" for key in parameters_of(name, required=True))
            raise SettingError(f"give the noise in full, as in --noise {name} {wanted}")
        return NOISES[self.noise](**self.noise_parameters)


def checked_response(given: object) -> str:
    """In the one form that `Degradation` holds."""
    name = str(given).strip().lower()
    if name in (LINEAR, SRGB):
        return name
    with contextlib.suppress(ValueError):
        if GAMMAS[0] <= float(name) <= GAMMAS[1]:
            return LINEAR if float(name) == 1 else f"{float(name):g}"
    raise SettingError(
        f"--response {given}: give {LINEAR}, {SRGB}, or a gamma from {GAMMAS[0]} to {GAMMAS[1]} "
        "such as 2.2 (and not its inverse)"
    )


def checked_kernel(kernel: np.ndarray) -> np.ndarray:
    """As a plane or a volume of finite floats, not all zero."""
    kernel = np.atleast_2d(kernel).astype(np.float64)
    check_size(kernel.shape, "Z" * kernel.ndim, as_kernel=True)
    if not np.isfinite(kernel).all():
        raise IcrestoreError("the kernel has NaN or infinite values: replace them with 0")
    if not kernel.any():
        raise IcrestoreError("the kernel is empty (all zero): give a bright spot on a black ground")
    return kernel


def normalise_kernel(kernel: np.ndarray) -> np.ndarray:
    """Slightly negative values, as left by subtracting a background, are kept."""
    kernel = checked_kernel(kernel)
    if np.abs(kernel).max() <= 1 and abs(kernel.sum() - 1) < 1e-12:
        return kernel
    kernel = kernel / np.abs(kernel).max()
    if kernel.sum() < LEAST_NET_WEIGHT * np.abs(kernel).sum():
        raise IcrestoreError(
            "the kernel is largely negative, so it is not a blur: check its background"
        )
    return kernel / kernel.sum()
