"""Asks the assessor what a picture suffers from, and how sure it is."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from icrestore.engine.noise.correlation import NoiseCorrelation
from icrestore.engine.padding import fill
from icrestore.estimate.assessor_net import BLUR_KINDS, CELL, NOISE_KINDS, AssessorNet

SMALLEST = 3 * CELL  # pixels a side; the network has too little to go on in less
BATCH = 4  # crops: enough to keep two threads busy, and few enough for the cache
MOST_MISSING = 0.35  # of a cell's neighbourhood; the filled-in rest would look free of noise


@dataclasses.dataclass(frozen=True)
class Readings:
    """The noise in each cell, in the units of the crops. Each array has a row for each cell."""

    mean: np.ndarray  # the brightness of each channel
    sigma: np.ndarray  # the noise's standard deviation, over all channels
    weight: np.ndarray  # the inverse square of the relative error that the network expects
    clipped: np.ndarray  # the share of its values at a limit


@dataclasses.dataclass(frozen=True)
class Verdict:
    """Probabilities, and what the noise is like if there is any."""

    noise: dict[str, float]  # by NOISE_KINDS
    blur: dict[str, float]  # by BLUR_KINDS
    compressed: float
    enlarged: float
    correlation: NoiseCorrelation
    readings: Readings

    @property
    def noisy(self) -> float:
        return 1 - self.noise["none"]

    @property
    def blurred(self) -> float:
        return 1 - self.blur["none"]


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def _by_cell(x: Tensor) -> Tensor:
    return x.movedim(1, -1).flatten(0, 2)


def _around(x: Tensor) -> Tensor:
    """The mean over the 16x16 pixels that each cell's reading is for."""
    return F.avg_pool2d(F.pad(x.float(), (CELL // 2,) * 4, "reflect"), 2 * CELL, CELL)


def _batches(crops: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    for _, group in itertools.groupby(crops, np.shape):
        alike = list(group)
        yield from (np.stack(alike[i : i + BATCH]) for i in range(0, len(alike), BATCH))


def _cells(net: AssessorNet, crops: np.ndarray, limits: Sequence[float]) -> list[Tensor]:
    h, w = (n - n % CELL for n in crops.shape[2:])
    device = next(net.parameters()).device
    x = torch.from_numpy(np.ascontiguousarray(crops[..., :h, :w], np.float32)).to(device)
    known = x.isfinite()
    x = x if (is_whole := bool(known.all())) else fill(x, known)
    cells, clipped = net(x), _around((x <= limits[0]) | (x >= limits[1])).mean(1, keepdim=True)
    columns = cells.features, _around(x), cells.log_sigma.exp(), (-2 * cells.log_error).exp()
    varied = (_around(x.diff(dim=3, prepend=x[..., :1]) != 0) > 0).any(1, keepdim=True)
    usable = slice(None) if is_whole else _by_cell(_around(~known)).mean(1) <= MOST_MISSING
    return [_by_cell(column)[usable] for column in (*columns, clipped, varied)]


def assess(
    net: AssessorNet, crops: Sequence[np.ndarray], limits: Sequence[float]
) -> Verdict | None:
    """One verdict on all these grey or RGB (channel, row, column) crops, whose values are of about
    unit size and clipped at `limits`. None if they hold too little that was measured."""
    large = (crop for crop in crops if min(crop.shape[1:]) >= SMALLEST)
    found = [_cells(net, batch, limits) for batch in _batches(large)]
    if not sum(bool(cells[-1].any()) for cells in found):
        return None
    features, *rest, varied = (torch.cat(column) for column in zip(*found, strict=True))
    noise, blur, compressed, enlarged, lags = (part[0] for part in net.answer(features[None]))
    mean, sigma, weight, clipped = (column[varied[:, 0]].cpu().double().numpy() for column in rest)
    numbers = lags[:4].clamp(-0.3, 0.92).tolist()
    colour = mean.shape[1] == 3
    chroma = (*numbers[2:], float(lags[4].exp().clamp(0.1, 2))) if colour else (*numbers[:2], 1.0)
    return Verdict(
        dict(zip(NOISE_KINDS, noise.softmax(0).tolist(), strict=True)),
        dict(zip(BLUR_KINDS, blur.softmax(0).tolist(), strict=True)),
        float(compressed.sigmoid()),
        float(enlarged.sigmoid()),
        NoiseCorrelation(*numbers[:2], *chroma),
        Readings(mean, sigma[:, 0], weight[:, 0], clipped[:, 0]),
    )
