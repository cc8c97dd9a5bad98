"""The data step under uneven weights, in compiled code. See `compiled` for how it is built."""

import ctypes
import functools

import numpy as np
import torch
from torch import Tensor

from icrestore.engine.colour import BASIS
from icrestore.engine.data_step import Uneven
from icrestore.engine.operators.fourier import fast_size
from icrestore.networks import compiled

LONGEST = 2048  # as in fourier.c
_BASIS = torch.tensor(BASIS, dtype=torch.float32, device="cpu")


@functools.lru_cache(64)
def _roots(n: int) -> Tensor:
    """Of unity: clockwise, and then anticlockwise."""
    angles = 2 * np.pi * np.outer([-1, 1], np.arange(n)) / n
    return torch.from_numpy(np.exp(1j * angles).astype(np.complex64))


def suits(b: Tensor) -> bool:
    is_pictures = b.ndim == 4 and b.shape[1] in (1, 3)
    return is_pictures and all(n == fast_size(n) <= LONGEST for n in b.shape[2:])


def solve(system: Uneven, finish: Tensor) -> Tensor | None:
    """The system's solution under the Fourier multiplier `finish`, as pictures. None where the
    two chromas' multipliers differ, since they are transformed as one."""
    (count, channels, h, w), halves = system.b.shape, []
    for multiplier, kind in ((system.root, torch.float32), (finish, torch.complex64)):
        planes = multiplier.expand(count, channels, h, w // 2 + 1)
        if channels == 3 and not torch.equal(planes[:, 1], planes[:, 2]):
            return None
        halves.append(planes[:, :2].to(kind).resolve_conj().contiguous())
    b, excess = system.b.contiguous(), system.excess.expand_as(system.b).contiguous()
    room, y = b.new_empty(9 * halves[0].shape[1] + channels, h, w), b.new_empty(b.shape)
    shared = _BASIS, _roots(h), _roots(w), room
    numbers = channels, h, w, system.steps, torch.get_num_threads(), ctypes.c_double(system.enough)
    for *inputs, result in zip(b, excess, *halves, y, strict=True):
        compiled.call("solve_uneven", (*inputs, *shared, result), *numbers)
    return y
