"""How much of the specimen or the sky one pixel covers, where a file says so."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple
from xml.etree import ElementTree

from icrestore.io import imagej
from icrestore.io.optics import Spacing
from icrestore.io.picture import INCH, Picture

LENGTH, ANGLE = "µm", "arcsec"
# Resolutions that cameras, editors and plotting programs write whatever the picture shows.
PRINT_DPI = (1, 72, 75, 90, 96, 100, 120, 144, 150, 180, 200, 220, 240, 300, 350, 360, 600, 1200)
_ROUNDING = 0.02  # 72 dpi is stored as 28 pixels a centimetre, at worst
_MICROMETRES = {"pm": 1e-6, "å": 1e-4, "nm": 1e-3, "um": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}
_ARCSECONDS = {"mas": 1e-3, "arcsec": 1.0, "arcmin": 60.0, "deg": 3600.0, "rad": 648e3 / math.pi}
_PLATE_SCALES = ("PIXSCALE", "PIXELSCL", "PIXSCAL1", "SECPIX")  # FITS keywords, in arcseconds


class PixelSize(NamedTuple):
    down: float
    across: float
    unit: str  # LENGTH or ANGLE
    deep: float | None = None  # the step between a z-stack's planes, in micrometres

    def finer(self, scale: int) -> "PixelSize":
        return self._replace(down=self.down / scale, across=self.across / scale)

    def __str__(self) -> str:
        sides = dict.fromkeys(f"{side:.4g}" for side in (self.across, self.down))
        step = f" and {self.deep:.4g} in z" if self.deep else ""
        return f"{' x '.join(sides)} {self.unit}{step}"


def _converted(value: Any, unit: str) -> tuple[float, str]:
    unit = re.sub("[\xb5\u03bc]|micro(?=m$)", "u", unit.strip().lower())
    unit = re.sub("^degrees?$", "deg", re.sub("^microns?$", "um", unit))
    if unit in _ARCSECONDS:
        return float(value) * _ARCSECONDS[unit], ANGLE
    return float(value) * _MICROMETRES[unit], LENGTH


def micrometres(unit: str) -> float | None:
    """In one of a unit of length."""
    try:
        size, kind = _converted(1, unit)
    except KeyError:
        return None
    return size if kind == LENGTH else None


def _of_sides(down: tuple[float, str], across: tuple[float, str]) -> PixelSize | None:
    return PixelSize(down[0], across[0], down[1]) if down[1] == across[1] else None


def _ome(xml: str) -> PixelSize | None:
    node = ElementTree.fromstring(xml).find(".//{*}Pixels")
    if node is None or "PhysicalSizeX" not in node.attrib:
        return None
    keys = ("PhysicalSizeY" if "PhysicalSizeY" in node.attrib else "PhysicalSizeX", "PhysicalSizeX")
    return _of_sides(*(_converted(node.get(key), node.get(f"{key}Unit", "um")) for key in keys))


def _tiff(picture: Picture) -> PixelSize | None:
    if picture.native.get("ome") and (size := _ome(picture.native["ome"])):
        return size
    if picture.dpi is None:
        return None
    across, down = picture.dpi
    calibrated = (imagej.units_per_inch(picture.native.get("imagej") or {}) or 0) > 2.54
    if not calibrated and any(math.isclose(across, dpi, rel_tol=_ROUNDING) for dpi in PRINT_DPI):
        return None
    return PixelSize(INCH / down, INCH / across, LENGTH)


def _fits_step(header: Any, axis: int) -> tuple[float, str] | None:
    """The length of one pixel's step along an axis, however the world's axes are turned."""
    if any(f"CD{world}_{axis}" in header for world in (1, 2)):
        step = math.hypot(*(header.get(f"CD{world}_{axis}", 0) for world in (1, 2)))
    else:
        turn = {w: header.get(f"PC{w}_{axis}", float(w == axis)) for w in (1, 2)}
        step = math.hypot(*(header.get(f"CDELT{w}", 1) * turn[w] for w in (1, 2)))
    unit = str(header.get(f"CUNIT{axis}") or "deg")
    if (step, unit) == (1, "deg") or unit.lower().startswith("pix"):  # the standard's defaults
        return None
    return _converted(step, unit)


def _fits(header: Any) -> PixelSize | None:
    if (across := _fits_step(header, 1)) and (down := _fits_step(header, 2)):
        return _of_sides(down, across)
    scale = next((float(header[key]) for key in _PLATE_SCALES if key in header), None)
    return None if scale is None else PixelSize(scale, scale, ANGLE)


def pixel_size(picture: Picture) -> PixelSize | None:
    """From its spacing, a TIFF's resolution, or FITS. None if it is absent or unreadable."""
    try:
        if picture.format == "fits":
            size = _fits(picture.native["header"])
        elif picture.format == "tiff":
            size = _tiff(picture)
        else:
            _, down, across, _ = picture.spacing or (None,) * 4
            size = PixelSize(down, across, LENGTH) if down and across else None
    except Exception:  # metadata may hold anything, and the picture is of use without it
        return None
    return size if size and all(0 < side < math.inf for side in size[:2]) else None


def voxel_size(picture: Picture, given: Sequence[float] = ()) -> PixelSize | None:
    """With the step in z, where that is known. (z, y, x) or (y, x) that are `given` come first."""
    size = PixelSize(given[-2], given[-1], LENGTH) if given else pixel_size(picture)
    if size is None or size.unit != LENGTH:
        return size
    return size._replace(deep=given[0] if len(given) == 3 else (picture.spacing or Spacing()).z)
