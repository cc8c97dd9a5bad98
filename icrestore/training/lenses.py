"""Random 3-D PSFs to train on, from scalar pupils with aberrations."""

import numpy as np
from scipy import fft, ndimage

from icrestore.training.synthetic import log_uniform

DEPTH, SIDE, GRID = 41, 65, 96


def _intensity(cutoff: float, sine: float, step: float, aberrations: np.ndarray) -> np.ndarray:
    """`cutoff` is NA / wavelength in cycles a pixel, `sine` is NA / index, and `step` is the axial
    bandwidth in cycles a plane. `aberrations` are spherical, two astigmatisms and two comas,
    and then the loss of amplitude at the pupil's rim."""
    down, across = np.meshgrid(*[fft.fftfreq(2 * GRID, 0.5) / cutoff] * 2, indexing="ij")
    r2 = down**2 + across**2
    shapes = [6 * r2**2 - 6 * r2, down**2 - across**2, 2 * down * across]
    shapes += [(3 * r2 - 2) * down, (3 * r2 - 2) * across]
    axial = np.sqrt(1 - sine**2 * r2.clip(max=1)) / (1 - np.sqrt(1 - sine**2))
    planes, inside = (np.arange(DEPTH) - DEPTH // 2)[:, None], r2 <= 1
    phase = (
        2 * np.pi * step * planes * axial[inside] + np.tensordot(aberrations[:5], shapes, 1)[inside]
    )
    pupils = np.zeros((DEPTH, *r2.shape), np.complex64)
    pupils[:, inside] = np.exp(1j * phase - aberrations[5] * r2[inside])
    fine = fft.fftshift(np.abs(fft.ifft2(pupils)) ** 2, (1, 2))
    for axis in (1, 2):  # each pixel gathers the light over its area
        fine = ndimage.convolve1d(fine, [1, 2, 1], axis).take(range(0, 2 * GRID, 2), axis)
    first = GRID // 2 - SIDE // 2
    return fine[:, first : first + SIDE, first : first + SIDE]


def lens(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A widefield, confocal, two-photon or light-sheet PSF, and a somewhat wrong model of it."""
    cutoff = log_uniform(rng, *((0.5, 0.9) if rng.random() < 0.12 else (0.1, 0.5)))
    sine = rng.uniform(0.55, 0.96)
    step = float(np.clip(1.3 * cutoff * rng.lognormal(0, 0.45), 0.1, 0.9))
    aberrations = np.append(rng.normal(0, 0.5, 5) * (rng.random() < 0.35), rng.uniform(-0.5, 0.7))
    kind, pinhole, sheet = (
        rng.random(),
        rng.uniform(0.03, 0.45) / cutoff,
        rng.uniform(0.5, 2) / step,
    )
    tilt = rng.choice([0, 0, 0, rng.uniform(-1, 1)])
    z, y, x = np.ix_(*(np.arange(n) - n // 2 for n in (DEPTH, SIDE, SIDE)))

    def psf(wider: float, deeper: float, errors: np.ndarray) -> np.ndarray:
        if kind > 0.92:
            lateral = (y**2 + (x - tilt * z) ** 2) * (cutoff / wider / 0.22) ** 2
            return np.exp(-(lateral + (z * step / deeper / 0.4) ** 2) / 2)
        light = _intensity(cutoff / wider, sine, step / deeper, aberrations + errors)
        if kind > 0.86:
            return light * np.exp(-((z / sheet) ** 2))
        if kind > 0.65:
            return light * ndimage.gaussian_filter(light, (0, pinhole, pinhole))
        return light

    errors = np.append(rng.normal(0, 0.4, 5), rng.uniform(-1.2, 0.3))
    wrong = psf(rng.lognormal(-0.05, 0.14), rng.lognormal(-0.1, 0.25), errors)
    return psf(1, 1, np.zeros(6)).astype(np.float32), wrong.astype(np.float32)
