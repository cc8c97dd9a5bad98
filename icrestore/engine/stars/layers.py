"""x = scene + stars. A prior that is made to sharpen a star digs a ring around it, so the stars
are fitted as points and subtracted, and are drawn again, narrower, over the restored scene."""

import dataclasses

import torch
from torch import Tensor

from icrestore.engine.levels import MAD
from icrestore.engine.operators import fourier_filter
from icrestore.engine.padding import fill
from icrestore.engine.problem import Problem
from icrestore.engine.stars.finding import find
from icrestore.engine.stars.fitting import PSF_ERROR, SKY, Frame, dilated, gaussian_blur
from icrestore.engine.stars.points import FWHM, Points

NARROWING = 0.5  # a star's FWHM after, over that before
NARROWEST = 1.3  # pixels: a narrower Gaussian would lose its sub-pixel place
WING_ERROR = 0.1  # the share of the wings that is taken to be wrong, unless bright stars show it
COHERENCE = 8  # a PSF's error has one sign over many pixels, so it shows more than noise does
OVER_GLOW, OVER_NOISE = 40, 3  # where a star is not so far over these, leftovers are not its own
GLOWING = 5  # deviations over the sky, from which the scene may have a share of them
SKY_RADIUS = 3  # FWHMs: the scene may not be darker than the darkest place so near
UNDER_SKY = 0.5  # deviations of the noise, by which it may be all the same
DARKER = 3  # deviations under that sky, from which a pixel is dark in itself
BAND_GAIN, STANDING_OUT = 0.25, 5  # white noise's share in a difference of blurs; deviations


def drawn_width(fwhm: float, scale: int = 1) -> float:
    """In the result's pixels, for stars of that FWHM in the measurement's."""
    return max(NARROWING * fwhm * scale, NARROWEST)


class Layers:
    """One grey problem with its stars found. `rest` is the problem of the scene alone."""

    def __init__(self, problem: Problem) -> None:
        self.frame = frame = Frame(problem)
        self.points = find(frame)
        self.glare = frame.camera.image(self.points)
        self.wings = frame.camera.image(self.points, wings_only=True).relu()
        self.width = drawn_width(frame.camera.fwhm, problem.operator.scale)
        y, trust = frame.under(self.glare.relu(), COHERENCE * self._error())
        points, y = self._with_all_the_light(y + self._overdrawn(y))
        clipped = None if problem.clipped is None else problem.clipped * (trust > 0.5)
        self.rest = dataclasses.replace(problem, y=y[None, None], clipped=clipped)
        self.stars = frame.camera.drawn(points, self.width)

    def _error(self) -> Tensor:
        """How wrong the stars' image may be, from what is left of the brightest cores and wings."""
        frame, glare, wings = self.frame, self.glare.relu(), self.wings
        left = (frame.y - glare - frame.under(glare, glare)[0]).abs()
        left = (left - frame.noise.sqrt() / MAD) / glare
        usable = (frame.measured > 0.5) & ~frame.near_clipped

        def share(where: Tensor, usual: float) -> float:
            clear = where & usable & (usual * glare > 2 * frame.noise.sqrt())
            return float(left[clear].median().clamp(usual / 8, 0.3)) if clear.sum() > 20 else usual

        in_wings = wings > glare / 2
        return share(~in_wings, PSF_ERROR) * glare + share(in_wings, WING_ERROR) * wings

    @property
    def widths(self) -> tuple[float, float]:
        """The stars' FWHM before and after, in the measurement's pixels."""
        camera, wider = self.frame.camera, float(self.points.shape[:, ::2].mean(1).median())
        return max(camera.fwhm**2 + FWHM**2 * wider, 0) ** 0.5, self.width / camera.scale

    def _overdrawn(self, rest: Tensor) -> Tensor:
        """The light that too strong a wing has taken from the sky around a bright star."""
        frame, wings = self.frame, self.wings
        smooth = gaussian_blur(rest, frame.camera.fwhm)
        beyond = (wings < frame.noise.sqrt() / 2) & (frame.measured > 0.5)
        if not beyond.any():
            return 0 * rest
        ground = fill(smooth[None, None], beyond[None, None])[0, 0]
        under = ground - smooth - frame.noise.sqrt() / 4
        return under.relu().minimum(gaussian_blur(wings, frame.camera.fwhm).relu()) * ~beyond

    def _with_all_the_light(self, scene: Tensor) -> tuple[Points, Tensor]:
        """Shares out what is left over where the scene was filled in. On the sky it is a star's, so
        a PSF of the wrong shape does not change a bright star's flux. On a bright glow it is the
        scene's, such as the core of a galaxy under its nucleus."""
        frame, points, deviation = self.frame, self.points, self.frame.noise.sqrt()
        left = (frame.y - self.glare - scene) * frame.measured * ~frame.near_clipped
        glow = scene - scene[::4, ::4].quantile(SKY)
        total = self.glare**2 + (OVER_GLOW * glow.abs() + OVER_NOISE * deviation) ** 2
        gathered = fourier_filter(left * self.glare / total, frame.camera.h_dft.conj())
        factor = (1 + gathered[points.pixels(frame.camera.grid)]).clamp(0.5, 2)
        brighter = dataclasses.replace(points, flux=points.flux * factor)
        added = frame.camera.image(brighter) - self.glare
        is_glowing = (glow / (GLOWING * deviation) - 1).clamp(0, 1)
        unclaimed = (left - added) * is_glowing * frame.measured * ~frame.near_clipped
        return brighter, scene + gaussian_blur(unclaimed, frame.camera.fwhm / 2)

    def _floor(self) -> Tensor:
        """The darkest sky nearby. A pixel or a line that is darker still, as a sensor's edge may
        be, lowers the floor for itself alone."""
        y, fwhm, measured = self.rest.y[0, 0], self.frame.camera.fwhm, self.frame.measured > 0.5
        inner = -dilated(-self.frame.measured, 2) > 0.5  # gaps are filled from clear of their edge
        plain = (
            y.where(measured, fill(y[None, None], inner[None, None])[0, 0]) if inner.any() else y
        )
        for axis in (0, 1):
            plain = torch.stack([plain.roll(step, axis) for step in range(-2, 3)]).median(0).values
        smooth = gaussian_blur(plain, fwhm / 2)
        sky = gaussian_blur(-dilated(-smooth, round(SKY_RADIUS * fwhm)), fwhm).minimum(smooth)
        deviation = self.rest.noise.variance(sky).sqrt()
        return self.frame.y.where(
            self.frame.y < sky - DARKER * deviation, sky - UNDER_SKY * deviation
        )

    def without_rings(self, scene: Tensor) -> Tensor:
        """Light cannot be negative, so nothing is darker than the sky. What lifts a ring is taken
        from the source inside it."""
        rest, fwhm = self.rest, self.frame.camera.fwhm
        floor, scale = rest.operator.start(self._floor()[None, None]), rest.operator.scale
        above, below = (scene - floor)[0, 0].relu(), (floor - scene)[0, 0].relu()
        reach, tiny = fwhm * scale, 1e-3 * rest.noise_level
        taken = gaussian_blur(below / gaussian_blur(above, reach).clamp_min(tiny), reach)
        scene = floor + above * (1 - taken).clamp(0, 1)
        if rest.mask is None or rest.operator.scale > 1:
            return scene
        # Deep inside a gap, any glow would explain the measurement as well as none.
        near = dilated(self.frame.measured, round(fwhm / 2)) > 0
        return scene.where(near, rest.y)


def with_stars_as_measured(problem: Problem, x: Tensor) -> Tensor:
    """A denoised frame with the measurement kept around each star, since a prior softens them."""
    y = problem.y[0, 0]
    near, around = gaussian_blur(y, 1), gaussian_blur(y, 3)
    deviation = problem.noise.variance(near).sqrt() * BAND_GAIN
    stars = dilated((near - around > STANDING_OUT * deviation).to(y), 2)
    return x.lerp(problem.y, problem.masked(gaussian_blur(stars, 0.7).clamp(0, 1)))
