"""Makes test measurements: blur, downsample, add noise."""

from typing import Any

import numpy as np
import numpy.typing as npt
import torch

from icrestore.engine.operators import Blur
from icrestore.errors import IcrestoreError, SettingError
from icrestore.files import kernels
from icrestore.layout import Layout, full_scale, quantise
from icrestore.library.known_noise import KnownNoise, NoiseLike
from icrestore.options import SCALES, choose


def corrupt(
    image: Any,
    *,
    noise: NoiseLike = None,
    kernel: Any = kernels.NONE,
    scale: int = 1,
    seed: int = 0,
    gain: float | None = None,
    read_noise: float | None = None,
    offset: float = 0.0,
    axes: str | None = None,
    dtype: npt.DTypeLike | None = None,
) -> Any:
    """Blurs a picture circularly, keeps `[::scale, ::scale]`, and adds noise, then `offset`.

    The bottom and right are first cropped to a multiple of `scale`. The result is an array or a
    tensor like `image`, of its type unless `dtype` says otherwise: integers are clipped and
    rounded, and floats are not, which is the paper's protocol.
    """
    choose("scale", scale, SCALES)
    if not 0 <= seed < 2**63:
        raise SettingError(f"--seed is {seed}: give a whole number, 0 or more")
    layout, planes = Layout.of(image, axes)
    unit, target = full_scale(planes.dtype), np.dtype(dtype or planes.dtype)
    model = KnownNoise.of(noise, gain, read_noise, unit).require()
    h, w = (n - n % scale for n in planes.shape[2:])
    if not h * w:
        raise IcrestoreError(f"it is too small to reduce by {scale}: use a lower --scale")
    blur = Blur(torch.from_numpy(kernels.load(kernel)[0]), (h, w), scale)
    generator = torch.Generator().manual_seed(seed)
    result = np.empty((*planes.shape[:2], h // scale, w // scale), target)
    for plane, channel in np.ndindex(planes.shape[:2]):
        x = torch.from_numpy(planes[plane, channel, :h, :w].astype(np.float64) / unit)
        y = x[::scale, ::scale]
        if channel < layout.colours:
            known = x.isfinite()
            z = blur.forward(x if known.all() else x.where(known, x[known].mean().nan_to_num()))
            y = (model.sample(z, generator) + offset / unit).where(y.isfinite(), torch.nan)
        result[plane, channel] = quantise(y.numpy() * full_scale(target), target)
    return layout.undo(result)
