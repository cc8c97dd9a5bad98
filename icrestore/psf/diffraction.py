"""A microscope's PSF from its optics: Richards and Wolf's Debye integral, through an interface.

For light of wavenumber k in vacuum, a point at depth d in a sample of index n_s, and the objective
focused to a nominal depth z through a medium of index n,

    I(z, r) = |I_0|^2 + 2 |I_1|^2 + |I_2|^2
    I_m = integral over t from 0 to asin(NA / n) of
          sqrt(cos t) sin t  a_m  J_m(k n r sin t)  exp(i k (n_s d cos s - n z cos t))
    a_0 = t_s + t_p cos s,   a_1 = t_p sin s,   a_2 = t_s - t_p cos s

where n_s sin s = n sin t, and t_s and t_p are Fresnel's coefficients. It is the focus of circularly
polarised light and, by reciprocity, the image of a dipole that turns freely. With I_em and I_ex for
the two wavelengths, a widefield PSF is I_em, a confocal one I_ex (I_em * pinhole), and a two-photon
one I_ex^2. Lengths are in micrometres.
"""

import dataclasses
import functools
import math

import numpy as np
from scipy import sparse, special
from scipy.interpolate import CubicSpline

from icrestore.limits import MAX_PSF_RADIUS
from icrestore.psf import resampling
from icrestore.psf.instrument import CONFOCAL, TWO_PHOTON, WIDEFIELD, Microscope

# Samples along r in an Airy radius: for the integral, and after a spline. Doubling both moves a
# kernel by under 0.1% of its peak.
SAMPLES, FINE_SAMPLES = 10, 50
RINGS = 12  # Airy radii around the cone. 1.4% of an Airy pattern's light lies beyond them
WIDEST, DEEPEST = 150, 200  # Airy radii and axial widths, which bound the time under coarse voxels
SECTION = 12  # axial widths. A scanning PSF's light falls as 1 / z^2, and about 1% lies beyond
NEGLIGIBLE = {2: 0.002, 3: 0.007}  # of a scanning PSF's light: cropped from each of its axes
SPARE_NODES = 24  # of the quadrature, beyond one for every three radians of phase
FOCUS_SAMPLES = 401  # along the axis, in each of two searches for the brightest plane


def _nodes(count: float, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    places, weights = special.roots_legendre(math.ceil(count))
    return low + (high - low) * (places + 1) / 2, weights * (high - low) / 2


def intensity(scope: Microscope, wavelength: float, z: np.ndarray, r: np.ndarray) -> np.ndarray:
    """I(z, r) as (z, r), for a wavelength in nanometres."""
    k, n, n_s = 2e3 * math.pi / wavelength, scope.immersion, scope.sample_index
    depth = abs(scope.depth) if n_s != n else 0.0
    widest, critical = math.asin(scope.na / n), math.asin(min(scope.na, n_s) / n)
    phase = k * scope.na * widest * (r.max() * n / scope.na + np.abs(z).max() + depth)
    t, weights = _nodes(phase / 3 + SPARE_NODES, 0, critical)
    if critical < widest:  # cos s has a branch point there, and beyond it the light is evanescent
        more = _nodes(phase / 3 * (1 - critical / widest) + SPARE_NODES, critical, widest)
        t, weights = np.r_[t, more[0]], np.r_[weights, more[1]]
    cos_t, sin_s = np.cos(t), np.sin(t) * n / n_s
    cos_s = np.sqrt(1 - sin_s**2 + 0j)
    t_s, t_p = (2 * n * cos_t / (a * cos_t + b * cos_s) for a, b in ((n, n_s), (n_s, n)))
    waves = np.exp(1j * k * (n_s * depth * cos_s - n * np.outer(z, cos_t)))
    waves *= weights * cos_t**0.5 * np.sin(t)
    v = (k * n * np.outer(np.sin(t), r)).clip(min=1e-6)
    j0, j1 = special.j0(v), special.j1(v)
    terms = (
        (t_s + t_p * cos_s, j0),
        (2**0.5 * t_p * sin_s, j1),
        (t_s - t_p * cos_s, 2 * j1 / v - j0),
    )
    return np.sum([(part(waves * a) @ j) ** 2 for a, j in terms for part in (np.real, np.imag)], 0)


def focus(scope: Microscope) -> float:
    """The nominal depth at which the point is brightest. A mismatch moves it from the true one."""
    if scope.sample_index == scope.immersion:
        return 0.0
    paraxial = abs(scope.depth) * scope.immersion / scope.sample_index
    best, reach = paraxial, paraxial / 2 + 2 * scope.axial_width
    for _ in range(2):
        z = best + np.linspace(-reach, reach, FOCUS_SAMPLES)
        on_axis = math.prod(intensity(scope, each, z, np.zeros(1)) for each in scope.wavelengths)
        best, reach = float(z[np.argmax(on_axis)]), z[1] - z[0]
    return best


def _overlap(radius: np.ndarray, other: float, apart: np.ndarray) -> np.ndarray:
    """The area that two discs share."""
    radius, apart = radius.clip(min=1e-9), apart.clip(min=1e-9)
    area = np.zeros(np.broadcast_shapes(radius.shape, apart.shape))
    for a, b in ((radius, other), (other, radius)):
        angle = np.arccos(((apart**2 + a**2 - b**2) / (2 * apart * a)).clip(-1, 1))
        area += a**2 * (angle - np.sin(2 * angle) / 2)
    return area


def _spline(knots: np.ndarray, values: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Of (z, r) values, which are flat on the axis."""
    return CubicSpline(knots, values, 1, ("clamped", "not-a-knot"))(r)


def _profile(scope: Microscope, z: np.ndarray, reach: float) -> tuple[np.ndarray, float]:
    """The PSF as (z, r) out to `reach`, and the step along r."""
    pinhole = (scope.pinhole or 0) * scope.airy_radius * scope.wavelengths[-1] / scope.wavelength
    step, coarse = (scope.airy_radius / count for count in (FINE_SAMPLES, SAMPLES))
    r = step * np.arange((reach + pinhole) / step + 2)
    knots = coarse * np.arange(r[-1] / coarse + 2)
    first, *rest = (_spline(knots, intensity(scope, w, z, knots), r) for w in scope.wavelengths)
    if scope.kind != CONFOCAL:
        return first**2 if scope.kind == TWO_PHOTON else first, step
    # Each ring of the emitted light counts for the area of it that the pinhole passes.
    areas = _overlap(r[:, None] + step / 2, max(pinhole, step), knots)
    return first * _spline(knots, rest[0] @ np.diff(areas, axis=0, prepend=0), r), step


def _over_pixels(
    profile: np.ndarray, step: float, centres: list[np.ndarray], sides: list[float]
) -> np.ndarray:
    """Its mean over pixels with those centres and sides, as (z, row, column)."""
    # Gauss's rule needs about three points in an Airy radius, and a few to spare.
    rules = [_nodes(4 * side / (step * FINE_SAMPLES) + 2, -side / 2, side / 2) for side in sides]
    y, x = (np.add.outer(places, rule[0]) for places, rule in zip(centres, rules, strict=True))
    r = np.hypot(y[:, None, :, None], x[None, :, None, :]) / step
    weights, below = np.outer(rules[0][1], rules[1][1]), r.astype(int)
    pixels = np.arange(len(y) * len(x)).repeat(weights.size)
    size = (len(y) * len(x), profile.shape[1])
    means = sum(
        sparse.csr_array(((weights * share).ravel(), (pixels, place.ravel())), size) @ profile.T
        for share, place in ((1 + below - r, below), (r - below, below + 1))
    )
    return np.reshape(np.transpose(means), (-1, len(y), len(x)))


@functools.lru_cache(maxsize=8)  # the pictures of a folder mostly share their optics
def _psf(scope: Microscope, voxel: tuple[float, ...], planes: int, binning: int) -> np.ndarray:
    *axial, down, across = voxel
    deep = axial[0] if axial else scope.axial_width
    widths = DEEPEST if scope.kind == WIDEFIELD else SECTION * max(scope.pinhole or 1, 1)
    centre = focus(scope)
    smear = abs(centre - abs(scope.depth) * scope.immersion / scope.sample_index) * bool(centre)
    reach = min(widths * scope.axial_width + 4 * smear, DEEPEST * scope.axial_width)
    half = min(planes // 2, MAX_PSF_RADIUS[0], max(int(reach / deep), 1))
    z = deep * np.arange(-half, half + 1)
    cone = (z[-1] + smear) * math.tan(math.asin(scope.na / scope.immersion))
    widest = WIDEST if scope.kind == WIDEFIELD else WIDEST / 3
    radius = min(cone + RINGS * scope.airy_radius, widest * scope.airy_radius)
    centres = [
        side * np.arange(min(math.ceil(radius / side) + binning // 2, MAX_PSF_RADIUS[1]) + 1)
        for side in (down, across)
    ]
    sides = [down * binning, across * binning]
    corner = math.hypot(centres[0][-1] + sides[0], centres[1][-1] + sides[1])
    z = centre + (z if scope.depth >= 0 else -z) if centre else z[half:]  # else it is symmetric
    quadrant = _over_pixels(*_profile(scope, z, corner), centres, sides).clip(min=0)
    kernel = np.pad(
        quadrant, [(2 * half + 1 - len(z), 0), *((len(c) - 1, 0) for c in centres)], "reflect"
    )
    if scope.kind != WIDEFIELD:
        kernel = resampling.cropped(kernel, NEGLIGIBLE[len(voxel)])
    return (kernel if axial else kernel[0]) / kernel.sum()


def psf(
    scope: Microscope, voxel: tuple[float, ...], planes: int = 1, binning: int = 1
) -> np.ndarray:
    """For a `voxel` of (z, y, x) in a stack of so many `planes`, or the focal plane for (y, x).

    It sums to 1, and its brightest point is at size // 2. Each value is the mean over the area of
    a detector's pixel, which is `binning` voxels wide.
    """
    matched = scope.sample_index == scope.immersion
    scope = dataclasses.replace(scope, depth=0.0) if matched else scope
    return _psf(scope, tuple(voxel), planes if len(voxel) == 3 else 1, binning).copy()
