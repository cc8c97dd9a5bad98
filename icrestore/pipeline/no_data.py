"""Finds the integers that programs write where they have no data, such as 0, 65535 and -9999.

The thresholds are set by hand, for the reasons beside them.
"""

import numpy as np

MARKERS = (0, -999, -9999, -32767, -32768, -99999, 32767, 65535)  # and the ends of each type
TAIL = 0.01  # a marker is further from the data than this share of the data is from its end
SPACINGS = 4  # and this many of the data's own levels away: a photon count of 0 is only one away
NOISY = 0.5  # share of adjacent values that differ; a drawing's or a label image's is far less
BRIGHT = 0.9  # quantile of the data that the rim of a saturated core exceeds
PAIRED = 0.2  # the rarer of salt and pepper, over the commoner; they are about equal as a rule
SAMPLE = 2**17  # values that stand for the data


def marked(plane: np.ndarray) -> np.ndarray | None:
    """The (row, column) pixels of (channel, row, column) counts that hold a marker."""
    if plane.dtype.kind not in "iu":
        return None
    masks = [mask for channel in plane if (mask := _marked(channel)) is not None]
    if plane.itemsize > 1:
        return np.any(masks, 0) if masks else None
    # In 8 bits, a single channel at its end is only a strong colour.
    return mask if len(masks) == len(plane) and (mask := np.all(masks, 0)).any() else None


def _marked(channel: np.ndarray) -> np.ndarray | None:
    bounds = np.iinfo(channel.dtype)
    sample = channel[:: 1 + channel.size // SAMPLE]
    low, high = _ends(channel)
    sample = sample[(sample > low) & (sample < high)]
    ordered = np.sort(sample, kind="stable").astype(np.float64)  # a radix sort, for short integers
    levels = ordered[np.diff(ordered, prepend=-np.inf) > 0]
    if len(levels) < 2:
        return None
    spacing, mask = np.median(np.diff(levels)), None
    for value, other, quantile in ((low, high, TAIL), (high, low, 1 - TAIL)):
        if value not in (*MARKERS, bounds.min, bounds.max):
            continue
        tail = ordered[round(quantile * (len(ordered) - 1))]
        if not _is_far(value, levels[0 if value == low else -1], tail, spacing):
            continue
        pile = channel == value  # the sample may have missed the values that are nearest
        extreme = channel.min if value == low else channel.max
        nearest = float(extreme(where=~pile, initial=other))
        if _is_far(value, nearest, tail, spacing) and _is_gap(channel, pile, other, sample):
            mask = pile if mask is None else mask | pile
    return mask


def _ends(channel: np.ndarray) -> tuple[int, int]:
    """The least and the greatest value. Copying by blocks is quicker for interleaved colours."""
    blocks = (np.ascontiguousarray(channel[top : top + 64]) for top in range(0, len(channel), 64))
    lows, highs = zip(*((block.min(), block.max()) for block in blocks), strict=True)
    return int(min(lows)), int(max(highs))


def _is_far(value: float, nearest: float, tail: float, spacing: float) -> bool:
    """Clipping piles values up where the data ends. A marker stands apart from it."""
    return abs(value - nearest) > max(abs(nearest - tail), SPACINGS * spacing)


def _is_gap(channel: np.ndarray, pile: np.ndarray, other: int, sample: np.ndarray) -> bool:
    """Tells a pile of far values from ink, impulses and saturation. `other` is the other end."""
    value = int(channel[np.unravel_index(pile.argmax(), pile.shape)])
    if value < 0 and other != np.iinfo(channel.dtype).max:  # neither light nor pepper gives this
        return True
    if (np.diff(sample) != 0).mean() < NOISY:
        return False
    if _is_scattered(pile):
        opposite = channel == other
        paired = opposite.sum() >= PAIRED * pile.sum() and _is_scattered(opposite)
        if paired or channel.itemsize == 1:
            return False
    if value < other:
        return True
    edges = pile[:, 1:] != pile[:, :-1]
    rim = np.minimum(channel[:, 1:][edges], channel[:, :-1][edges])
    return not len(rim) or bool(np.median(rim) <= np.quantile(sample, BRIGHT))


def _is_scattered(pile: np.ndarray) -> bool:
    """Whether most of the pile's pixels lack a fellow to the right and below."""
    return bool((pile[:-1, :-1] & pile[1:, :-1] & pile[:-1, 1:]).sum() < pile.sum() / 2)
