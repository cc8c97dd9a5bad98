"""A small network that tells impulses from the fine detail of text, drawings and stars."""

import itertools

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from icrestore.engine.padding import fill
from icrestore.estimate.assessor_net import companded

WIDTH, DILATIONS = 32, (1, 2, 1, 3)
TILE, MARGIN = 192, 12  # pixels; the margin covers what the convolutions reach
DOUBT, STEEPNESS = 0.18, 1.8  # chosen on training photographs, as the bar in `graded` was
# Within REACH of a struck pixel: a chance at one lag, and a multiple of the rate over all of them.
# With FEWEST or more, impulses on photographs stay far under both.
REACH, LATTICE, CLUSTER, FEWEST = 16, 0.4, 2.0, 60
PILE = 0.08  # of a picture's outliers: far more than any one of 256 random values would have


def _middle(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return a.minimum(b).maximum(a.maximum(b).minimum(c))


def _median(y: Tensor) -> Tensor:
    """Of each 3x3 neighbourhood, by sorting its columns."""
    padded = F.pad(y, (1,) * 4, "reflect")
    a, b, c = padded[..., :-2, :], padded[..., 1:-1, :], padded[..., 2:, :]
    ranks = a.minimum(b).minimum(c), _middle(a, b, c), a.maximum(b).maximum(c)
    low, mid, high = ((r[..., :-2], r[..., 1:-1], r[..., 2:]) for r in ranks)
    return _middle(torch.stack(low).amax(0), _middle(*mid), torch.stack(high).amin(0))


def _piled(y: Tensor, outliers: Tensor) -> Tensor:
    """Where one picture has either of the two values that its outliers favour, if they do."""
    values, counts = y[outliers].unique(return_counts=True)
    counts, order = counts.topk(min(2, len(counts)))
    return torch.isin(y, values[order][counts > max(PILE * int(outliers.sum()), 2)])


def planes_of(y: Tensor) -> tuple[Tensor, Tensor]:
    """The network's 13 planes for grey or RGB pictures in any units, and how far each value lies
    from its median, as a share of the picture's range."""
    median = _median(y)
    ends, usual = (t[..., ::2, ::2].flatten(1) for t in (y, median))
    low, high = usual.quantile(y.new_tensor([0.01, 0.99]), 1).view(2, -1, 1, 1, 1)
    widest = ends.quantile(y.new_tensor([0.002, 0.998]), 1).diff(dim=0).view(-1, 1, 1, 1)
    span = (high - low).maximum(0.1 * widest) + 1e-6 * high.abs() + 1e-20
    miss = (y - median) / span
    local = F.avg_pool2d(F.pad((miss.abs() + 2e-3).log(), (3,) * 4, "replicate"), (7, 1), 1)
    local = F.avg_pool2d(local, (1, 7), 1).exp()
    piled = torch.stack([_piled(*pair) for pair in zip(y, miss.abs() > 0.25, strict=True)])
    planes = [
        2 * companded(2 * (y - low) / span - 1),
        companded(8 * miss),
        companded(miss / local) / 2,
        piled.to(y.dtype),
    ]
    grey = torch.full_like(y[:, :1], y.shape[1] == 1)
    return torch.cat([*(plane.expand(-1, 3, -1, -1) for plane in planes), grey], 1), miss


class ImpulseNet(nn.Module):
    """Gives the log odds that each value is an impulse. Every layer also sees the picture's mean
    features, which tell it how frequent the impulses are, and of what kind."""

    def __init__(self) -> None:
        super().__init__()
        self.head, self.tail = nn.Conv2d(13, WIDTH, 3, padding=1), nn.Conv2d(WIDTH, 3, 1)
        self.spatial = nn.ModuleList(nn.Conv2d(WIDTH, WIDTH, 3, 1, d, d) for d in DILATIONS)
        self.context = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in DILATIONS)
        self.mix = nn.ModuleList(nn.Conv2d(WIDTH, WIDTH, 1) for _ in DILATIONS)

    def forward(self, planes: Tensor, channels: int) -> Tensor:
        x = self.head(planes.contiguous(memory_format=torch.channels_last)).relu()
        for spatial, context, mix in zip(self.spatial, self.context, self.mix, strict=True):
            x = x + mix((spatial(x) + context(x.mean((2, 3)))[..., None, None]).relu())
        logits = 3 * self.tail(x) - 2
        return logits if channels == 3 else logits.mean(1, keepdim=True)


def probability(net: ImpulseNet, counts: np.ndarray) -> np.ndarray:
    """That each of these grey or RGB (channel, row, column) values is an impulse; 0 if missing."""
    found, device = np.zeros(counts.shape, np.float32), next(net.parameters()).device
    if min(counts.shape[1:]) < 2:
        return found
    cuts = (np.linspace(0, n, max(round(n / TILE), 1) + 1).astype(int) for n in counts.shape[1:])
    for (top, bottom), (left, right) in itertools.product(*map(itertools.pairwise, cuts)):
        above, before = min(top, MARGIN), min(left, MARGIN)
        tile = counts[:, top - above : bottom + MARGIN, left - before : right + MARGIN]
        y = torch.from_numpy(tile.astype(np.float32))[None].to(device)
        if (known := y.isfinite()).any():
            logits = net(planes_of(y if known.all() else fill(y, known))[0], len(counts))
            inner = (logits.sigmoid() * known)[0, :, above:, before:].cpu().numpy()
            found[:, top:bottom, left:right] = inner[:, : bottom - top, : right - left]
    return found


def _chances_and_rate(net: ImpulseNet, counts: np.ndarray) -> tuple[np.ndarray, float]:
    chances = probability(net, counts)
    return chances, float(chances.sum() / max(np.isfinite(counts).sum(), 1))


def graded(net: ImpulseNet, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the solver: the values to leave out, and the variance that doubt adds to each of the
    rest, on a range of 1. A doubtful value is near its neighbours, so it still says something.
    On training photographs that gains 0.9 dB over a plain bar, at a rate of 40%."""
    chances, rate = _chances_and_rate(net, counts)
    bar = min(0.5 + 0.75 * rate, 0.82)
    kept = chances.clip(max=bar)
    return chances > bar, (DOUBT**2 * rate * (kept / (1 - kept)) ** STEEPNESS).astype(np.float16)


def found_in(net: ImpulseNet, counts: np.ndarray) -> tuple[np.ndarray, float]:
    """Which of these (channel, row, column) values the estimates leave out, and the impulses' rate.

    The more impulses there are, the more a missed one matters, so the lower the bar.
    """
    chances, rate = _chances_and_rate(net, counts)
    return chances > (1 - rate) / 2, rate


def are_arranged(struck: np.ndarray) -> bool:
    """Whether this (row, column) mask is a lattice or a cluster, as drawn dots are. Under impulses,
    a pixel's chance does not depend on which others were struck."""
    if (count := int(struck.sum())) < FEWEST:
        return False
    pairs = np.fft.irfft2(np.abs(np.fft.rfft2(struck)) ** 2, struck.shape)
    chance = np.roll(pairs, (REACH, REACH), (0, 1))[: 2 * REACH + 1, : 2 * REACH + 1] / count
    chance[REACH - 1 : REACH + 2, REACH - 1 : REACH + 2] = rate = struck.mean()
    return bool(chance.max() > LATTICE + rate or chance.mean() > CLUSTER * rate)


def removed(net: ImpulseNet, crops: np.ndarray) -> tuple[np.ndarray, float]:
    """(crop, channel, row, column) values with their impulses filled in, and the impulses' rate."""
    masks, rates = zip(*(found_in(net, crop) for crop in crops), strict=True)
    known = np.isfinite(crops)
    filled = fill(torch.from_numpy(crops), torch.from_numpy(known & ~np.stack(masks))).numpy()
    return np.where(known, filled, np.nan), float(np.average(rates, weights=known.sum((1, 2, 3))))
