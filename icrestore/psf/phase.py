"""Judges a shake by its phase, which a picture's spectrum does not show.

A kernel and the same kernel turned by 180 degrees pass the same frequencies, but only the right one
sharpens the picture into few edges. That holds even where the kernel is too rough, or varies too
much across the frame, to explain the spectrum of every tile.
"""

import torch
from torch import Tensor

from icrestore.psf import search, sparse
from icrestore.psf.grey import Grey

SIDE = 512  # of the part that is judged
# The edges that a kernel needs, over those that it needs once turned. On 30 simulated JPEGs, every
# kernel that cost over 0.2 dB gave 0.98 or more: being fitted to the picture is worth that much.
PROVEN = 0.96


def is_proven(wide: Grey, kernel: Tensor) -> bool:
    """Never for a kernel that is compact or symmetric, though that may be right too."""
    if sparse.width(kernel) < search.COMPACT:
        return False
    part = wide.middle(SIDE)
    penalty = search.JUDGED_PENALTY * search.softness(part.y)
    own, turned = (
        sparse.cost(part.y, part.usable, k, penalty) for k in (kernel, torch.flip(kernel, (0, 1)))
    )
    return own < PROVEN * turned
