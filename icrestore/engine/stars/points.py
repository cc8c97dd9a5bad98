"""Points of light at sub-pixel places, and their image under a blur that is nearly known."""

import dataclasses
import functools
import math

import torch
from torch import Tensor

from icrestore.engine.operators import Operator, fourier_filter
from icrestore.engine.operators.fourier import dft

TAPS = 8  # of the Lagrange filter that puts a point between pixels
WINGS = 0.003  # of a PSF's peak. Fainter than this, it is measured far less well
FWHM = math.sqrt(8 * math.log(2))  # of a Gaussian, in standard deviations
# The orders of derivative, down and across, that go with flux, place and shape.
ORDERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))


@dataclasses.dataclass(frozen=True)
class Points:
    """Real PSFs change across a frame, so each point has a `shape`: the covariance (yy, xy, xx),
    in pixels squared, that it has beyond the PSF's."""

    flux: Tensor  # (point,)
    place: Tensor  # (point, 2): row and column, on the measurement's grid
    shape: Tensor  # (point, 3)
    saturated: Tensor  # (point,), true or false

    def __len__(self) -> int:
        return len(self.flux)

    def __getitem__(self, which: Tensor | slice) -> "Points":
        return Points(*(field[which] for field in vars(self).values()))

    def __add__(self, other: "Points") -> "Points":
        return Points(*map(torch.cat, zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def corner(self) -> Tensor:
        """The pixel above and to the left of each."""
        return self.place.floor().long()

    def pixels(self, grid: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """The nearest row and column to each."""
        rows, columns = self.place.round().long().T
        return rows % grid[0], columns % grid[1]

    def stencils(self) -> Tensor:
        """(point, term, row, column): unit points, and their derivatives in place and shape."""
        nodes = torch.arange(TAPS, dtype=torch.float64) - (TAPS - 1) / 2
        lagrange = torch.linalg.inv(torch.vander(nodes, increasing=True)).to(self.place)
        t, n = (self.place % 1 - 0.5)[..., None], torch.arange(TAPS).to(self.place)
        powers = [t**n, n * t ** (n - 1).relu(), n * (n - 1) / 2 * t ** (n - 2).relu()]
        taps = [power @ lagrange for power in powers]
        return torch.stack([taps[i][:, 0, :, None] * taps[j][:, 1, None] for i, j in ORDERS], 1)


def window(corner: Tensor, side: int, grid: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Indices of the squares of an even `side` around the corners, on a periodic grid."""
    steps = torch.arange(side, device=corner.device) - (side // 2 - 1)
    rows, columns = ((corner[:, i, None] + steps) % grid[i] for i in (0, 1))
    return rows[:, :, None], columns[:, None]


def half_maximum_width(psf: Tensor) -> float:
    """The diameter of the disk that has as much area as the PSF has above half its peak."""
    down, across = (
        (torch.arange(7 * n).to(psf)[:, None] / 7 - torch.arange(n).to(psf)).sinc()
        for n in psf.shape
    )
    fine = down @ psf @ across.T
    return 2 * math.sqrt(float((fine >= fine.max() / 2).sum()) / math.pi) / 7


class Camera:
    """What a shift-invariant operator makes of points, on the measurement's grid."""

    def __init__(self, operator: Operator, like: Tensor) -> None:
        point = like.new_zeros(1, 1, *operator.shape)
        point[..., 0, 0] = operator.scale**2
        self.response = operator.forward(point)[0, 0]  # centred on the first pixel
        self.grid, self.scale = tuple(self.response.shape), operator.scale
        self.h_dft = dft(self.response, self.grid)
        self.reach = operator.support_radius / operator.scale

    def core(self, radius: int) -> Tensor:
        steps = torch.arange(-radius, radius + 1, device=self.response.device)
        return self.response[steps[:, None] % self.grid[0], steps % self.grid[1]]

    @functools.cached_property
    def fwhm(self) -> float:
        return half_maximum_width(
            self.core(min(math.ceil(self.reach) + 1, min(self.grid) // 2, 40))
        )

    def shifts(self, side: int) -> Tensor:
        """(tap, pixel): the PSF in a `window`, for a point on each of a stencil's taps."""
        core = self.core((side + TAPS) // 2 - 1)
        return core.unfold(0, side, 1).unfold(1, side, 1).flip(0, 1).reshape(TAPS**2, side**2)

    @functools.cached_property
    def wings_dft(self) -> Tensor:
        """Of the PSF's faint outskirts alone."""
        faintness = 1 / (1 + (self.response / (WINGS * self.response.max())) ** 2)
        return dft(self.response * faintness, self.grid)

    def image(self, points: Points, wings_only: bool = False) -> Tensor:
        stencils = points.stencils()
        each = stencils[:, 0] + (stencils[:, 3:] * points.shape[..., None, None]).sum(1)
        plane = self.response.new_zeros(self.grid)
        where = window(points.corner, TAPS, self.grid)
        plane.index_put_(where, each * points.flux[:, None, None], accumulate=True)
        return fourier_filter(plane, self.wings_dft if wings_only else self.h_dft)

    def drawn(self, points: Points, fwhm: float) -> Tensor:
        """Round Gaussians on the scene's grid, `fwhm` of its pixels wide, with the points' flux."""
        grid, place = tuple(n * self.scale for n in self.grid), points.place * self.scale
        side = 2 * math.ceil(2 * fwhm) + 2
        offsets = torch.arange(side).to(place) - (side // 2 - 1) - (place % 1)[..., None]
        bells = (-((offsets * FWHM / fwhm) ** 2) / 2).softmax(-1)
        each = bells[:, 0, :, None] * bells[:, 1, None] * points.flux[:, None, None] * self.scale**2
        where = window(place.floor().long(), side, grid)
        return self.response.new_zeros(grid).index_put_(where, each, accumulate=True)
