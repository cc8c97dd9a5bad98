"""Quick restorations of a telling crop, to hold one degradation against another."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from icrestore.degradation import Degradation
from icrestore.engine.operators.convolution import support_radius
from icrestore.engine.solvers.solve import fast, has_highlights, without_highlights
from icrestore.estimate import regions
from icrestore.networks.registry import Priors
from icrestore.pipeline.normalisation import Normalisation, is_flat
from icrestore.pipeline.read import Measurement
from icrestore.psf.streaks import DARK

EDGE = 0.03  # a slope in working units, chosen on simulations


@dataclasses.dataclass(frozen=True)
class Crop:
    counts: np.ndarray
    places: tuple[np.ndarray, ...]  # of its rows and its columns, as shares of the picture's
    group: slice
    limits: tuple[float, float]
    degradation: Degradation  # its part's own
    units: Normalisation
    priors: Priors

    @classmethod
    def of(
        cls, measurement: Measurement, used: Degradation, priors: Priors, least: int
    ) -> Self | None:
        """Of that side or twice the kernel's, if the picture is so large. None if it is flat."""
        plane, group = len(measurement.planes) // 2, measurement.groups[0]
        own, counts = measurement.seen_by(plane, group, used), measurement.counts(plane, group)
        if min(counts.shape[1:]) < 2 * regions.CELL:
            return None
        side = max(least, 2 * max(own.kernel.shape))
        window = regions.most_telling([counts], measurement.limits[1], side)[1]
        if is_flat(crop := counts[:, *window]):
            return None
        places = (np.linspace(0, 1, n)[w] for n, w in zip(counts.shape[1:], window, strict=True))
        units = measurement.normalisation(crop, own)
        return cls(crop, tuple(places), group, measurement.limits, own, units, priors)

    def one_channel(self) -> Self:
        """The green of a colour picture."""
        index = len(self.counts) // 2
        group = slice(self.group.start + index, self.group.start + index + 1)
        return dataclasses.replace(self, counts=self.counts[index : index + 1], group=group)

    def _slopes(
        self, degradation: Degradation, kernels: Sequence[np.ndarray], stages: int, lights: bool
    ) -> tuple[Tensor, float]:
        """Those of each kernel's result, as it would be stored, and the noise's level. With
        `lights`, any lamps are taken out first, which takes one kernel at a time."""
        kernel, margins = (kernels[0], None) if len(kernels) == 1 else _batch(kernels)
        opened = dataclasses.replace(degradation, boundary="open", kernel=kernel)
        parts = self.counts, self.group, self.limits, opened, self.priors
        problem, frame = self.units.problem(*parts, margins, self.places)
        added: Tensor | float = 0.0
        if lights and has_highlights(problem):
            if len(kernels) > 1:
                each = [self._slopes(degradation, [one], stages, lights)[0] for one in kernels]
                return torch.cat(each), problem.noise_level
            problem, added = without_highlights(problem, self.priors.fast)
        problem = dataclasses.replace(problem, y=problem.y.repeat(len(kernels), 1, 1, 1))
        x = (fast(self.priors.fast, problem, stages) + added)[frame]
        white = float(self.units.to_working(np.array(self.limits))[1]) if lights else np.inf
        x = x.clamp_max(white).mean(1)
        return x.diff(dim=1)[:, :, 1:].hypot(x.diff(dim=2)[:, 1:]), problem.noise_level

    def roughness(
        self, degradation: Degradation, kernels: Sequence[np.ndarray], stages: int
    ) -> list[float]:
        """For each kernel, the mean of the slopes' square roots. It is least for few, sharp edges,
        and a wrong kernel adds ghosts and ringing to those. Lamps would ring under the right kernel
        too, so in a dark scene they are taken out; on a page, what is clipped is only paper."""
        is_dark = bool(np.nanmedian(self.counts) < DARK * self.limits[1] < np.inf)
        slopes, noise = self._slopes(degradation, kernels, stages, lights=is_dark)
        return (slopes + 0.1 * noise).sqrt().mean((1, 2)).tolist()

    def edges(self, degradation: Degradation, stages: int) -> float:
        """A soft count of the pixels at edges. A tone curve changes their contrast, so that must
        not count."""
        squares = self._slopes(degradation, [degradation.kernel], stages, lights=True)[0].square()
        return float((squares / (squares + EDGE**2)).mean())


def _batch(kernels: Sequence[np.ndarray]) -> tuple[np.ndarray, list[int]]:
    """The kernels as (batch, 1, row, column), about their centres, and margins that suit all."""
    radius = max(max(kernel.shape) for kernel in kernels) // 2
    squares = [
        np.pad(kernel, [(radius - n // 2, radius - (n - 1) // 2) for n in kernel.shape])
        for kernel in kernels
    ]
    margins = np.max([support_radius(torch.from_numpy(square)) for square in squares], 0)
    return np.stack(squares)[:, None], margins.tolist()
