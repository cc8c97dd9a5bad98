"""Makes test measurements: blur, downsample, add noise."""

import dataclasses
import itertools
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import torch

from icrestore.degradation import AUTO, NONE, STARS, Degradation
from icrestore.engine.operators import blur_operator, varying_operator
from icrestore.engine.operators.response import ToneCurve, Toned
from icrestore.errors import IcrestoreError, SettingError
from icrestore.io import formats
from icrestore.io.picture import Picture
from icrestore.io.record import CORRUPTED, RESTORED, Record
from icrestore.io.tasks import Task, is_result
from icrestore.layout import Layout, full_scale, quantise
from icrestore.pipeline.describe import check_channels, check_volume, from_flags, on_grid
from icrestore.pipeline.request import Request
from icrestore.psf import instrument, kernels
from icrestore.psf.remarks import Remarks

WARNING = "warning: "  # starts a doubt among the notes
kernel_files = kernels.files


def prepare(settings: dict[str, Any], seed: int) -> Request:
    if not 0 <= seed < 2**63:
        raise SettingError(f"--seed is {seed}: give a whole number, 0 or more")
    request = Request.of(settings | {"boundary": "circular"})
    if request.degradation.kernel_name in (AUTO, STARS):
        raise SettingError(
            f"--kernel {request.degradation.kernel_name}: no such file or name: give the blur to "
            f"apply, or {NONE}"
        )
    _ = from_flags(request, 1.0).noise_model
    return request


def corrupt(
    image: Any,
    *,
    noise: Any = None,
    kernel: Any = NONE,
    na: float | None = None,
    wavelength: float | Sequence[float] | None = None,
    excitation: float | Sequence[float] | None = None,
    immersion: float | str | None = None,
    sample_index: float | str | None = None,
    pinhole: float | Sequence[float] | None = None,
    depth: float | None = None,
    voxel: Sequence[float] | None = None,
    scale: int = 1,
    response: str | float | None = None,
    seed: int = 0,
    gain: float | None = None,
    read_noise: float | None = None,
    offset: float = 0.0,
    axes: str | None = None,
    dtype: npt.DTypeLike | None = None,
    **noise_parameters: float,
) -> Any:
    """Blurs a picture circularly, keeps `[::scale, ::scale]`, and adds noise, then `offset`.

    With a `response`, the picture is taken to have that tone curve, and its light is blurred.
    A 3-D kernel blurs each z-stack, also circularly. The bottom and right are first cropped to a
    multiple of `scale`. The result is an array or a tensor like `image`, of its type unless `dtype`
    says otherwise: integers are clipped and rounded, and floats are not, as in the paper.
    """
    optics = {key: value for key, value in locals().items() if key in instrument.FLAGS}
    camera = {"gain": gain, "read_noise": read_noise, "offset": offset, **noise_parameters}
    blur = {"kernel": kernel, "scale": scale, "response": response}
    request = prepare({"noise": noise, **blur, **camera, **optics}, seed)
    return _degraded(Picture(image, axes or ""), request, seed, dtype, Remarks())[0]


def _degraded(
    picture: Picture, request: Request, seed: int, dtype: npt.DTypeLike | None, remarks: Remarks
) -> tuple[Any, Degradation]:
    layout, planes = Layout.of(picture.pixels, picture.axes)
    unit, target = full_scale(planes.dtype), np.dtype(dtype or planes.dtype)
    degradation = on_grid(from_flags(request, unit), request, picture, layout, 1, remarks)
    check_volume(degradation, picture, layout)
    check_channels(degradation, layout.colours)
    model, scale, offset = degradation.noise_model, degradation.scale, degradation.offset
    h, w = (n - n % scale for n in planes.shape[2:])
    if not h * w:
        raise IcrestoreError(f"it is too small to reduce by {scale}: use a lower --scale")
    stacks = layout.z_stacks() if degradation.is_volumetric else None
    shape = (h, w) if stacks is None else (stacks.shape[1], h, w)
    blurs = [blur_operator(torch.from_numpy(own), shape, scale) for own in degradation.kernels]
    if degradation.kernel_grid is not None:
        places = [torch.linspace(0, 1, n) for n in shape]
        blurs = [varying_operator(torch.from_numpy(degradation.kernel_grid), places, scale)]
    if degradation.gamma:
        blurs = [Toned(blur, ToneCurve(degradation.gamma)) for blur in blurs]
    generator = torch.Generator().manual_seed(seed)
    result = np.empty((*planes.shape[:2], h // scale, w // scale), target)
    parts = range(len(planes)) if stacks is None else stacks  # planes, or whole z-stacks
    for part, channel in itertools.product(parts, range(planes.shape[1])):
        x = torch.from_numpy(planes[part, channel, :h, :w].astype(np.float64) / unit)
        y = x[..., ::scale, ::scale]
        if channel < layout.colours:
            known, blur = x.isfinite(), blurs[channel % len(blurs)]
            x = x if known.all() else x.where(known, x[known].mean().nan_to_num())
            z = blur.forward(x[None, None])[0, 0]
            y = (model.sample(z, generator) + offset / unit).where(y.isfinite(), torch.nan)
        result[part, channel] = quantise(y.numpy() * full_scale(target), target)
    return layout.undo(result), degradation


def corrupt_task(task: Task, request: Request, seed: int, in_batch: bool) -> list[str] | None:
    """Returns what the user should be told, or None for an earlier result, which is passed over."""
    picture = task.read()
    if task.walked and is_result(picture, (CORRUPTED, RESTORED)):
        return None
    seed += zlib.crc32(bytes(task.relative)) * in_batch  # its own noise, whatever else is there
    dtype = np.float32 if task.format(picture) in ("tiff", "npy", "fits") else None
    remarks = Remarks([*request.notes, *picture.notes], [*request.warnings, *picture.warnings])
    pixels, degradation = _degraded(picture, request, seed, dtype, remarks)
    result = dataclasses.replace(picture, pixels=pixels, zoom=1 / degradation.scale)
    remarks.warnings += formats.losses(result, task.format(picture))
    details = {"seed": seed, "source_type": picture.pixels.dtype.name}
    details |= {"optics": degradation.optics} if degradation.optics else {}
    made = Record(CORRUPTED, result.size, degradation, details)
    encoded = made.encode(full_scale(picture.pixels.dtype))
    remarks.notes += task.write(dataclasses.replace(result, record=encoded))
    return [*remarks.notes, *(WARNING + doubt for doubt in remarks.warnings)]
