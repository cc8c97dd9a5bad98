"""Fits the flux, place and shape of the points in a frame.

Each point is fitted in its own window, over a quadratic background that is its alone, to what the
others leave of the measurement. All take a damped Gauss-Newton step at once.
"""

import dataclasses
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from icrestore.engine.operators import fourier_filter, gaussian
from icrestore.engine.padding import fill
from icrestore.engine.problem import Problem
from icrestore.engine.stars.points import FWHM, ORDERS, Camera, Points, window
from icrestore.engine.stars.scene import in_band

# These were chosen on simulated fields, apart from those of `make measure`.
SKY = 0.2  # the quantile of a frame that is taken for its sky
SPILL = 0.2  # of a saturated pixel's value: with more from a point, the point explains it
MEASURED_AROUND, RIM = 0.6, 50  # a masked core's surroundings: their share, and deviations of sky
DAMPING = 0.7
PSF_ERROR = 0.02  # the share of a point's image that the fit does not expect to explain
WINDOW = 2.2  # a window's radius, in FWHMs
SHAPE_SCATTER = 0.15  # of the PSF's variance: how far a point's shape may stray from the field's
RESOLVED = 0.1, 0.3  # of that variance, or 5% to 14% in FWHM: a wider source belongs to the scene
BRIGHT, AGREEING = 20, 4  # deviations from which a point shows its shape; points that set the usual
NOISE_ALLOWANCE = 2.0  # times the noise's power, which does not count as unexplained
CURVATURE = 0.15  # of a point's peak: how far its background may bend within the window
# A scene's structure under a point: so many Gaussians a side, of that deviation in FWHMs, so many
# deviations apart, whose heights scatter by that share of the scene's glow.
MOUNDS, MOUND, MOUND_STEP, UNEVEN = 7, 0.7, 1.1, 0.3


def gaussian_blur(plane: Tensor, sigma: float) -> Tensor:
    return fourier_filter(plane, gaussian(plane, sigma))


def dilated(plane: Tensor, radius: int) -> Tensor:
    side, x = 2 * radius + 1, plane[None]
    return F.max_pool2d(F.max_pool2d(x, (side, 1), 1, (radius, 0)), (1, side), 1, (0, radius))[0]


@dataclasses.dataclass(frozen=True)
class Fit:
    points: Points
    significance: Tensor  # flux over its standard error
    excess: Tensor  # how much wider it surely is than the field's points, over the PSF's variance
    unexplained: Tensor  # the residual near it, beyond the noise, over its peak


class Frame:
    """One grey measurement, as the points see it."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.y = problem, problem.y[0, 0]
        self.camera = Camera(problem.operator, problem.y)
        self.psf_error, self.shape_scatter = PSF_ERROR, SHAPE_SCATTER  # until the points show them
        self.variance_of_psf = (self.camera.fwhm / FWHM) ** 2
        self.measured = problem.masked(torch.ones_like(problem.y))[0, 0]
        self.clipped = torch.zeros_like(self.y, dtype=torch.bool)
        if problem.clipped is not None:
            self.clipped = problem.clipped[0, 0] > 0
        self.near_clipped = dilated(self.clipped.to(self.y), 2) > 0  # charge leaks from a full well
        masked = self._masked_cores()
        self.clipped, self.near_clipped = self.clipped | masked, self.near_clipped | masked
        self.in_band, scale = (
            in_band(problem, self.camera),
            float(torch.as_tensor(problem.noise_scale).max()),
        )
        self.noise = problem.noise.variance(gaussian_blur(self.y, 0.7)) * self.in_band * scale**2
        if problem.trust is not None:
            self.noise = self.noise / problem.trust[0, 0].clamp_min(1e-6)

    def _masked_cores(self) -> Tensor:
        """Small gaps with a bright rim: a survey masks the pixels that it knows to be saturated."""
        holes = dilated(-dilated(self.measured, 1), 1) > -0.5  # three pixels across, or more
        small = gaussian_blur(self.measured, 2 * self.camera.fwhm) > MEASURED_AROUND
        sky = self.y[::4, ::4].median()
        return holes & small & (self.y > sky + RIM * self.problem.noise.variance(sky).sqrt())

    def _step(
        self, points: Points, rest: Tensor, weight: Tensor, usual: Tensor, side: int, glow: Tensor
    ) -> Fit:
        """`glow` is the height over the sky of the scene under each, if that may have mounds."""
        camera, where = self.camera, window(points.corner, side, self.camera.grid)
        terms = points.stencils().flatten(2) @ camera.shifts(side)
        ramp = torch.linspace(-1, 1, side).to(rest)
        ground = torch.stack([(ramp[:, None] ** i * ramp**j).flatten() for i, j in ORDERS])
        ground = torch.cat([ground, self._mounds(side)]) if glow.any() else ground
        design = torch.cat([terms, ground.expand(len(points), -1, -1)], 1)
        values, weights = rest[where].flatten(1), weight[where].flatten(1)
        values = values - values.median(1, keepdim=True).values
        weighted = design * weights[:, None]
        normal = (weighted @ design.mT).cpu().double()
        pull = (weighted @ values[..., None])[..., 0].cpu().double()
        # The unknowns are flux, flux x move, flux x change of shape, and the background.
        flux, free = points.flux.cpu().double()[:, None], 1e3 * float(self.y.abs().max())
        bend, scatter = (
            CURVATURE * float(camera.response.max()),
            self.shape_scatter * self.variance_of_psf,
        )
        shares = [30.0, *[camera.fwhm / 2] * 2, *[scatter] * 3, *[free] * 3, *[bend] * 3]
        heights = (UNEVEN * glow[:, None].cpu().double()).clamp_min(1e-9 * flux)
        mounds = heights.expand(-1, len(ground) - len(ORDERS))
        prior = torch.cat([flux * flux.new_tensor(shares), mounds], 1) ** -2
        pull[:, 3:6] += prior[:, 3:6] * flux * (usual - points.shape).cpu()
        covariance = torch.linalg.inv(normal + prior.diag_embed())
        solved = covariance @ pull[..., None]
        change, left = (
            (solved[..., 0] / flux).to(rest),
            values - (solved.mT.to(rest) @ design)[:, 0],
        )
        near = (-(ramp[:, None] ** 2 + ramp**2) * (side / 2 / camera.fwhm) ** 2).exp().flatten()
        beyond = (
            (weights * left**2 - NOISE_ALLOWANCE / self.in_band * (weights > 0))
            @ near
            / (weights @ near + 1e-30)
        )
        errors = (covariance.diagonal(dim1=1, dim2=2).clamp_min(1e-300).sqrt() / flux).to(rest)
        factor = (1 + DAMPING * change[:, 0]).clamp(0.2, 4)
        move = (DAMPING * change[:, 1:3] / factor[:, None]).clamp(-camera.fwhm / 4, camera.fwhm / 4)
        # The flux's term is the bare PSF, so a change of flux alone would dilute the shape.
        shape = (points.shape + DAMPING * change[:, 3:6]) / factor[:, None]
        shape = shape.clamp(-0.5 * self.variance_of_psf, 1.5 * self.variance_of_psf)
        moved = Points(points.flux * factor, points.place + move, shape, points.saturated)
        return Fit(
            moved,
            1 / errors[:, 0],
            self._excess(shape - usual, errors[:, 3]),
            beyond.relu().sqrt() / (moved.flux * camera.response.max()),
        )

    def _mounds(self, side: int) -> Tensor:
        """(mound, pixel): a square of Gaussians, each as narrow as a galaxy's blurred nucleus."""
        places = (torch.arange(side) - (side - 1) / 2).to(self.y) / (MOUND * self.camera.fwhm)
        centres = MOUND_STEP * (torch.arange(MOUNDS).to(self.y) - MOUNDS // 2)
        bells = (-((places - centres[:, None]) ** 2) / 2).exp()
        return torch.kron(bells, bells)

    def _excess(self, shape: Tensor, error: Tensor) -> Tensor:
        """The prior draws a faint point's shape to the field's. This undoes that, and allows for
        its noise."""
        yy, xy, xx = shape.T / self.variance_of_psf
        told = (1 - (error / self.variance_of_psf / SHAPE_SCATTER) ** 2).clamp(1e-3, 1)
        widest = (yy + xx) / 2 + ((yy - xx) / 2).hypot(xy)
        return widest / told - 1.5 * SHAPE_SCATTER * (1 / told - 1).sqrt()

    def refined(self, points: Points, steps: int, on_mounds: bool = False) -> Fit:
        camera, usual = self.camera, self.y.new_zeros(3)
        usable = self.measured * ~self.near_clipped
        side = 2 * math.ceil(WINDOW * camera.fwhm) + 2
        wide = max(2 * math.ceil(min(camera.reach, 3 * side)), side)
        points = points[points.saturated.byte().argsort(stable=True)]
        glow = self.glow(points).relu() if on_mounds else 0 * points.flux
        for _ in range(steps):
            glare = camera.image(points)
            rest, weight = self.y - glare, usable / (self.noise + (self.psf_error * glare) ** 2)
            fits = [
                self._step(points[batch], rest, weight, usual, width, glow[batch])
                for width, which in ((side, ~points.saturated), (wide, points.saturated))
                for batch in which.nonzero()[:, 0].split(max(2**20 // width**2, 1))
                if len(batch)
            ]
            points = sum((fit.points for fit in fits[1:]), fits[0].points)
            significance = torch.cat([fit.significance for fit in fits])
            usual = self._usual(points.shape[(significance > BRIGHT) & ~points.saturated])
        excess = torch.cat([fit.excess for fit in fits])
        return Fit(points, significance, excess, torch.cat([fit.unexplained for fit in fits]))

    def without(self, glare: Tensor) -> Tensor:
        """The measurement less the points' image, with its median in the saturated places."""
        return (self.y - glare).where(~self.near_clipped, self.y.median())

    def glow(self, points: Points, scene: Tensor | None = None) -> Tensor:
        """How far over the sky the scene is, around each. By default it is what they leave."""
        camera = self.camera
        scene = self.without(camera.image(points)) if scene is None else scene
        smooth = gaussian_blur(scene, camera.fwhm)
        return smooth[points.pixels(camera.grid)] - smooth[::4, ::4].quantile(SKY)

    def _usual(self, shapes: Tensor) -> Tensor:
        """The field's own shape, since a given PSF is seldom quite that of the night."""
        sizes = (shapes[:, 0] + shapes[:, 2]) / 2
        if len(sizes) < AGREEING:
            return shapes.new_zeros(3)
        # Stars are the narrowest sources, and agree. Galaxies are neither.
        alike = (sizes - sizes.quantile(0.3)).abs() < RESOLVED[0] * self.variance_of_psf
        near = sizes.quantile(0.3) < 2 * RESOLVED[1] * self.variance_of_psf
        return shapes[alike].quantile(0.5, 0) if near and alike.sum() >= AGREEING else 0 * shapes[0]

    def _bled(self, glare: Tensor) -> Tensor:
        """The saturated cores that the points explain, with the trails that bleed from them."""
        reached, count = self.near_clipped & (glare > SPILL * self.y), 0
        while (more := int(reached.sum())) > count:
            reached, count = self.near_clipped & (dilated(reached.to(glare), 8) > 0), more
        return reached

    def under(self, glare: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        """What lies under the points' image, which may be wrong by `error`, and how far
        each measurement of it is trusted. The rest is filled in from around."""
        rest = self.y - glare
        variance = self.problem.noise.variance
        usual = variance(fill(rest[None, None], (glare.square() < self.noise)[None, None])[0, 0])
        trust = usual / (usual + variance(glare) - variance(0 * glare) + error**2)
        trust = trust * ~self._bled(glare)
        known = (trust * self.measured > 0.5)[None, None]
        return fill(rest[None, None], known)[0, 0].lerp(rest, trust.sqrt() * self.measured), trust
