"""Star fields with a galaxy, for measuring photometry. The training draws none of them."""

import dataclasses

import numpy as np
from scipy import ndimage, signal

SKY, READ_NOISE = 200.0, 5.0  # electrons
FLUXES = 1e3, 1e7


@dataclasses.dataclass(frozen=True)
class Field:
    frame: np.ndarray  # as measured, in electrons
    psf: np.ndarray
    galaxy: np.ndarray  # over the sky, before the blur
    places: np.ndarray  # (star, 2)
    fluxes: np.ndarray


def _moffat(offsets: np.ndarray, fwhm: float, beta: float) -> np.ndarray:
    """Slightly elliptical, and of unit flux."""
    down, across = offsets
    width2 = fwhm**2 / 4 / (2 ** (1 / beta) - 1)
    r2 = ((down + 0.08 * across) * 1.05) ** 2 + (across / 1.05) ** 2
    return (beta - 1) / (np.pi * width2) * (1 + r2 / width2) ** -beta


def _galaxy(rng: np.random.Generator, side: int) -> np.ndarray:
    """An inclined spiral: a bulge, a disk with two arms, and clumps and dust along them."""
    down, across = np.indices((side, side)) - side * rng.uniform(0.4, 0.6, (2, 1, 1))
    place = (across + 1j * down) * np.exp(1j * rng.uniform(0, np.pi))
    place = (place.real + 1j * place.imag / rng.uniform(0.55, 0.9)) / (side / 16)
    r = np.abs(place)
    arms = (1 + np.cos(2 * np.angle(place) - 6 * np.log(r + 0.3))) ** 2
    texture = ndimage.gaussian_filter(rng.normal(size=r.shape), 2)
    disk = np.exp(-r + 0.3 * texture / texture.std()) * (0.5 + 0.5 * arms * np.tanh(r**2))
    return 1500 * disk + 6000 * np.exp(-np.hypot(r, 0.06) / 0.18)


def field(seed: int, side: int = 320, stars: int = 70, fwhm: float = 4.0) -> Field:
    """Stars over four decades of flux, no two nearer than 3.5 FWHM."""
    rng, places = np.random.default_rng(seed), list[np.ndarray]()
    while len(places) < stars:
        place = rng.uniform(8, side - 8, 2)
        places += [place] * all(np.hypot(*(place - other)) > 3.5 * fwhm for other in places)
    fluxes = FLUXES[0] * (FLUXES[1] / FLUXES[0]) ** np.linspace(0, 1, stars) ** 2
    beta, radius = rng.uniform(2.8, 4.5), round(6 * fwhm)
    psf = _moffat(np.indices((2 * radius + 1,) * 2) - radius, fwhm, beta)
    galaxy, psf = _galaxy(rng, side), psf / psf.sum()
    light = SKY + signal.fftconvolve(np.pad(galaxy, radius, "edge"), psf, "valid")
    for place, flux in zip(places, fluxes, strict=True):
        light += flux * _moffat(np.indices(light.shape) - place[:, None, None], fwhm, beta)
    frame = rng.poisson(light) + rng.normal(0, READ_NOISE, light.shape)
    return Field(frame.astype(np.float32), psf, galaxy, np.reshape(places, (-1, 2)), fluxes)
