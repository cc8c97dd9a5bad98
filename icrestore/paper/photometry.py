"""What a restoration does to stars, measured as an astronomer would, on simulated fields."""

import dataclasses
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy import ndimage

import icrestore
from icrestore.engine.levels import MAD
from icrestore.errors import need
from icrestore.io import formats
from icrestore.paper import data
from icrestore.paper.content import sky
from icrestore.psf.stars import sources

APERTURE, ANNULUS = 4.5, (5.5, 7.0)  # pixels, for stars that were 4 wide
BRIGHT, FAINT = 1e5, 4e3  # electrons
FULL_WELL = 65535.0
HUBBLE_PIXELS = 0.168 / 0.03  # along the side of one of Subaru's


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
    with mock.patch("icrestore.pipeline.stars.survey", lambda measurement, _: (measurement, [])):
        return icrestore.restore(frame, kernel=psf).image


def stars(seeds: range = range(6)) -> Iterator[str]:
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
            f"{name}: deepest ring {ring.min():.1f} sigma; worst bright flux {error.max():.1%}, "
            f"and {np.sort(error)[-2]:.1%} in the other fields; "
            f"faint bias {bias.mean():+.1%}; centroids {moved.max():.3f} px; "
            f"FWHM 4 to {width.mean():.2f}; galaxy {galaxy.mean():.2f} dB"
        )


def _dug(y: np.ndarray, x: np.ndarray) -> int:
    """Pixels that lie 5 deviations under the darkest sky within 20 pixels, and did not before."""
    smooth = ndimage.median_filter(y, 5)
    rounding = 12**-0.5 * np.array_equal(y, y.round())  # most whole counts can equal their median
    deviation = max(MAD * np.median(np.abs(y - smooth)), rounding)
    lowest = ndimage.minimum_filter(smooth, 41) - 5 * deviation
    return int(((x < lowest) & (y >= lowest)).sum())


def real_sky() -> Iterator[str]:
    """With no flags. Each site of a Bayer mosaic has a sky of its own."""
    folder = data.real("sky")
    for path in [*sorted(folder.glob("*.f*")), min(folder.glob("hatp32/*"))]:
        with tempfile.TemporaryDirectory() as scratch:
            result = icrestore.restore_file(path, Path(scratch, "result.fits"))
        y, x = formats.read(path).pixels.astype(np.float32), result.image.astype(np.float32)
        step = 2 if any("Bayer mosaic" in note for note in result.notes) else 1
        sites = (np.s_[i::step, j::step] for i, j in np.ndindex(step, step))
        dug = sum(_dug(y[site], x[site]) for site in sites)
        line = f"{path.name}: kernel {result.kernel_name}, {dug} dug"
        found = sources(y, np.inf)
        if "fwhm_before" in result.report:
            peaks = tuple(found.places[found.stars].round().astype(int).T)
            ground = ndimage.grey_opening(ndimage.median_filter(y, 5), 15)
            before, after = ((ndimage.maximum_filter(i, 3) - ground)[peaks] for i in (y, x))
            rise = np.quantile(after / before, [0.1, 0.5])
            line += ", FWHM {fwhm_before} to {fwhm_after}".format(**result.report)
            line += f", peaks rise {rise[1]:.1f} times, and 9 in 10 by {rise[0]:.1f}"
        yield f"{line}, {len(result.warnings)} warning(s)"


class _Scene:
    """One of Subaru's cut-outs in the i band, with Hubble's picture of it."""

    def __init__(self, name: str) -> None:
        fits, wcs = need("astropy.io.fits", "fits"), need("astropy.wcs", "fits")
        folder, band, rim = data.real("ground-and-space"), 2, 12
        frames, ours = fits.getdata(folder / f"Cut_HSC{name}.fits", header=True)
        space, theirs = fits.getdata(folder / f"Cut_HST{name}.fits", header=True)
        self.y, self.psf = frames[band], fits.getdata(folder / "PSF_HSC.fits")[band].astype(float)
        self.hubbles_psf = fits.getdata(folder / "PSF_HST.fits").astype(float)
        on_sky = wcs.WCS(ours).celestial.pixel_to_world(*np.indices(self.y.shape)[::-1])
        places = np.array(wcs.WCS(theirs).celestial.world_to_pixel(on_sky))[::-1]
        self.inside = np.logical_and(places > rim, places < len(space) - rim).all(0)
        averaged = ndimage.uniform_filter(space.astype(float), 5)
        shifts = np.indices((13, 13)).reshape(2, -1).T[..., None] - 6
        self.views = [
            ndimage.map_coordinates(averaged, places[:, self.inside] + s, order=1) for s in shifts
        ]

    def unexplained(self, image: np.ndarray) -> float:
        """Of Hubble's variance, once a gain, a sky level and a small shift are fitted."""
        return float(1 - np.corrcoef(image[self.inside], self.views)[0, 1:].max() ** 2)

    def as_hubble_sees(self, image: np.ndarray, rim: int = 40) -> np.ndarray:
        """Hubble's own PSF puts a third of a star's light outside one of Subaru's pixels. So even
        the true scene matches Hubble's picture only after that blur."""
        padded = np.pad(image.astype(float), rim, "reflect")
        places = np.arange(len(self.hubbles_psf)) / HUBBLE_PIXELS
        waves = np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(len(padded)), places))
        transfer = np.abs(waves @ self.hubbles_psf @ waves.T)
        return np.fft.ifft2(np.fft.fft2(padded) * transfer).real[rim:-rim, rim:-rim]

    def restored(self, **flags: Any) -> np.ndarray:
        fits = need("astropy.io.fits", "fits")
        with tempfile.TemporaryDirectory() as scratch:
            frame, psf = Path(scratch, "frame.fits"), Path(scratch, "psf.fits")
            fits.writeto(frame, self.y)
            fits.writeto(psf, self.psf)
            return icrestore.restore_file(frame, kernel=psf, **flags).image[::-1]


def hubble() -> Iterator[str]:
    """Subaru's i band against Hubble's F814W, averaged over Subaru's pixels. The score is the share
    of Hubble's variance that is left."""
    for name in ("", "1"):
        scene = _Scene(name)
        images = {"input": scene.y, "fast": scene.restored()}
        for count in (30, 100, 300, 1000):
            images[f"Richardson-Lucy after {count}"] = scene.restored(
                method="richardson-lucy", iterations=count
            )
        for how, seen in (("through Hubble's PSF", scene.as_hubble_sees), ("as is", np.asarray)):
            scores = (f"{n} {scene.unexplained(seen(image)):.3f}" for n, image in images.items())
            yield f"Cut_HSC{name}, {how}: {', '.join(scores)}"
