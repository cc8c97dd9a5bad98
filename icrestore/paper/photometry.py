"""What a restoration does to stars, measured as an astronomer would, on simulated fields."""

import dataclasses
from collections.abc import Iterator
from unittest import mock

import numpy as np
from scipy import ndimage

import icrestore
from icrestore.paper.content import sky
from icrestore.pipeline import stars

APERTURE, ANNULUS = 4.5, (5.5, 7.0)  # pixels, for stars that were 4 wide
BRIGHT, FAINT = 1e5, 4e3  # electrons
FULL_WELL = 65535.0
CAMERA = {"gain": 1.0, "read_noise": sky.READ_NOISE}


@dataclasses.dataclass(frozen=True)
class Figures:
    ring: float  # the deepest, under the sky, in deviations of its noise
    bright_error: float  # the worst, as a share of the flux
    faint_bias: float
    centroid: float  # the furthest that a bright star moved, in pixels
    width: float  # the bright stars' median FWHM
    galaxy: float  # PSNR, away from the stars


def figures(image: np.ndarray, field: sky.Field, full_well: float = np.inf) -> Figures:
    """Stars are measured over the true galaxy, and saturated ones are not measured."""
    light, grid = image - sky.SKY - field.galaxy, np.indices(image.shape)
    nearest, rows = np.full(image.shape, np.inf), []
    for place, flux in zip(field.places, field.fluxes, strict=True):
        offsets = grid - place[:, None, None]
        nearest = np.minimum(nearest, distance := np.hypot(*offsets))
        inside, around = distance < APERTURE, (distance > ANNULUS[0]) & (distance < ANNULUS[1])
        star = light[inside] - np.median(light[around])
        width = 2 * np.sqrt(np.log(2) * star.sum() ** 2 / (2 * np.pi * (star**2).sum()))
        moved = np.hypot(*(offsets[:, inside] @ star / star.sum()))
        if field.frame[inside].max() < full_well:
            rows.append((flux, star.sum() / flux - 1, moved, width))
    fluxes, errors, moves, widths = np.transpose(rows)
    bright, scored = (
        fluxes >= BRIGHT,
        (nearest > 7) & (ndimage.gaussian_filter(field.galaxy, 3) > 15),
    )
    return Figures(
        float((image.min() - sky.SKY) / np.hypot(sky.SKY**0.5, sky.READ_NOISE)),
        float(np.abs(errors[bright]).max()),
        float(np.mean(errors[fluxes <= FAINT])),
        float(moves[bright].max()),
        float(np.median(widths[bright])),
        float(10 * np.log10(field.galaxy.max() ** 2 / np.mean(light[scored] ** 2))),
    )


def one_layer(frame: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """`fast`, as if the frame were no star field."""
    with mock.patch.object(stars, "survey", lambda measurement, _: (measurement, [])):
        return icrestore.restore(frame, kernel=psf, **CAMERA).image  # type: ignore[arg-type]


def simulated(seeds: range = range(6)) -> Iterator[str]:
    found: dict[str, list[Figures]] = {}
    for field in map(sky.field, seeds):
        for name, image, well in (
            ("one layer, true PSF", one_layer(field.frame, field.psf), np.inf),
            ("true PSF", icrestore.restore(field.frame, kernel=field.psf).image, np.inf),
            (
                "no flags, saturated",
                icrestore.restore(field.frame.clip(max=FULL_WELL)).image,
                FULL_WELL,
            ),
        ):
            found.setdefault(name, []).append(figures(image, field, well))
    for name, each in found.items():
        ring, error, bias, moved, width, galaxy = np.transpose([*map(dataclasses.astuple, each)])
        yield (
            f"{name}: deepest ring {ring.min():.1f} sigma; worst bright flux {error.max():.1%}; "
            f"faint bias {bias.mean():+.1%}; centroids {moved.max():.3f} px; "
            f"FWHM 4 to {width.mean():.2f}; galaxy {galaxy.mean():.2f} dB"
        )
