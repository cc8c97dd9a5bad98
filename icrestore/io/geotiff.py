"""GeoTIFF's and GDAL's tags, which keep a picture's place on the ground at another size."""

from typing import Any

import numpy as np
import tifffile

from icrestore.io.picture import Picture

_SCALE, _TIE_POINTS, _MATRIX, _KEYS, _RPC = 33550, 33922, 34264, 34735, 50844
_PLACING = (_SCALE, _TIE_POINTS, _MATRIX, _RPC)
_CODES = (*_PLACING, _KEYS, 34736, 34737, 42112, 42113)
_RASTER_TYPE, _PIXEL_IS_POINT = 1025, 2
Tag = tuple[int, int, int, Any, bool]  # as tifffile takes an extra one


def extract(page: tifffile.TiffPage) -> list[Tag]:
    found = (page.tags[code] for code in _CODES if code in page.tags)
    return [(tag.code, int(tag.dtype), tag.count, tag.value, True) for tag in found]


def is_placed(tags: list[Tag]) -> bool:
    return any(tag[0] in _PLACING for tag in tags)


def _first_centre(tags: list[Tag]) -> float:
    """The raster coordinate of the first pixel's centre: 0 for points, and 1/2 for areas."""
    keys = next((tag[3] for tag in tags if tag[0] == _KEYS), ())
    kind = next((keys[i + 3] for i in range(4, len(keys) - 3, 4) if keys[i] == _RASTER_TYPE), None)
    return 0.0 if kind == _PIXEL_IS_POINT else 0.5


def _moved(code: int, stored: Any, picture: Picture, centre: float) -> tuple[float, ...]:
    """A raster coordinate u of the input is zoom * u + shift in the result."""
    values, zoom = np.array(stored, float).ravel(), picture.zoom
    shift = np.array(picture.origin[::-1]) + centre * (1 - zoom)  # across, then down
    if code == _SCALE:
        values[:2] /= zoom
    elif code == _TIE_POINTS:
        points = values.reshape(-1, 6)
        points[:, :2] = zoom * points[:, :2] + shift
    elif code == _MATRIX:
        matrix = values.reshape(4, 4)
        matrix[:, :2] /= zoom
        matrix[:, 3] -= matrix[:, :2] @ shift
    else:  # a camera model's line and sample offsets, which count centres, and their scales
        values[2:4] = zoom * values[2:4] + picture.origin
        values[7:9] *= zoom
    return tuple(values.tolist())


def tags(picture: Picture) -> list[Tag]:
    found, kept = picture.native_to("tiff").get("geography", []), []
    for code, kind, count, value, once in found:
        if code in _PLACING and picture.zoom != 1:
            value = _moved(code, value, picture, _first_centre(found))
        elif isinstance(value, np.ndarray):
            value = tuple(value.ravel().tolist())
        kept.append((code, kind, count, value.encode() if isinstance(value, str) else value, once))
    return kept
