"""A Bayer mosaic as four planes of half the size, one for each place in its 2 x 2 cell."""

import numpy as np

from icrestore.io.fits_header import number, text
from icrestore.io.picture import Picture

KEYWORDS = ("BAYERPAT", "COLORTYP")
PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")


def pattern(picture: Picture) -> str | None:
    """The Bayer pattern that a FITS header names, unless the picture has channels already."""
    if any(
        n > 1 for n, a in zip(np.shape(picture.pixels), picture.axes, strict=False) if a in "SC"
    ):
        return None
    header = picture.native_to("fits").get("header", {})
    return next((name for key in KEYWORDS if (name := text(key, header)) in PATTERNS), None)


def upright_pattern(picture: Picture, stated: str) -> str:
    """The colours of the top left cell. The header's are those of the first pixels in the file,
    once XBAYROFF and YBAYROFF are allowed for."""
    header = picture.native_to("fits").get("header", {})
    down, across = (int(number(f"{axis}BAYROFF", header) or 0) for axis in "YX")
    down += (picture.size[0] - 1) * picture.bottom_up
    return "".join(stated[(i + down) % 2 * 2 + (j + across) % 2] for i, j in np.ndindex(2, 2))


def split(planes: np.ndarray) -> np.ndarray:
    """From (plane, 1, H, W) to (plane, 4, ceil(H / 2), ceil(W / 2)), the cell in reading order.

    An odd side is completed with the nearest line of the same colours.
    """
    height, width = planes.shape[2:]
    if height % 2 or width % 2:
        planes = np.pad(planes, ((0, 0), (0, 0), (0, height % 2), (0, width % 2)), "reflect")
    return np.concatenate([planes[..., i::2, j::2] for i, j in np.ndindex(2, 2)], axis=1)


def join(planes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The inverse of `split`. `shape` ends with the mosaic's rows and columns."""
    mosaic = np.empty((len(planes), 1, *shape[-2:]), planes.dtype)
    for channel, (i, j) in enumerate(np.ndindex(2, 2)):
        sites = mosaic[:, 0, i::2, j::2]
        sites[...] = planes[:, channel, : sites.shape[1], : sites.shape[2]]
    return mosaic


def half_kernel(kernel: np.ndarray) -> np.ndarray:
    """The blur that each of the four planes sees, when `kernel` blurs the whole mosaic.

    A tap at an even offset from the centre (size // 2) falls on a site of the same plane. One at
    an odd offset falls between two, where the scene is taken to be their mean, so each gets half.
    That keeps the flux and the centroid, and makes no tap negative. The result's sides are odd.
    """

    def shares(size: int) -> np.ndarray:
        offsets = (np.arange(size) - size // 2) / 2
        radius = (size // 2 + 1) // 2
        return (1 - np.abs(np.arange(-radius, radius + 1)[:, None] - offsets)).clip(0)

    half = shares(kernel.shape[-2]) @ kernel @ shares(kernel.shape[-1]).T
    half /= half.sum((-2, -1), keepdims=True)
    return half.astype(np.result_type(kernel.dtype, np.float32))
