"""Camera RAW, through LibRaw. The picture is the developed one, and carries its `Capture`."""

from typing import Any, BinaryIO

import numpy as np

from icrestore.errors import IcrestoreError
from icrestore.io import demosaic, libraw, raw_exif, raw_tiff
from icrestore.io.capture import Capture, srgb_profile
from icrestore.io.picture import Picture
from icrestore.limits import check_size

# A sensor may saturate as low as this share of its stated range. LibRaw allows 0.75.
LOWEST_WHITE = 0.6
# Saturated sites lie within this share of the range, which is less than a bright patch's photon
# noise. They are at least FEWEST, and STEEPER times those in an equal band below.
PILE_WIDTH, FEWEST, STEEPER = 0.0025, 32, 8
PROBE = 48  # the side of the patch from which the colour matrix is found
UNSUPPORTED = (
    "it is no camera RAW that LibRaw can read: if it is whole, update rawpy or convert it to DNG"
)


def _upright(array: np.ndarray, flip: int) -> np.ndarray:
    """LibRaw's bits mirror the columns, mirror the rows, and then swap the two."""
    array = array[:: -1 if flip & 2 else 1, :: -1 if flip & 1 else 1]
    return array.swapaxes(0, 1) if flip & 4 else array


def _saturation(shares: np.ndarray) -> float:
    """Where one colour's values pile up, as a share of the stated range; or 1."""
    bright = shares[shares > LOWEST_WHITE]
    if bright.size < FEWEST:
        return 1.0
    top = float(np.partition(bright, -FEWEST)[-FEWEST])  # hot pixels may lie above it
    below, pile = np.histogram(bright, top + PILE_WIDTH * np.array([-3, -1, 1]))[0]
    return top - PILE_WIDTH if pile >= max(FEWEST, STEEPER * below) and top < 1 else 1.0


def _levelled(raw: Any, counts: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, float]:
    """From 0 at each site's black level to 1 at the white level, and the counts between the two.
    `indices` are LibRaw's for each value's colour, where the second green is 3."""
    blacks = np.array(raw.black_level_per_channel, np.float32)[indices]
    values, black = counts - blacks, float(blacks.max())
    if (stated := raw.white_level - black) <= 0:
        raise ValueError("its white level is not above its black level")
    linear = min(raw.camera_white_level_per_channel or [0]) - black
    colours = np.broadcast_to(indices, counts.shape)
    piles = (stated * _saturation(values[colours == c] / stated) for c in range(4))
    span = min(*piles, linear if linear > LOWEST_WHITE * stated else stated)
    return values / np.float32(span), span


def _balance(raw: Any, notes: list[str]) -> np.ndarray:
    for factors in (raw.camera_whitebalance[:3], raw.daylight_whitebalance[:3]):
        if np.isfinite(factors).all() and min(factors) > 0:
            return np.divide(factors, min(factors))
        notes.append("it has no white balance as shot, so daylight's was used")
    return np.ones(3)


def _matrix(raw: Any, notes: list[str]) -> np.ndarray:
    """The one that LibRaw would apply, with rows that sum to 1, so that white stays white.

    rawpy shows it for only some cameras. So a corner of the sensor's values is overwritten with
    mild random colours, and developed with the matrix and without it. Nothing of the sensor can be
    read after that.
    """
    corner, black = raw.raw_image_visible[:PROBE, :PROBE], max(raw.black_level_per_channel)
    shares = np.random.default_rng(0).uniform(0.3, 0.4, corner.shape)
    corner[...] = black + shares * (raw.white_level - black)
    plain = {"half_size": True, "user_flip": 0, "user_wb": [1.0] * 4, "adjust_maximum_thr": 0}
    spaces, inner = libraw.rawpy().ColorSpace, np.s_[2 : PROBE // 2 - 2]
    camera, srgb = (
        libraw.linear(raw, output_color=space, **plain)[inner, inner].reshape(-1, 3) + 0.5
        for space in (spaces.raw, spaces.sRGB)
    )
    matrix = np.linalg.lstsq(camera, srgb)[0].T
    if np.array_equal(camera, srgb) or not (matrix.sum(1) > 0).all():
        notes.append("no colour matrix is known for its camera, so its colours are taken for sRGB")
        return np.eye(3)
    return matrix / matrix.sum(1, keepdims=True)


def _is_plain(raw: Any, data: bytes) -> bool:
    """Whether it has square pixels in rows and columns, that are grey or red, green and blue.
    Foveon's layers are not, Fujifilm's SuperCCD is stored at 45 degrees, and Phase One's black
    levels are known only to LibRaw's development."""
    sizes = raw.sizes
    diagonal = data.startswith(b"FUJIFILM") and sizes.height == sizes.width - 1
    whole = raw.raw_image_visible.shape[:2] == (sizes.height, sizes.width)
    known = raw.num_colors == 1 or (raw.num_colors == 3 and raw.color_desc.startswith(b"RGB"))
    special = diagonal or data.startswith(b"FOVb") or data[8:12] in (b"IIII", b"MMMM")
    return known and whole and sizes.pixel_aspect == 1 and not special


def _mosaic(raw: Any, stated: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The visible area's first cell, as LibRaw's indices and as colours. Of a DNG's patterns,
    LibRaw knows only Bayer and X-Trans."""
    sizes, side = raw.sizes, len(raw.raw_pattern)
    places = np.ndindex(side, side)
    indices = [raw.raw_color(sizes.top_margin + i, sizes.left_margin + j) for i, j in places]
    cell = np.reshape(indices, (side, side)).astype(np.uint8)
    if stated is not None and demosaic.kind(stated) == demosaic.OTHER:
        return cell, stated
    return cell, np.where(cell == 3, 1, cell).astype(np.uint8)


def _capture(raw: Any, data: bytes, tags: raw_tiff.Tags, notes: list[str]) -> Capture:
    if not _is_plain(raw, data):
        notes.append("its sensor is of an unusual kind, so it is taken as LibRaw demosaics it")
        rgb = libraw.linear(raw, use_camera_wb=True) / np.float32(65535)
        count = rgb.shape[2]
        return Capture(rgb, None, 65535, np.ones(count), np.eye(count)[np.arange(3) % count])
    counts, flip = raw.raw_image_visible.copy(), raw.sizes.flip
    if raw.num_colors == 1:
        values, span = _levelled(raw, np.atleast_3d(counts)[..., :1], np.arange(1))
        return Capture(_upright(values, flip), None, span, np.ones(1), np.ones((3, 1)))
    balance = _balance(raw, notes)
    if counts.ndim == 3:
        notes.append("it has been demosaicked already, so its noise is no longer the sensor's own")
        values, span = _levelled(raw, counts[..., :3], np.arange(3))
        return Capture(_upright(values, flip), None, span, balance, _matrix(raw, notes))
    cell, pattern = _mosaic(raw, tags.pattern)
    if {*pattern.flat} != {0, 1, 2}:
        raise ValueError("its mosaic is not of red, green and blue")
    values, span = _levelled(raw, counts, demosaic.tiled(cell, counts.shape))
    rows, columns = _upright(pattern, flip).shape
    pattern = _upright(demosaic.tiled(pattern, counts.shape), flip)[:rows, :columns].copy()
    if (kind := demosaic.kind(pattern)) != demosaic.BAYER:
        how = "by Markesteijn's method" if kind == demosaic.X_TRANS else "by plain interpolation"
        notes.append(f"its {kind} mosaic was demosaicked {how}")
    values = np.ascontiguousarray(_upright(values, flip))
    return Capture(values, pattern, span, balance, _matrix(raw, notes))


def read(stream: BinaryIO, as_kernel: bool) -> Picture:
    """A kernel stays in linear light, at the sensor's own exposure."""
    library, data, notes = libraw.rawpy(), stream.read(), list[str]()
    tags = raw_tiff.tags(stream)
    try:
        with libraw.opened(data) as raw:
            check_size((raw.sizes.raw_height, raw.sizes.raw_width), "YX", as_kernel)
            with libraw.quietly():
                raw.unpack()
            exif, capture = raw_exif.extract(data, raw), _capture(raw, data, tags, notes)
    except ValueError as error:
        if isinstance(error.__cause__, library.LibRawFileUnsupportedError):
            raise IcrestoreError(UNSUPPORTED) from error
        raise
    if as_kernel:
        return Picture(capture.developed(capture.unrestored(), linear=True), "YXS", "raw")
    capture = capture.exposed(tags.baseline)
    notes += ["the lens corrections that it asks for were not applied"] * tags.has_corrections
    notes.append(f"it was developed to sRGB at {capture.stops:+.2g} EV")
    pixels, native = capture.developed(capture.unrestored()), {"capture": capture}
    return Picture(
        pixels, "YXS", "raw", icc=srgb_profile(), exif=exif, native=native, notes=tuple(notes)
    )
