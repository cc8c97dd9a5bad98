"""What the denoiser may be told about a picture. It reads the rest from the pixels."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

# The columns of `Hints.facts`, each 0 or 1. A summary of a JPEG's tables follows them.
FACTS = (
    "grey",  # the three channels are copies of one
    "eight_bit",  # the values are 255ths of white, which is 1
    "noisy",  # the user says that there is noise
    "given",  # `Hints.sigma` holds its standard deviation, which is to be obeyed
    "correlated",  # the given noise is not white
    "spots",  # lone bright pixels belong to the scene
    "jpeg",  # it was last saved as a JPEG, whose blocks start at the top left corner
    "subsampled",  # that JPEG's chroma is halved along both axes, or for 0.5 along one
)
# Bands of the sum of a cosine's two frequency indices, for the luma table and the chroma table.
TABLE_BANDS = ((0, 1), (1, 4), (4, 8), (8, 15)), ((0, 1), (1, 4), (4, 15))
FACT_COUNT = len(FACTS) + sum(map(len, TABLE_BANDS))


class Hints(NamedTuple):
    known: Tensor  # (batch, 1, row, column): 1 where a pixel was measured, else 0
    limits: Tensor  # (batch, 2, 1, 1): the values at which it is clipped, or infinities
    sigma: Tensor  # (batch, 1 or 3, row, column), read only where the noise is `given`
    facts: Tensor  # (batch, FACT_COUNT)


def fact(facts: Tensor, name: str) -> Tensor:
    """One column, as a (batch, 1, 1, 1) view."""
    return facts[:, FACTS.index(name), None, None, None]


def table_summary(tables: Tensor) -> Tensor:
    """The last columns of `Hints.facts`, from (batch, 2, 8, 8) quantisation tables."""
    index = torch.arange(8, device=tables.device)
    frequency, columns = index[:, None] + index, []
    for steps, bands in zip(tables.log().unbind(1), TABLE_BANDS, strict=True):
        for low, high in bands:
            inside = (frequency >= low) & (frequency < high)
            columns.append((steps * inside).sum((1, 2)) / inside.sum())
    return torch.stack(columns, 1) / 3


def local_mean(y: Tensor) -> Tensor:
    """The brightness at which a law of noise is evaluated for `Hints.sigma`."""
    return F.avg_pool2d(y, 5, 1, 2, count_include_pad=False)
