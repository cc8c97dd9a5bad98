"""Finds the pixels that are no measurement of the scene: bars, wedges, field stops and no-data.

Padding is constant, and meets noisy or textured data at a step. A scene runs into its clipped
parts gradually, and a drawing is flat on both sides of its edges. The thresholds are set by hand,
for the reasons beside them, and checked on crops of the training pictures.
"""

import numpy as np

from icrestore.pipeline import no_data

ABRUPT = 0.75  # of a step, climbed within two pixels; a Gaussian blur of 1 pixel climbs 0.68
WHOLE = 0.9  # of the next line's contrast: a line with less is mixed with the padding
RIPPLE = 0.2  # of a step: the most that ringing ahead of it may reach
JPEG_BLOCK = 8  # pixels
JPEG_REACH = 2 * JPEG_BLOCK + 1  # of ringing: a block of halved chroma, and its interpolation
JPEG_COUNTS = 2  # mean departure of a bar's outer line, where ringing reaches even that
JPEG_CHANGES = 0.4  # share of that line's adjacent pixels that differ; noise of 1 count gives more
RIM_REACH = 4  # pixels that interpolation mixes with the padding: Lanczos' three, and rounding
INSIDE = 8  # pixels past a step that must be data; more than a drawn line is wide
STRETCH = 8  # pixels of a boundary that are judged together, to average the noise
MOST = 0.7  # of a boundary must be a step: the scene may match the padding here and there
NEARLY_ALL = 0.95  # the same for a hole, which has no telling shape to speak for it
TEXTURED = 0.25  # share of adjacent pixels that differ; flat fills with a few edges have less
BLANK = 0.05  # of a step: a line past it with so little is the gap between lines of text
PAPER = 0.5  # of a stroke's contrast: with less, the paper shows again between blurred strokes
EVEN = 0.7  # of its height so far: noise, averaged along a boundary, hardly dips lower
SMOOTH = 1.5  # second differences over first ones; white noise gives the root of 3
QUANTA = 3  # the least step, in the data's own levels; smooth shading moves by one
SHORTEST = 3 * STRETCH  # pixels of boundary: any fewer say too little
SAMPLES = 2048  # places on a boundary, at most: enough to judge it, however large the picture
HOLE = 4  # pixels across, at least: noise does not make such a square of zeros


def unmeasured(plane: np.ndarray) -> np.ndarray | None:
    """A (row, column) mask for (channel, row, column) counts, or None if every pixel counts.

    Values that are not finite are known to be missing, and are marked only inside padding.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        box = _within_bars(plane)
        inner = plane[:, *box]
        masks = [_wedges(inner, value) for value in _corner_values(inner)]
        masks += [_holes(inner), no_data.marked(inner)]
    found = [mask for mask in masks if mask is not None]
    if not found and inner.shape == plane.shape:
        return None
    result = np.ones(plane.shape[1:], bool)
    result[box] = False
    for mask in found:
        result[box] |= mask
    return result


def _departure(pixels: np.ndarray, value: np.ndarray) -> np.ndarray:
    """How far (channel, ...) pixels are from the padding's value, in their furthest channel."""
    offsets = np.moveaxis(pixels, 0, -1).astype(np.float64) - value
    return np.nan_to_num(np.abs(offsets), posinf=0).max(-1)


def _differs(pixels: np.ndarray, value: np.ndarray) -> np.ndarray:
    """The same as `_departure(...) > 0`, without leaving the pixels' type."""
    differs = np.zeros(pixels.shape[1:], bool)
    for channel, level in zip(pixels, value, strict=True):
        differs |= (channel != level) & np.isfinite(channel)
    return differs


def _step(profiles: np.ndarray, reach: int, most: float = MOST) -> int | None:
    """The depth at which data begins, if it does so abruptly, within `reach`, and has texture.

    `profiles` is (place along the boundary, depth into the data) departures from the padding.
    """
    places, depths = profiles.shape
    if places < SHORTEST:
        return None
    stretches = profiles[: places - places % STRETCH].reshape(-1, STRETCH, depths).mean(1)
    stretches = np.pad(stretches, ((0, 0), (2, 0)))  # so that index i + 2 is depth i
    mean = stretches.mean(0)
    for depth in range(min(reach, depths - INSIDE), -1, -1):  # ringing begins with a step too
        before, level = mean[: depth + 1].max(), mean[depth + 2 : depth + 6].max()
        if before > RIPPLE * level or mean[depth + 2] - mean[depth] < ABRUPT * level:
            continue
        if mean[depth + 2 :].min() < BLANK * level:
            continue
        rise = stretches[:, depth + 2] - stretches[:, depth]
        # A stretch is noisier than the whole, so half of its step will do.
        abrupt = rise > stretches[:, depth + 2 : depth + 6].max(1) / 2
        inside = profiles[:, depth + 1 : depth + INSIDE]
        # A blur's tail dies away within a pixel or two, where ringing goes on.
        tail = depth > 0 and mean[depth - 1] <= mean[depth] / 2
        if abrupt.mean() >= most and _is_data(inside, most) and not (tail and _is_ink(inside)):
            return depth - 1 if mean[depth + 1] >= WHOLE * mean[depth + 2] > 0 else depth
    return None


def _is_data(inside: np.ndarray, most: float) -> bool:
    """Whether departures past a step stay clear of the padding, and vary in both directions."""
    levels = np.unique(inside)
    return bool(
        len(levels) > QUANTA
        and (inside > 0).mean(0).min() >= most
        and inside.mean() >= QUANTA * np.diff(levels).min()
        and all((np.diff(inside[:, 2:], axis=axis) != 0).mean() >= TEXTURED for axis in (0, 1))
    )


def _is_ink(inside: np.ndarray) -> bool:
    """Whether departures past a step return towards the padding, as they do between strokes.

    Noise returns too, but neither in step along the boundary nor smoothly.
    """
    profile = inside.mean(0)
    in_step = (profile < EVEN * np.maximum.accumulate(profile)).any()
    returns = inside.min(1) < PAPER * inside.max(1)
    smooth = np.abs(np.diff(inside, 2)).mean() < SMOOTH * np.abs(np.diff(inside)).mean()
    return bool(returns.mean() > 1 - MOST and (in_step or smooth))


def _within_bars(plane: np.ndarray) -> tuple[slice, slice]:
    """The rows and columns that are left when the bars on all four sides are taken off."""
    top, left, (bottom, right) = 0, 0, plane.shape[1:]
    while True:  # a bar may show only once another, which crosses its ends, is gone
        before = (top, bottom, left, right)
        top += _bar(plane[:, top:bottom, left:right])
        bottom -= _bar(plane[:, top:bottom, left:right][:, ::-1])
        left += _bar(plane[:, top:bottom, left:right].swapaxes(1, 2))
        right -= _bar(plane[:, top:bottom, left:right].swapaxes(1, 2)[:, ::-1])
        if before == (top, bottom, left, right):
            return slice(top, bottom), slice(left, right)


def _bar(plane: np.ndarray) -> int:
    """How many of the first rows are a bar, with its ringing and its rim."""
    plane = plane[..., :: 1 + plane.shape[2] // SAMPLES]
    height = plane.shape[1]
    value = np.sort(plane[:, 0])[:, plane.shape[2] // 2]
    if height <= INSIDE or not np.isfinite(value).all():
        return 0
    flat = 0
    while flat < height and not _differs(plane[:, flat], value).any():
        flat += 1
    rings = plane.itemsize == 1 and _departure(plane[:, 0], value).mean() <= JPEG_COUNTS
    changes = (plane[:, 0, 1:] != plane[:, 0, :-1]).sum(1).max()
    if not (flat or (rings and changes <= JPEG_CHANGES * plane.shape[2])):
        return 0
    # Columns that belong to the bars at the sides say nothing about this one.
    beside = ~_differs(plane[:, flat :: 1 + height // 64], value).any(0)
    profiles = _departure(plane[:, flat : flat + JPEG_REACH + INSIDE + 1, ~beside], value).T
    depth = _step(profiles, JPEG_REACH + 1)
    return 0 if depth is None or (not flat and depth < JPEG_BLOCK) else flat + depth


def _corner_values(plane: np.ndarray) -> list[np.ndarray]:
    """The values that run from a corner along an edge, as any wedge's or field stop's does."""
    values = {}
    for rows, columns in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
        corner = plane[:, ::rows, ::columns][:, :STRETCH, :STRETCH]
        value = corner[:, :1, 0]
        runs = (corner[:, 0] == value).all() or (corner[:, :, 0] == value).all()
        if runs and np.isfinite(value).all():
            values[value.tobytes()] = value[:, 0]
    return list(values.values())


def _outline(plane: np.ndarray, value: np.ndarray) -> np.ndarray | None:
    """The (row, column) corners, in order, of the convex hull of all that is not `value`."""
    from scipy.spatial import ConvexHull, QhullError  # noqa: PLC0415  SciPy is slow to import

    height, width = plane.shape[1:]
    first, last, used = np.zeros(height, int), np.full(height, width - 1), np.ones(height, bool)
    padded = ~(_differs(plane[:, :, 0], value) & _differs(plane[:, :, -1], value))
    for top in range(0, height, 64):
        if padded[rows := slice(top, top + 64)].any():
            differs = _differs(plane[:, rows], value)
            first[rows], used[rows] = differs.argmax(1), differs.any(1)
            last[rows] -= differs[:, ::-1].argmax(1)
    points = np.concatenate([np.c_[np.flatnonzero(used), ends[used]] for ends in (first, last)])
    try:
        return points[ConvexHull(points).vertices] if len(points) else None
    except QhullError:  # they lie on one line
        return None


def _wedges(plane: np.ndarray, value: np.ndarray) -> np.ndarray | None:
    """Padding of `value` around a convex field, such as a turned frame or a circle.

    A skyline or a page of text touches its own convex hull at a few points only. A field's data
    follows it all the way, and shadows of the same value inside the field stay measurements.
    """
    starts = _outline(plane, value)
    if starts is None:
        return None
    ends, limits = np.roll(starts, -1, 0), np.array(plane.shape[1:]) - 1
    at_edge = (starts == 0) | (starts == limits)
    free = ~(at_edge & (starts == ends)).any(1)  # the sides that are not the picture's own
    arcs = np.cumsum(at_edge.any(1))  # each runs from the picture's edge to its edge
    arcs[arcs == 0] = arcs[-1]
    mask = None
    for sides in (free, *(free & (arcs == arc) for arc in np.unique(arcs[free]))):
        rim = _rim(plane, value, starts[sides], ends[sides]) if sides.any() else None
        if rim is not None:
            beyond = _beyond(plane.shape[1:], starts[sides], ends[sides], rim)
            if sides is free:
                return beyond
            mask = beyond if mask is None else mask | beyond
    return mask


def _inward(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The unit normals of a hull's sides."""
    along = ends - starts
    return np.c_[-along[:, 1], along[:, 0]] / np.hypot(*along.T)[:, None]


def _rim(plane: np.ndarray, value: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> int | None:
    """How many pixels inside these sides are mixed with the padding; None if there is no step."""
    distance = np.r_[0, np.cumsum(np.hypot(*(ends - starts).T))]
    places = np.arange(0, distance[-1], max(distance[-1] / SAMPLES, 1))
    position = np.interp(places, distance, np.arange(len(distance)))
    side = np.minimum(position.astype(int), len(starts) - 1)
    points = starts[side] + (position - side)[:, None] * (ends - starts)[side]
    depths = np.arange(RIM_REACH + INSIDE) + 0.55  # so that hardly any is rounded to the outside
    points = points[:, None] + depths[:, None] * _inward(starts, ends)[side, None]
    points = np.rint(points).astype(int).clip(0, np.array(plane.shape[1:]) - 1)
    return _step(_departure(plane[:, points[..., 0], points[..., 1]], value), RIM_REACH)


def _beyond(shape: tuple[int, ...], starts: np.ndarray, ends: np.ndarray, rim: int) -> np.ndarray:
    """The pixels outside any of these sides, once they are moved inward past the rim."""
    rows, columns = np.arange(shape[0]), np.arange(shape[1])
    first, last = np.zeros(shape[0]), np.full(shape[0], float(shape[1]))
    shift = rim + 0.5 if rim else -1e-6  # a pixel on the hull itself is data
    for (row, column), (down, across) in zip(starts, _inward(starts, ends), strict=True):
        short = shift - down * (rows - row)  # what `across` must make up for, in each row
        if across > 0:
            first = np.maximum(first, column + short / across)
        elif across < 0:
            last = np.minimum(last, column + short / across)
        else:
            first[short > 0] = np.inf
    return (columns < first[:, None]) | (columns > last[:, None])


def _holes(plane: np.ndarray) -> np.ndarray | None:
    """Patches of zeros of any shape, such as the gaps of a stitched picture."""
    zero, profiles = np.zeros(len(plane), plane.dtype), []
    if min(plane.shape[1:]) <= HOLE + INSIDE + 1:
        return None
    for view in (plane, plane.swapaxes(1, 2)):
        lines = np.ascontiguousarray(view[:, :: 1 + view.shape[1] // 128])
        for run in (lines, lines[..., ::-1]):
            differs = _differs(run, zero)
            leaves = differs[:, HOLE : -INSIDE - 1].copy()
            for back in range(HOLE):
                leaves &= ~differs[:, back:][:, : leaves.shape[1]]
            rows, columns = (index[:, None] for index in np.nonzero(leaves))
            profiles.append(_departure(run[:, rows, columns + HOLE + np.arange(INSIDE + 1)], zero))
    if _step(np.concatenate(profiles), 0, NEARLY_ALL) is None:
        return None
    from scipy import ndimage  # noqa: PLC0415  SciPy is slow to import

    empty = (plane == 0).all(0)
    patches = ndimage.binary_propagation(
        ndimage.binary_erosion(empty, np.ones((HOLE, HOLE), bool)), mask=empty
    )
    return patches if patches.any() else None
