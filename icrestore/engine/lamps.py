"""Lights that are past white, in a blurred picture that is clipped there.

A saturated pixel is only a bound, but a lamp's light also spills into pixels that are not, and the
rest of the scene rings unless that is accounted for (Whyte, Sivic and Zisserman, 2014).
The constants were chosen on simulated night scenes of the training photographs.
"""

import dataclasses

import torch
import torch.nn.functional as F
from torch import Tensor

from icrestore.engine import highlights
from icrestore.engine.operators import Operator
from icrestore.engine.operators.response import ToneCurve
from icrestore.engine.padding import fill
from icrestore.engine.problem import Problem

NEARLY_WHITE = 0.97  # compression leaves saturated pixels a little under their limit
NOISIEST = 0.04  # of white: under more noise, clipped pixels need not be lit past it
STEPS, FLOOR = 80, 0.01  # of the fit, and the light that is added to keep its ratios finite
LAMP, SKIRT, SKIRT_PIXELS = 2.0, 0.7, 4  # in whites: a lamp's core, and what belongs to it nearby
SPECKLING = 0.015  # of white: noise at which the fit's own specks may be as bright as LAMP
# The shares of the lamps' blurred image that may be wrong, at a pixel and beside it.
FIT_ERROR, SPILT_ERROR = 0.3, 0.09
NIGHT = 2.5  # the top of a picture over its mean, as shown, from which it may hold streaks
HOLLOW = 16  # pixels: the widest hole in a lamp that is filled
HIDDEN = 0.05  # in whites: a saturated pixel with this much glare says nothing of the scene


def _white(problem: Problem) -> float | None:
    """The value at which the picture is clipped, if it is."""
    if problem.clipped is None or not (problem.clipped > 0).any():
        return None
    return float(problem.y[problem.clipped > 0].min())


def may_be_present(problem: Problem) -> bool:
    """Bright lights without a tone curve are left to `highlights`, which can use the prior."""
    a = problem.operator
    if problem.is_volume or a.scale > 1 or not a.support_radius:
        return False
    is_toned = a.in_light()[1] is not None
    if highlights.are_present(problem):
        return is_toned
    if (white := _white(problem)) is None:  # a small light's streak need not reach it
        white = float(problem.y.max())
        if not (is_toned and white > NIGHT * problem.brightness):
            return False
    return _is_quiet(problem, white)


def _is_quiet(problem: Problem, white: float) -> bool:
    return float(problem.noise.variance(torch.tensor(white)).sqrt()) < NOISIEST * white


def has_saturated_area(problem: Problem) -> bool:
    """Whether a blurred picture is clipped at white over 3x3 pixels or more."""
    if problem.clipped is None or not problem.operator.support_radius:
        return False
    return not bool(highlights.grown(problem.clipped <= 0, 1).all())


def are_lost_in_noise(problem: Problem) -> bool:
    """Whether a dark scene has lamps that cannot be separated, and so will ring."""
    white = _white(problem)
    if white is None or white < NIGHT * problem.brightness or _is_quiet(problem, white):
        return False
    return not highlights.are_present(problem) and has_saturated_area(problem)


def _deconvolved(a: Operator, light: Tensor, saturated: Tensor, measured: Tensor) -> Tensor:
    """Richardson-Lucy steps with momentum, in which a saturated pixel can only ask for more."""
    seen, light = a.adjoint(measured), light.clamp_min(0) + FLOOR
    seen = seen.clamp_min(0.05 * seen.max())
    u = previous = light
    for step in range(STEPS):
        trend = ((u + 1e-9) / (previous + 1e-9)).clamp(0.5, 2)
        previous, u = u, u * trend ** (step / (step + 5))
        excess = light / a.forward(u).clamp_min(FLOOR / 10) - 1
        excess = excess.where(~saturated, excess.clamp_min(0))
        u = u * (1 + a.adjoint(measured * excess.clamp_max(9)) / seen).clamp(0.1, 4)
    return u - FLOOR


def _with_holes(core: Tensor) -> Tensor:
    """And with any small hole that it closes round. The measurement cannot tell a broad lamp from
    a brighter ring, but a lamp is seldom hollow, in any colour."""
    sides = []
    for axis in (-2, -1):
        window = [1, 1]
        window[axis] = HOLLOW + 1
        padded = F.pad(core.float(), (0, 0, HOLLOW, HOLLOW) if axis == -2 else (HOLLOW, HOLLOW))
        near = F.max_pool2d(padded, window, 1) > 0
        sides += [near.narrow(axis, start, core.shape[axis]) for start in (0, HOLLOW)]
    outside, wall = ~torch.stack(sides).all(0), highlights.grown(core, 1)
    reached = outside & ~wall
    for _ in range(HOLLOW):  # the outside leaks in between separate lamps
        reached = highlights.grown(reached, 1) & ~wall
    return core | ~(outside | highlights.grown(reached, 1))


def separate(problem: Problem) -> tuple[Problem, Tensor | float]:
    """The problem without its lamps, and what they add to its solution's values."""
    y, white, (a, curve) = problem.y, _white(problem), problem.operator.in_light()
    is_toned = curve is not None
    curve, measured = curve or ToneCurve(), problem.masked(torch.ones_like(y))
    top = y.new_tensor(min(white or float(y.max()), highlights.TOP))
    saturated = (y >= NEARLY_WHITE * (white or torch.inf)) & (measured > 0)
    unit, light = curve.decode(top), curve.decode(y)
    u = _deconvolved(a, light / unit, saturated, measured)
    noise = problem.noise.variance(top).sqrt() / top
    least = LAMP * (1 + (noise / SPECKLING) ** 2)
    lit, grey = u > least, u.median(1, keepdim=True).values
    plainly_lit = is_toned and bool((grey > 2 * least).any())
    solid = F.avg_pool2d(y, 3, 1, 1) >= NEARLY_WHITE * top  # noise clips single pixels too
    struck = lit | (a.forward(u * lit) > SKIRT)  # a curved streak does not pass through its lamp
    if not (plainly_lit or (struck & highlights.grown(solid, 1)).any()):
        return problem, 0.0
    for _ in range(SKIRT_PIXELS):
        lit = highlights.grown(lit, 1) & (u > SKIRT)
    lit = highlights.grown(lit, 1)
    ground = fill(u.clamp(0, 1), ~highlights.grown(lit, 1))
    lamps = (u - ground).clamp_min(0) * lit
    glare = a.forward(lamps).clamp_min(0)

    rest = curve.encode((light - unit * glare).clamp_min(0))
    beside = F.max_pool2d(glare.amax(1, keepdim=True), 3, 1, 1)
    error = unit * torch.maximum(FIT_ERROR * glare, SPILT_ERROR * beside)
    usual = problem.noise.variance(y) * problem.noise_scale**2
    trust = usual * curve.slope(rest) ** 2 / (usual * curve.slope(y) ** 2 + error**2)
    trust = trust.clamp_max(1) * ~(saturated & (glare > HIDDEN))
    rest = fill(rest, trust > 0.3).lerp(rest, trust.sqrt())
    clipped = None if problem.clipped is None else problem.clipped * (glare <= HIDDEN)
    # Nothing shows what lies under a lamp, so one that is clipped must reach white unaided.
    under = curve.encode(unit * ground) * (1 - (2 * u - 1.5).clamp(0, 1) * (white is not None))
    added = (curve.encode(unit * (ground + lamps)) - under) * lit
    added = added.maximum(top).where(saturated & _with_holes(grey > least), added)
    return dataclasses.replace(problem, y=rest, clipped=clipped).trusting(trust), added
