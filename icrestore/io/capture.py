"""What a camera's sensor measured, and its development into an sRGB picture."""

import dataclasses
import functools
import math
import struct

import numpy as np
from PIL import ImageCms

from icrestore.io.demosaic import demosaic, tiled

# The exposure brings this quantile of the brightest colour up to white. LibRaw's own uses 0.99.
HIGHLIGHTS = 0.995
BLOCK = 4  # cells a side that are averaged first, so that noise does not count as highlights
STEPS, MOST_STOPS = 3, 4  # to a stop, as a camera's dial has; and chosen, so that night stays dark
TOE = 0.02  # of white: demosaicking a square root with this toe gained 1.4 dB over linear light
_BAND = 256  # rows developed at a time


@functools.cache
def srgb_profile() -> bytes:
    """With a fixed date, so that equal runs give equal files."""
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    return profile[:24] + struct.pack(">6H", 2000, 1, 1, 0, 0, 0) + profile[36:]


def srgb_curve(light: np.ndarray) -> np.ndarray:
    """IEC 61966-2-1, from 0 to 1."""
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


@dataclasses.dataclass(frozen=True)
class Capture:
    """sRGB = curve(matrix @ (2^stops min(balance * values, 1))).

    Every colour is clipped where the first one saturates, which keeps highlights white.
    """

    # Upright float32, 0 at the black level and 1 at the white level, and clipped at neither:
    # a (row, column) mosaic, or (row, column, colour) with one colour or three.
    values: np.ndarray
    pattern: np.ndarray | None  # the mosaic's top left cell, with 0, 1 and 2 for R, G and B
    counts: float  # from black to white
    balance: np.ndarray  # each colour's factor; the least is 1
    matrix: np.ndarray  # (3, colour), from balanced colours to linear sRGB
    stops: float = 0.0

    @property
    def exposure(self) -> float:
        """The factor on the light, and so the level at which `light` is saturated."""
        return float(np.float32(2**self.stops))

    def by_site(self, each: np.ndarray) -> np.ndarray:
        """A number for each colour, laid out to match `values`."""
        each = each.astype(np.float32)
        return each if self.pattern is None else tiled(each[self.pattern], self.values.shape)

    def in_colour(self, values: np.ndarray) -> np.ndarray:
        """Values that are laid out like these, as (row, column, colour)."""
        return values if self.pattern is None else demosaic(values, self.pattern)

    def samples(self) -> np.ndarray:
        """A smaller (row, column, colour) picture of measured values only: one site of each colour
        from each of the least squares that have all three."""
        if (pattern := self.pattern) is None:
            return self.values
        period = math.lcm(*pattern.shape)
        colours = tiled(pattern, (period, period))
        for side in (n for n in range(2, period + 1) if period % n == 0):
            count = period // side
            cells = colours.reshape(count, side, count, side).swapaxes(1, 2).reshape(count**2, -1)
            if all(len({*cell}) == 3 for cell in cells):
                break
        rows, columns = (n // period * count for n in self.values.shape)
        found = np.empty((rows, columns, 3), np.float32)
        for (i, j), cell in zip(np.ndindex(count, count), cells, strict=True):
            for colour in range(3):
                down, across = divmod(int(np.argmax(cell == colour)), side)
                sites = self.values[i * side + down :: period, j * side + across :: period]
                found[i::count, j::count, colour] = sites[: rows // count, : columns // count]
        return found

    def exposed(self, least: float = 0.0) -> "Capture":
        """With the exposure that fills the range, of at least so many stops."""
        samples = self.samples()
        side = min(BLOCK, *samples.shape[:2])
        rows, columns = (n // side for n in samples.shape[:2])
        blocks = samples[: rows * side, : columns * side].reshape(rows, side, columns, side, -1)
        light = np.minimum(blocks.mean((1, 3)) * self.balance, 1) @ self.matrix.T
        top = float(np.clip(np.quantile(light.max(-1), HIGHLIGHTS), 2.0**-MOST_STOPS, 1))
        stops = math.floor(-STEPS * math.log2(top)) / STEPS
        return dataclasses.replace(self, stops=max(stops, min(least, MOST_STOPS)))

    def light(self) -> np.ndarray:
        """Balanced, clipped and exposed, but not demosaicked."""
        return np.minimum(self.values * self.by_site(self.balance), 1) * self.exposure

    def unrestored(self) -> np.ndarray:
        """The light as (row, column, colour)."""
        light = self.light()
        if self.pattern is None:
            return light
        toe = TOE**0.5
        roots = self.in_colour(light / (np.sqrt(light.clip(0) + TOE) + toe))
        return roots * (roots.clip(0) + 2 * toe)

    def developed(self, light: np.ndarray, linear: bool = False) -> np.ndarray:
        """16-bit sRGB from (row, column, colour) light."""
        pixels, matrix = np.empty((*light.shape[:2], 3), np.uint16), self.matrix.astype(np.float32)
        for top in range(0, len(light), _BAND):
            band = (light[top : top + _BAND].clip(max=self.exposure) @ matrix.T).clip(0, 1)
            pixels[top : top + _BAND] = np.rint(65535 * (band if linear else srgb_curve(band)))
        return pixels
