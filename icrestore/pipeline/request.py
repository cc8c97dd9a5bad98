"""What the user asked for, checked once and the same for every picture."""

import dataclasses
import hashlib
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from icrestore.degradation import AUTO, FLAG, LINEAR, STARS, Degradation, checked_response
from icrestore.engine.noise import NOISES, Noise, parameters_of
from icrestore.engine.solvers.methods import METHODS
from icrestore.errors import SettingError
from icrestore.io.picture import Picture
from icrestore.io.pixel_size import PixelSize, voxel_size
from icrestore.networks import registry
from icrestore.options import OWN_METHODS, SCALES, Options, choose, flag, positive
from icrestore.psf import instrument, kernels, varying
from icrestore.psf.measured import Psf

DEGRADATION = ("kernel", "scale", "boundary", "offset", "channel_noise", "correlation", "response")
_OTHERS = (
    "noise",
    "gain",
    "read_noise",
    "denoiser",
    "device",
    "keep_spots",
    "axes",
    *instrument.FLAGS,
)


def _number(value: Any) -> Any:
    """A NumPy scalar as Python's. It would make float64 tensors, which MPS lacks."""
    is_scalar = isinstance(value, np.generic | np.ndarray | torch.Tensor) and value.ndim == 0
    return value.item() if is_scalar else value


def _plain(key: str, value: Any) -> Any:
    """Numbers as the command line gives them, so that --resume knows a run made from Python."""
    if key in ("channel_noise", "correlation"):
        return [float(number) for number in value]
    value = _number(value)
    return float(value) if type(value) is int and key not in ("scale", "iterations") else value


def _noise(settings: dict[str, Any]) -> dict[str, Any]:
    """Takes the noise out of the settings, as `name` and parameters, however it was given."""
    noise = settings.pop("noise", {})
    if isinstance(noise, Noise):
        noise = {"name": noise.name, **vars(noise)}
    given = dict({"name": noise} if isinstance(noise, str) else noise)
    given |= {k: settings.pop(k) for n in NOISES for k in parameters_of(n) if k in settings}
    given = {key: _number(value) for key, value in given.items() if value is not None}
    return dict.fromkeys(("name", "sigma_g", "sigma_l", "sigma_p")) | given


def _family(noise: dict[str, Any], gain: float | None, read_noise: float | None) -> str | None:
    """The only family that has these parameters, or None if several do."""
    given = {key: value for key, value in noise.items() if value is not None}
    name = given.pop("name", None)
    choose("noise", name, (None, *NOISES))
    positive("gain", gain, 1e30)
    if read_noise is not None and gain is None:
        raise SettingError("--read-noise is in electrons, so it needs --gain as well")
    positive("read_noise", read_noise or None)
    camera = {key: 1.0 for key, v in (("sigma_p", gain), ("sigma_g", read_noise)) if v is not None}
    if camera and (camera.keys() & given.keys() or name not in (None, "pg")):
        raise SettingError("give the noise either as --gain and --read-noise or as sigmas")
    given |= camera
    fitting = [n for n in NOISES if name in (None, n) and given.keys() <= {*parameters_of(n)}]
    if not fitting:
        flags = " and ".join(flag(key) for key in given)
        wanted = ", ".join(f"{n} takes {' '.join(map(flag, parameters_of(n)))}" for n in NOISES)
        raise SettingError(f"{flags} cannot describe {name or 'one kind of'} noise: {wanted}")
    NOISES[fitting[0]](**(dict.fromkeys(parameters_of(fitting[0]), 0.5) | given))  # validates
    return fitting[0] if len(fitting) == 1 else None


def _degradation(settings: dict[str, Any]) -> tuple[Degradation, Psf | None]:
    family = _family(settings["noise"], settings.get("gain"), settings.get("read_noise"))
    given = {key: settings[key] for key in DEGRADATION if key in settings}
    choose("scale", given.get("scale", 1), SCALES)
    choose("boundary", given.get("boundary", "auto"), ("auto", "circular", "open"))
    if not math.isfinite(given.get("offset", 0)):
        raise SettingError(f"--offset is {given['offset']}: give a number of counts")
    given["channel_noise"] = tuple(given.get("channel_noise", ())) or None
    for value in given["channel_noise"] or ():
        positive("channel_noise", value, 1e4)
    if (lags := given.get("correlation")) is not None:
        if len(lags) not in (2, 5) or not all(abs(r) < 1 for r in lags[:4]):
            raise SettingError(
                "--correlation takes two numbers between -1 and 1, or five: see --help"
            )
        given["correlation"] = (*lags, *lags, 1.0)[:5]
        positive("correlation", given["correlation"][4], 100)
    if "response" in given:
        given["response"] = settings["response"] = checked_response(given["response"])
    psf = None
    if isinstance(kernel := given.get("kernel"), str) and kernel.lower() in (AUTO, STARS):
        given |= {"kernel": Degradation().kernel, "kernel_name": kernel.lower()}
    elif kind := kernels.modality(kernel):  # `describe` works it out, for each picture
        given |= {"kernel": Degradation().kernel, "kernel_name": kind}
        settings["kernel"] = kind
    elif kind := varying.kind(kernel):
        name = settings["kernel"] = kernel if isinstance(kernel, str) else given["kernel"][0]
        given |= {"kernel": Degradation().kernel, "kernel_name": name}
        if kind == varying.GRID:
            grid = settings["kernel"] = varying.load(name)
            given |= {"kernel": grid.mean((0, 1)), "kernel_grid": grid}
        else:  # `describe` draws it, for each picture's size
            varying.roll_of(name)
    elif kernel is not None:
        psf = kernels.read(kernel, given.get("scale", 1))
        each = psf.channel_kernels
        given |= {"kernel": psf.kernel, "kernel_name": psf.name, "channel_kernels": each}
        settings["kernel"] = given["kernel"] if each is None else each
    if given.get("kernel_name") == STARS and given.get("response", LINEAR) != LINEAR:
        raise SettingError("--kernel stars measures linear light: leave out --response")
    parameters = {key: value for key, value in settings["noise"].items() if key != "name"}
    return Degradation().updated(FLAG, noise=family, **parameters, **given), psf


def _kernel_bytes(kernel: np.ndarray) -> bytes:
    """A row and a column of the same values differ only in their shape."""
    is_square = kernel.shape[-2] == kernel.shape[-1]
    return kernel.tobytes() + (b"" if is_square else repr(kernel.shape).encode())


@dataclasses.dataclass(frozen=True)
class Request:
    settings: dict[str, Any]  # those that were given, each in one form
    degradation: Degradation  # but for --gain and --read-noise, which depend on the picture's type
    options: Options
    no_record: bool = False
    resume: bool = False
    plot: Path | None = None
    save_kernel: Path | None = None
    residual: Path | bool | None = None  # a file for it, or True for `Result.residual` alone
    notes: tuple[str, ...] = ()  # what was corrected in a given kernel
    warnings: tuple[str, ...] = ()  # and what is doubtful about it
    psf: Psf | None = None  # that kernel with its pixel size, to be fitted to each picture's

    @classmethod
    def of(cls, arguments: dict[str, Any], **for_files: Any) -> "Request":
        """`arguments` are those of `icrestore.restore`. None stands for one that was not given."""
        settings = {k: _plain(k, v) for k, v in arguments.items() if v is not None}
        settings["noise"] = _noise(settings)
        if settings.get("boundary") == "auto":
            del settings["boundary"]
        settings |= instrument.checked(settings)
        if "denoiser" in settings:
            settings["denoiser"] = [
                os.path.abspath(part) if isinstance(part, str) and os.path.isfile(part) else part
                for part in registry.split(settings["denoiser"])
            ]
        options = Options.of({k: v for k, v in settings.items() if k not in DEGRADATION + _OTHERS})
        choose("method", options.method, (*OWN_METHODS, *METHODS))
        settings |= {k: v for k, v in vars(options).items() if k != "weights" and v is not None}
        for later in ("keep_spots", "cold_start"):  # so that --resume knows runs from before them
            if not settings.get(later):
                settings.pop(later, None)
        degradation, psf = _degradation(settings)
        request = cls(settings, degradation, options, psf=psf, **for_files)
        unused = [flag(key) for key in request.optics if key != "voxel" and not request.modality]
        if psf is None:
            if unused:
                kinds = "widefield, confocal or two-photon"
                raise SettingError(
                    f"{unused[0]} is for a PSF from the optics: add --kernel {kinds}"
                )
            return request
        notes, warnings = tuple(psf.remarks.notes), tuple(psf.remarks.warnings)
        if unused:
            warnings += (f"--kernel {psf.name} takes no optics: leave out {' '.join(unused)}",)
        return dataclasses.replace(request, notes=notes, warnings=warnings)

    @property
    def modality(self) -> str | None:
        """The kind of microscope, if the kernel is to be worked out from its optics."""
        kernel = self.settings.get("kernel")
        return kernel if isinstance(kernel, str) and kernel in instrument.KINDS else None

    @property
    def optics(self) -> dict[str, Any]:
        return {key: self.settings[key] for key in instrument.FLAGS if key in self.settings}

    def voxel_size(self, picture: Picture) -> PixelSize | None:
        return voxel_size(picture, self.settings.get("voxel", ()))

    def priors(self, device: str | None = None) -> registry.Priors:
        device = device or self.settings.get("device", "auto")
        return registry.Priors.of(self.options, self.settings.get("denoiser"), device)

    def fingerprint(self, picture: Picture) -> str:
        """Changes with the input or with any setting that changes the result."""
        digest = hashlib.sha256(np.ascontiguousarray(picture.pixels).data)
        for array in (picture.variance, picture.bad):
            digest.update(b"" if array is None else array.tobytes())
        for key, value in sorted(self.settings.items()):
            if key != "device":
                is_array = isinstance(value, np.ndarray)
                digest.update(_kernel_bytes(value) if is_array else repr((key, value)).encode())
        for denoiser in self.settings.get("denoiser", ()):
            digest.update(registry.weights_digest(denoiser))
        if self.modality:
            digest.update(repr((picture.axes, picture.optics, self.voxel_size(picture))).encode())
        elif self.psf and (
            self.degradation.is_volumetric or self.psf.name.startswith(kernels.BEADS)
        ):
            grids = (self.degradation.kernel.shape, self.psf.pixel_sizes, self.voxel_size(picture))
            digest.update(repr((picture.axes, grids)).encode())
        digest.update(b"" if self.no_record else picture.record or b"")
        return digest.hexdigest()[:32]
