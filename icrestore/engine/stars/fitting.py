"""Finds the points in a frame, and fits their flux, place and shape.

Each point is fitted in its own window, over a quadratic background that is its alone, to what the
others leave of the measurement. All take a damped Gauss-Newton step at once.
"""

import dataclasses
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from icrestore.engine.operators import fourier_filter, gaussian, laplacian
from icrestore.engine.operators.fourier import dft, inverse_dft
from icrestore.engine.padding import fill
from icrestore.engine.problem import Problem
from icrestore.engine.stars.points import FWHM, ORDERS, Camera, Points, window
from icrestore.engine.stars.scene import in_band

# These were chosen on simulated fields, apart from those of `make measure`.
DETECTED = 5.0  # deviations: pure sky has one such peak in about five million pixels
KEPT = 4.0  # the same after the fit, whose free background costs a little
# On a scene, a point must pass its texture by OVER_TEXTURE deviations, and have CONTRAST against
# its glow above the SKY, which is a quantile; or else pass texture and noise PLAINLY.
OVER_TEXTURE, CONTRAST, SKY, PLAINLY = 7.0, 0.6, 0.2, 25.0
SPILL = 0.2  # of a saturated pixel's value: with more from a point, the point explains it
ROUNDS, STEPS, DAMPING = 2, 6, 0.7
APART = 2.0  # FWHMs
PSF_ERROR = 0.02  # the share of a point's image that the fit does not expect to explain
COMPANION = 0.06  # of that image: what is fainter on top of it is taken for the PSF's error
WINDOW = 2.2  # a window's radius, in FWHMs
SHAPE_SCATTER = 0.15  # of the PSF's variance: how far a point's shape may stray from the field's
RESOLVED = 0.1, 0.3  # of that variance, or 5% to 14% in FWHM: a wider source belongs to the scene
BRIGHT, AGREEING = 20, 4  # deviations from which a point shows its shape; points that set the usual
UNEXPLAINED = 0.04  # of a point's peak: the residual that it may leave
NOISE_ALLOWANCE = 2.0  # times the noise's power, which does not count towards that
CURVATURE = 0.15  # of a point's peak: how far its background may bend within the window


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
        self.variance_of_psf = (self.camera.fwhm / FWHM) ** 2
        self.measured = problem.masked(torch.ones_like(problem.y))[0, 0]
        self.clipped = torch.zeros_like(self.y, dtype=torch.bool)
        if problem.clipped is not None:
            self.clipped = problem.clipped[0, 0] > 0
        self.near_clipped = dilated(self.clipped.to(self.y), 2) > 0  # charge leaks from a full well
        self.in_band, scale = (
            in_band(problem, self.camera),
            float(torch.as_tensor(problem.noise_scale).max()),
        )
        self.noise = problem.noise.variance(gaussian_blur(self.y, 0.7)) * self.in_band * scale**2
        if problem.trust is not None:
            self.noise = self.noise / problem.trust[0, 0].clamp_min(1e-6)

    def _new(self, known: Points) -> Points:
        """Peaks of the matched filter, with a smooth background taken out of it."""
        camera = self.camera
        glare = camera.image(known)
        matched = camera.h_dft * -(-2 * camera.fwhm**2 * laplacian(self.y)).expm1()
        taps = inverse_dft(matched, camera.grid)
        rest = (self.y - glare).where(
            ~self.near_clipped, self.under(glare.relu(), PSF_ERROR * glare)[0]
        )
        response = fourier_filter(rest, matched.conj())
        noise = fourier_filter(self.noise, dft(taps**2, camera.grid).conj()).clamp_min(1e-30)
        gain = (taps * camera.response).sum()
        nearby = gaussian_blur(glare, camera.fwhm / 2) / camera.response.max()
        score = response / (noise + (COMPANION * gain * nearby) ** 2).sqrt()
        seen = self.measured > 0.5
        scatter = 1.48 * score[seen].abs().median() if seen.any() else score.new_ones(())
        peaks = (response == dilated(response, max(round(camera.fwhm / 2), 1))) & seen
        rows, columns = (peaks & (score > DETECTED * scatter.clamp(1, 1.5))).nonzero().T
        place = torch.stack([rows, columns], 1).to(self.y)
        flux, saturated = response[rows, columns] / gain, self.clipped[rows, columns]
        found = Points(flux, place, place.new_zeros(len(place), 3), saturated)
        return found[~saturated]

    def _saturated(self) -> Points:
        """A point at the deepest place in each saturated core."""
        width, clipped = self.camera.fwhm, self.clipped
        depth = gaussian_blur(clipped.to(self.y), width) + 1e-3 * gaussian_blur(self.y, width / 2)
        peaks = (depth == dilated(depth, math.ceil(1.5 * width))) & clipped
        place = peaks.nonzero().to(self.y)
        flux = self.y[peaks] / self.camera.response.max() * (1 + 4 * depth[peaks].clamp(0, 1)) ** 2
        return Points(flux, place, place.new_zeros(len(place), 3), peaks[peaks])

    def _step(self, points: Points, rest: Tensor, weight: Tensor, usual: Tensor, side: int) -> Fit:
        camera, where = self.camera, window(points.corner, side, self.camera.grid)
        terms = points.stencils().flatten(2) @ camera.shifts(side)
        ramp = torch.linspace(-1, 1, side).to(rest)
        ground = torch.stack([(ramp[:, None] ** i * ramp**j).flatten() for i, j in ORDERS])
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
            SHAPE_SCATTER * self.variance_of_psf,
        )
        shares = [30.0, *[camera.fwhm / 2] * 2, *[scatter] * 3, *[free] * 3, *[bend] * 3]
        prior = (flux * flux.new_tensor(shares)) ** -2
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

    def _excess(self, shape: Tensor, error: Tensor) -> Tensor:
        """The prior draws a faint point's shape to the field's. This undoes that, and allows for
        its noise."""
        yy, xy, xx = shape.T / self.variance_of_psf
        told = (1 - (error / self.variance_of_psf / SHAPE_SCATTER) ** 2).clamp(1e-3, 1)
        widest = (yy + xx) / 2 + ((yy - xx) / 2).hypot(xy)
        return widest / told - 1.5 * SHAPE_SCATTER * (1 / told - 1).sqrt()

    def _refined(self, points: Points, steps: int) -> Fit:
        camera, usual = self.camera, self.y.new_zeros(3)
        usable = self.measured * ~self.near_clipped
        side = 2 * math.ceil(WINDOW * camera.fwhm) + 2
        wide = max(2 * math.ceil(min(camera.reach, 3 * side)), side)
        points = points[points.saturated.byte().argsort(stable=True)]
        for _ in range(steps):
            glare = camera.image(points)
            rest, weight = self.y - glare, usable / (self.noise + (PSF_ERROR * glare) ** 2)
            fits = [
                self._step(points[batch], rest, weight, usual, width)
                for width, which in ((side, ~points.saturated), (wide, points.saturated))
                for batch in which.nonzero()[:, 0].split(max(2**20 // width**2, 1))
                if len(batch)
            ]
            points = sum((fit.points for fit in fits[1:]), fits[0].points)
            significance = torch.cat([fit.significance for fit in fits])
            usual = self._usual(points.shape[(significance > BRIGHT) & ~points.saturated])
        excess = torch.cat([fit.excess for fit in fits])
        return Fit(points, significance, excess, torch.cat([fit.unexplained for fit in fits]))

    def _widest(self, fit: Fit) -> Tensor:
        """The excess that each may have, from how much the field's bright points differ, and from
        the glow that it stands on, whose own shape misleads the fit."""
        bright = fit.excess[(fit.significance > BRIGHT) & (fit.excess < RESOLVED[1])]
        scatter = 1.48 * float((bright - bright.median()).abs().median()) if len(bright) > 4 else 0
        camera, points = self.camera, fit.points
        smooth = gaussian_blur(
            (self.y - camera.image(points)).where(~self.near_clipped, self.y.median()), camera.fwhm
        )
        glow = smooth[points.pixels(camera.grid)] - smooth[::4, ::4].quantile(SKY)
        over = (3 * glow / (points.flux * camera.response.max())).relu()
        over = over * (over < 1)  # a faint point on a galaxy is more likely a clump
        return (max(4 * scatter, RESOLVED[0]) + over).clamp_max(RESOLVED[1])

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
        return fill(rest[None, None], known)[0, 0].lerp(rest, trust.sqrt()), trust

    def _stand_out(self, points: Points) -> Tensor:
        """Whether each is brighter than the scene's own texture, such as a galaxy's clumps.

        That texture is read from its troughs, which fitting points to its crests does not remove.
        """
        camera, at = self.camera, points.pixels(self.camera.grid)
        glare = camera.image(points).relu()
        scene, trust = self.under(glare, 2 * PSF_ERROR * glare + camera.image(points, True))
        matched = camera.h_dft * (-(camera.fwhm**2) * laplacian(self.y) / 2).expm1() ** 2
        taps = inverse_dft(matched, camera.grid)
        gain, clear = (taps * camera.response).sum(), trust * self.measured
        troughs = fourier_filter(scene, matched.conj()).clamp_max(0) / gain
        noise = self.noise * taps.square().sum() / gain**2
        power, floor, share = (
            gaussian_blur(clear * t, 2 * camera.fwhm)[at] for t in (2 * troughs**2, noise, 1)
        )
        power, floor = (t.relu() / share.clamp_min(0.05) for t in (power, floor))
        smooth = gaussian_blur(scene, camera.fwhm)
        glow = smooth[at] - smooth[::4, ::4].quantile(SKY)
        bright = points.flux * camera.response.max() > CONTRAST * glow
        plainly = points.flux > PLAINLY * power.sqrt()
        return (bright & (points.flux > OVER_TEXTURE * (power - floor).relu().sqrt())) | plainly

    def find(self) -> Points:
        """Each round looks among what the last left, but keeps APART from what it tried, or a
        galaxy would be cut up into a string of beads."""
        nowhere = self.y.new_zeros(0, 3)
        points = Points(nowhere[:, 0], nowhere[:, :2], nowhere, nowhere[:, 0] > 0)
        tried, apart = torch.zeros_like(self.y), round(APART * self.camera.fwhm)
        for _ in range(ROUNDS):
            new = self._new(points)
            if not tried.any():
                new += self._saturated()
            if not (new := new[dilated(tried, apart)[new.pixels(tried.shape)] == 0]):
                break
            tried[new.pixels(tried.shape)] = 1
            fit = self._refined(points + new, STEPS)
            fills = (
                fit.points.flux * self.camera.response.max()
                > self.y[fit.points.pixels(tried.shape)] / 2
            )
            is_point = fills.where(
                fit.points.saturated,
                (fit.excess < self._widest(fit)) & (fit.unexplained < UNEXPLAINED),
            )
            points = fit.points[(fit.significance > KEPT) & is_point]
            points = points[self._stand_out(points)]
        return self._refined(points, STEPS // 2).points if points else points
