"""Finds the sources in a frame, and sorts the points from what belongs to the scene."""

import math

import torch
from torch import Tensor

from icrestore.engine.levels import MAD
from icrestore.engine.operators import fourier_filter, laplacian
from icrestore.engine.operators.fourier import dft, inverse_dft
from icrestore.engine.stars.fitting import (
    AGREEING,
    BRIGHT,
    PSF_ERROR,
    RESOLVED,
    SHAPE_SCATTER,
    Fit,
    Frame,
    dilated,
    gaussian_blur,
)
from icrestore.engine.stars.points import Points, window

# These were chosen on simulated fields, apart from those of `make measure`.
DETECTED = 5.0  # deviations: pure sky has one such peak in about five million pixels
KEPT = 4.0  # the same after the fit, whose free background costs a little
# On a scene, a point must pass its texture by OVER_TEXTURE deviations, and have CONTRAST against
# its glow above the sky; or else pass texture and noise PLAINLY.
OVER_TEXTURE, CONTRAST, PLAINLY = 7.0, 0.6, 25.0
ROUNDS, STEPS = 2, 6
APART = 2.0  # FWHMs
COMPANION = 0.06  # of a point's image: what is fainter on top of it is taken for the PSF's error
UNEXPLAINED = 0.04  # of a point's peak: the residual that it may leave
# A source may be a point beside a mound if its excess is under BLENDED, and the scene's glow is
# over ON_A_SCENE of its peak.
BLENDED, ON_A_SCENE = 1.0, 0.03
# A PSF's error is taken as MARGIN times what is seen of it, but at least BEST of what was feared.
MARGIN, BEST = 3, 0.1


def _new(frame: Frame, known: Points) -> Points:
    """Peaks of the matched filter, with a smooth background taken out of it."""
    camera = frame.camera
    glare = camera.image(known)
    matched = camera.h_dft * -(-2 * camera.fwhm**2 * laplacian(frame.y)).expm1()
    taps = inverse_dft(matched, camera.grid)
    rest = (frame.y - glare).where(
        ~frame.near_clipped, frame.under(glare.relu(), PSF_ERROR * glare)[0]
    )
    response = fourier_filter(rest, matched.conj())
    noise = fourier_filter(frame.noise, dft(taps**2, camera.grid).conj()).clamp_min(1e-30)
    gain = (taps * camera.response).sum()
    nearby = gaussian_blur(glare, camera.fwhm / 2) / camera.response.max()
    score = response / (noise + (COMPANION * gain * nearby) ** 2).sqrt()
    seen = frame.measured > 0.5
    scatter = MAD * score[seen].abs().median() if seen.any() else score.new_ones(())
    peaks = (response == dilated(response, max(round(camera.fwhm / 2), 1))) & seen
    rows, columns = (peaks & (score > DETECTED * scatter.clamp(1, 1.5))).nonzero().T
    place = torch.stack([rows, columns], 1).to(frame.y)
    flux, saturated = response[rows, columns] / gain, frame.clipped[rows, columns]
    found = Points(flux, place, place.new_zeros(len(place), 3), saturated)
    return found[~saturated]


def _saturated(frame: Frame) -> Points:
    """A point at the deepest place in each saturated core."""
    width, clipped = frame.camera.fwhm, frame.clipped
    depth = gaussian_blur(clipped.to(frame.y), width) + 1e-3 * gaussian_blur(frame.y, width / 2)
    peaks = (depth == dilated(depth, math.ceil(1.5 * width))) & clipped
    place = peaks.nonzero().to(frame.y)
    flux = frame.y[peaks] / frame.camera.response.max() * (1 + 4 * depth[peaks].clamp(0, 1)) ** 2
    return Points(flux, place, place.new_zeros(len(place), 3), peaks[peaks])


def _widest(frame: Frame, fit: Fit) -> Tensor:
    """The excess that each may have, from how much the field's bright points differ, and from
    the glow that it stands on, whose own shape misleads the fit."""
    bright = fit.excess[(fit.significance > BRIGHT) & (fit.excess < RESOLVED[1])]
    scatter = MAD * float((bright - bright.median()).abs().median()) if len(bright) > 4 else 0
    over = (3 * frame.glow(fit.points) / (fit.points.flux * frame.camera.response.max())).relu()
    over = over * (over < 1)  # a faint point on a galaxy is more likely a clump
    return (max(4 * scatter, RESOLVED[0]) + over).clamp_max(RESOLVED[1])


def _stand_out(frame: Frame, points: Points) -> Tensor:
    """Whether each is brighter than the scene's own texture, such as a galaxy's clumps.

    That texture is read from its troughs, which fitting points to its crests does not remove.
    """
    camera, at = frame.camera, points.pixels(frame.camera.grid)
    glare = camera.image(points).relu()
    scene, trust = frame.under(glare, 2 * PSF_ERROR * glare + camera.image(points, True))
    matched = camera.h_dft * (-(camera.fwhm**2) * laplacian(frame.y) / 2).expm1() ** 2
    taps = inverse_dft(matched, camera.grid)
    gain, clear = (taps * camera.response).sum(), trust * frame.measured
    troughs = fourier_filter(scene, matched.conj()).clamp_max(0) / gain
    noise = frame.noise * taps.square().sum() / gain**2
    power, floor, share = (
        gaussian_blur(clear * t, 2 * camera.fwhm)[at] for t in (2 * troughs**2, noise, 1)
    )
    power, floor = (t.relu() / share.clamp_min(0.05) for t in (power, floor))
    bright = points.flux * camera.response.max() > CONTRAST * frame.glow(points, scene)
    plainly = points.flux > PLAINLY * power.sqrt()
    return (bright & (points.flux > OVER_TEXTURE * (power - floor).relu().sqrt())) | plainly


def _accuracy(frame: Frame, points: Points) -> tuple[float, float]:
    """PSF_ERROR and SHAPE_SCATTER, or less if the brightest points' cores show that."""
    camera, glare = frame.camera, frame.camera.image(points)
    rest = frame.without(glare)
    excess = (rest - gaussian_blur(rest, camera.fwhm)).square() - frame.noise / frame.in_band
    cores = window(points.corner, 2 * math.ceil(camera.fwhm / 2), camera.grid)
    clear = ((frame.measured > 0.5) & ~frame.near_clipped)[cores].flatten(1).all(1)
    light, noise, excess = (t[cores].sum((1, 2)) for t in (glare**2, frame.noise, excess))
    if (telling := clear & (PSF_ERROR**2 * light > noise)).sum() < AGREEING:
        return PSF_ERROR, SHAPE_SCATTER
    brightest = (light * telling).topk(AGREEING).indices
    error = (excess / light)[brightest].relu().sqrt().quantile(0.5)
    shapes = points.shape[telling] / frame.variance_of_psf
    scatter = (shapes - shapes.median(0).values).abs().median(0).values.max()

    def allowed(seen: Tensor, feared: float) -> float:
        return min(max(MARGIN * float(seen), BEST * feared), feared)

    return allowed(error, PSF_ERROR), allowed(scatter, SHAPE_SCATTER)


def _polished(frame: Frame, points: Points, blended: Points) -> Points:
    """Where the PSF proves good, a point can be told from a mound beside it. The `blended`
    sources, which were too wide over a plain background, are then tried again."""
    points = frame.refined(points, STEPS // 2).points
    frame.psf_error, scatter = _accuracy(frame, points)
    if frame.psf_error == PSF_ERROR:
        return points
    peak, glow = frame.camera.response.max(), frame.glow(blended + points)[: len(blended)]
    if blended := blended[glow > ON_A_SCENE * peak * blended.flux]:
        again, count = frame.refined(blended + points, STEPS, on_mounds=True), len(blended)
        is_point = (again.excess.abs() < RESOLVED[0]) & (again.unexplained < frame.psf_error)
        is_point &= peak * again.points.flux > frame.glow(again.points)
        points = again.points[:count][is_point[:count]] + points
    frame.shape_scatter = scatter
    return frame.refined(points, STEPS, on_mounds=True).points


def find(frame: Frame) -> Points:
    """Each round looks among what the last left, but keeps APART from what it tried, or a
    galaxy would be cut up into a string of beads."""
    nowhere = frame.y.new_zeros(0, 3)
    points = Points(nowhere[:, 0], nowhere[:, :2], nowhere, nowhere[:, 0] > 0)
    blended, tried = points, torch.zeros_like(frame.y)
    apart = round(APART * frame.camera.fwhm)
    for _ in range(ROUNDS):
        new = _new(frame, points)
        if not tried.any():
            new += _saturated(frame)
        if not (new := new[dilated(tried, apart)[new.pixels(tried.shape)] == 0]):
            break
        tried[new.pixels(tried.shape)] = 1
        fit = frame.refined(points + new, STEPS)
        fills = (
            fit.points.flux * frame.camera.response.max()
            > frame.y[fit.points.pixels(tried.shape)] / 2
        )
        is_point = fills.where(
            fit.points.saturated,
            (fit.excess < _widest(frame, fit)) & (fit.unexplained < UNEXPLAINED),
        )
        nearly = (fit.significance > BRIGHT) & (fit.excess < BLENDED) & ~fit.points.saturated
        blended += fit.points[nearly & ~is_point]
        points = fit.points[(fit.significance > KEPT) & is_point]
        points = points[_stand_out(frame, points)]
    return _polished(frame, points, blended) if points else points
