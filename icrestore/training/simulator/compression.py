"""JPEG, computed on the device, and WebP, by Pillow."""

import functools
import io
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from icrestore.fast.hints import FACTS, table_summary
from icrestore.training.simulator.draws import (
    chance,
    either,
    log_normal,
    log_uniform,
    mixed,
    rolled,
    uniform,
)
from icrestore.training.simulator.shots import Shots

SUBSAMPLINGS = (*[(2, 2)] * 6, (1, 2), (2, 1))  # cameras often halve one axis alone
_TO_YCC = torch.tensor(
    [[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]]
)
_COSINES = (math.pi / 8 * torch.arange(8.0)[:, None] * (torch.arange(8) + 0.5)).cos() / 2
_COSINES[0] /= 2**0.5


@functools.cache
def _constants(device: torch.device) -> list[Tensor]:
    """The standard's example tables, the colour matrix and its inverse, and the 8x8 transform."""
    Image.new("RGB", (8, 8)).save(stream := io.BytesIO(), "jpeg", quality=50)
    listed = Image.open(stream).quantization  # type: ignore[attr-defined]
    tables = torch.tensor([listed[0], listed[1]]).view(1, 2, 8, 8).float()
    parts = tables, _TO_YCC[None], _TO_YCC.inverse()[None], torch.kron(_COSINES, _COSINES)
    return [part.to(device) for part in parts]


def standard_tables(quality: Tensor) -> Tensor:
    """libjpeg's, as (batch, 2, 8, 8)."""
    percent = torch.where(quality < 50, (5000 / quality).floor(), 200 - 2 * quality)
    return ((_constants(quality.device)[0] * percent + 50) / 100).floor().clamp(1, 255)


def _quantised(planes: Tensor, table: Tensor) -> Tensor:
    """Planes of -128 to 127, after the rounding of their blocks' cosine transforms."""
    transform, steps = _constants(planes.device)[3], table.reshape(-1, 1, 1, 1, 64)
    blocks = planes.unflatten(3, (-1, 8)).unflatten(2, (-1, 8)).transpose(3, 4).flatten(4)
    blocks = ((blocks @ transform.T / steps).round() * steps) @ transform
    planes = blocks.unflatten(4, (8, 8)).transpose(3, 4).reshape(planes.shape)
    return planes.round().clamp(-128, 127)


def jpeg(y: Tensor, tables: Tensor, subsampled: Tensor, by: tuple[int, int] = (2, 2)) -> Tensor:
    """Where it is `subsampled`, the chroma is reduced `by` those factors down and across."""
    _, forward, inverse, _ = _constants(y.device)
    ycc = mixed((255 * y.clamp(0, 1)).round() - 128, forward).round()
    halved = _quantised(F.avg_pool2d(ycc[:, 1:], by).round(), tables[:, 1])
    halved = F.interpolate(halved, scale_factor=by, mode="bilinear")
    chroma = torch.where(subsampled, halved, _quantised(ycc[:, 1:], tables[:, 1]))
    ycc = torch.cat([_quantised(ycc[:, :1], tables[:, 0]), chroma], 1)
    return (mixed(ycc, inverse) + 128).round().clamp(0, 255) / 255


def _encoder(y: Tensor, worst: float) -> tuple[Tensor, Tensor]:
    """Tables of any quality from `worst` up, some of them a maker's own; and the subsampling."""
    quality = either(
        y, 0.35, log_uniform(y, worst, max(worst, 50)), 101 - log_uniform(y, 3, 101 - worst)
    )
    tables = standard_tables(quality.round())
    mean = tables.log().mean((2, 3), keepdim=True).exp()
    own = mean * (tables / mean) ** uniform(y, 0.2, 1.2) * log_normal(y, 0.2, 2)
    return either(y, 0.2, own.round().clamp(1, 255), tables), chance(y, 0.7)


def as_jpeg(shots: Shots, worst: float) -> Shots:
    """As a JPEG file is read: its tables and its grid are known."""
    tables, subsampled = _encoder(shots.y, worst)
    in_colour = ~shots.fact("grey")
    by = SUBSAMPLINGS[int(torch.randint(len(SUBSAMPLINGS), ()))]
    y = jpeg(shots.y, tables, subsampled, by)
    shots = shots.telling(jpeg=True, subsampled=(subsampled & in_colour) * by.count(2) / 2)
    tables = torch.where(in_colour, tables, tables[:, :1])
    shots.facts[:, len(FACTS) :] = table_summary(tables)
    return shots._replace(y=y, damaged=torch.ones_like(shots.damaged))


def once_a_jpeg(shots: Shots, worst: float) -> Shots:
    """Saved again since, and perhaps cropped, so that nothing is known of it."""
    y = shots.y
    shifts = either(y, 0.5, 0.0, uniform(y, 0, 16, 2)).long()
    y = rolled(jpeg(rolled(y, shifts), *_encoder(y, worst)), -shifts)
    return shots._replace(y=y, damaged=torch.ones_like(shots.damaged))


def _through_webp(pixels: np.ndarray, quality: float) -> np.ndarray:
    Image.fromarray(pixels).save(stream := io.BytesIO(), "webp", quality=quality, method=2)
    return np.asarray(Image.open(stream))


def as_webp(shots: Shots) -> Shots:
    pictures = (255 * shots.y.clamp(0, 1)).round().byte().permute(0, 2, 3, 1).contiguous()
    qualities = (5 + 87 * torch.rand(len(pictures))).tolist()
    with ThreadPoolExecutor() as pool:
        decoded = np.stack([*pool.map(_through_webp, pictures.cpu().numpy(), qualities)])
    y = torch.from_numpy(decoded).to(shots.y.device).permute(0, 3, 1, 2) / 255
    y = torch.where(shots.fact("grey"), y[:, 1:2], y)
    return shots._replace(y=y, damaged=torch.ones_like(shots.damaged))
