"""Faults of the sensor, found from one noisy channel alone: dead lines and stuck pixels.

The thresholds are set by hand, for the reasons beside them, and checked on crops of the training
pictures.
"""

import numpy as np

from icrestore.engine.levels import MAD

WIDEST = 3  # adjacent lines that fail together; a wider band is part of the picture
SHORTEST = 64  # pixels, unless it is the whole line; at 32, highlights in photographs were taken
SHORTEST_SHARE = 1 / 8  # of a line, likewise; it lets a few probes along each line find them all
PROBE = 16  # pixels: enough to tell quiet from noisy, and a probe fits inside any dead part
QUIET = 0.2  # of the neighbours' roughness; clipping a drawn rule's noise leaves about 0.5
NOISY = 0.6  # share of adjacent pixels that differ; rounded noise of one count gives 0.73
CLIPPED = 0.2  # share of a neighbour at the line's own value, past which both are only clipped
PLAIN = 0.1  # the smoothest such share of a picture shows its noise, without marks or texture
ALIKE = 0.35  # agreement in sign of adjacent lines' detail: 0 for noise, give or take 0.15
LEVELS = 4  # distinct values in a noisy line; dither and hatching have fewer

STUCK = 12  # deviations: past the tail of Laplace noise too, which gets there once in 20 million
SUSPECT = 6  # deviations: past Gaussian noise, so these are what is counted against IMPULSES
ISOLATED = 4  # deviations beyond each of the four nearest pixels
IMPULSES = 0.005  # share of suspects past which they are noise, and no fault of single pixels
CAPTURE = 0.3  # share of adjacent pixels that differ, as at a quarter of a photon each
LIFT = 0.05  # of its height: a star of FWHM 1 pixel raises the four nearest by 0.06
LIFT_DEVIATIONS = 2  # four standard errors of their mean: a lift this clear is a star's too,
CROSSTALK = 0.01  # unless it is under this share of the height
SHARP_STAR = 0.15  # a lift under this is a star's of FWHM 1.2 or less; some of those show none
NEARBY = 8  # pixels, about a small letter: a dot this near to ink as strong is a full stop
STROKE = 8  # pixels that make such ink; stuck ones at the rate of IMPULSES put 1.4 there
STRIP = 2**18  # pixels that are searched at a time, to stay in the processor's cache
SAMPLE = 2**17  # pixels from which the noise is gauged


def dead_lines(channel: np.ndarray) -> np.ndarray | None:
    """The rows and columns, or long parts of them, that stay constant between noisy neighbours.

    `channel` is (row, column) counts. Lines at the picture's edge are padding, and are left out.
    """
    mask = np.zeros(channel.shape, bool)
    found = False
    with np.errstate(invalid="ignore", over="ignore"):
        for lines, marks in ((channel, mask), (channel.T, mask.T)):
            width = lines.shape[1]
            shortest = max(min(SHORTEST, width), int(SHORTEST_SHARE * width), 2 * PROBE)
            for row, start in _quiet_probes(lines, shortest):
                if marks[row, start : start + PROBE].all():
                    continue
                part = _constant_part(lines[row].astype(np.float64), start)
                length = part.stop - part.start
                if length < shortest or not _between_noise(lines[:, part], row):
                    continue
                if length == width or not _in_texture(lines[:, part], row):
                    marks[row, part] = found = True
    return mask if found else None


def _quiet_probes(lines: np.ndarray, shortest: int) -> list[tuple[int, int]]:
    """The row and first column of each probe that is far smoother than the noise, and than rows
    on both its sides."""
    height, width = lines.shape
    if width < shortest or height < 3:
        return []
    starts = np.arange(0, width - PROBE + 1, shortest // 2)
    steps = np.abs(np.diff(lines[:, starts[:, None] + np.arange(PROBE)].astype(np.float32)))
    roughness = steps.mean(-1)
    if not (moving := roughness > 0).any():
        return []
    noise = np.quantile(roughness[moving], PLAIN)
    noisy = np.where((steps > 0).mean(-1) >= NOISY, roughness, 0)
    noisy = np.pad(noisy, ((WIDEST, WIDEST), (0, 0)))
    above = np.max([noisy[i : i + height] for i in range(WIDEST)], 0)
    below = np.max([noisy[WIDEST + 1 + i :][:height] for i in range(WIDEST)], 0)
    rows, probes = np.nonzero(roughness < QUIET * np.minimum(above, below).clip(max=noise))
    return list(zip(rows.tolist(), starts[probes].tolist(), strict=True))


def _constant_part(line: np.ndarray, start: int) -> slice:
    """How far the line keeps the level of the probe at `start`, across lines that cross it."""
    probe = line[start : start + PROBE]
    level = np.flatnonzero(np.abs(line - np.median(probe)) <= np.ptp(probe))
    runs = np.split(level, np.flatnonzero(np.diff(level) > WIDEST + 1) + 1)
    run = next(run for run in runs if run[-1] >= start)
    # Past its true end, the scene meets the level now and then, but seldom three times running.
    solid = np.flatnonzero(run[2:] - run[:-2] == 2)
    return slice(run[solid[0]], run[solid[-1] + 2] + 1) if len(solid) else slice(0, 0)


def _between_noise(lines: np.ndarray, row: int) -> bool:
    """Whether `row` lies in a band of at most WIDEST quiet rows, with a noisy one on each side."""
    first = max(row - WIDEST, 0)
    near: np.ndarray = lines[first : row + WIDEST + 1].astype(np.float64)
    row -= first
    # Second differences are blind to shading, and their median to marks and edges.
    roughness = np.median(np.nan_to_num(np.abs(np.diff(near, 2))), -1)
    noisy = QUIET * roughness > roughness[row]
    noisy &= (np.diff(near) != 0).mean(-1) >= NOISY
    noisy &= [len(np.unique(line)) >= LEVELS for line in near]
    level = np.nanmedian(near[row])
    noisy &= (near == level).mean(-1) <= CLIPPED
    found = np.flatnonzero(noisy)
    above, below = found[found < row], found[found > row]
    if not (len(above) and len(below)) or below[0] - above[-1] > WIDEST + 1:
        return False
    own = np.nanquantile(np.abs(near[row] - level), 0.75)  # lines may cross the rest
    return bool(own < QUIET * roughness[[above[-1], below[0]]].min())


def _in_texture(lines: np.ndarray, row: int) -> bool:
    """Whether detail carries on from line to line near `row`, as letters do and noise does not."""
    near: np.ndarray = lines[max(row - WIDEST - 1, 0) : row + WIDEST + 2].astype(np.float64)
    signs = np.sign(np.nan_to_num(np.diff(near, 2)))
    agreement = signs[1:] * signs[:-1]
    return bool(agreement.sum() > ALIKE * np.abs(agreement).sum())


def stuck_pixels(channel: np.ndarray) -> np.ndarray | None:
    """Single hot or dead pixels, far outside their neighbours and the noise around them.

    `channel` is (row, column) counts. None if there are none, if the picture has no noise, or if
    there are so many that they are impulse noise. None too if undersampled stars outnumber them.
    """
    height, width = channel.shape
    if min(height, width) < 5:
        return None
    mask, suspects, stars = np.zeros(channel.shape, bool), 0, 0
    with np.errstate(invalid="ignore", over="ignore"):
        if not (noise := _noise(channel)):
            return None
        step = max(STRIP // width, 8)
        for top in range(0, height, step):
            bottom = min(top + step, height)
            strip: np.ndarray = channel[max(top - 2, 0) : bottom + 2].astype(np.float32)
            margins = (max(2 - top, 0), max(bottom + 2 - height, 0))
            strip = np.pad(strip, (margins, (2, 2)), "reflect")
            rows, columns = _isolated(strip, ISOLATED * noise)
            windows = np.lib.stride_tricks.sliding_window_view(strip, (5, 5))[rows, columns]
            suspect, stuck, sharp = _judge(windows.reshape(-1, 25), noise)
            suspects, stars = suspects + int(suspect.sum()), stars + int(sharp.sum())
            if suspects > max(IMPULSES * channel.size, 1):
                return None
            rows, columns = top + rows[stuck], columns[stuck]
            alone = _is_alone(channel, rows, columns)
            mask[rows[alone], columns[alone]] = True
    return mask if mask.sum() > stars else None


def _noise(channel: np.ndarray) -> float:
    """A rough deviation of the noise, from some rows; 0 for a picture that is mostly flat."""
    rows: np.ndarray = channel[:: 1 + channel.size // SAMPLE].astype(np.float64)
    steps = np.abs(np.diff(rows))
    steps = steps[np.isfinite(steps)]
    moving = steps[steps > 0]
    if len(moving) <= CAPTURE * len(steps):
        return 0.0
    # Without the ties, padding and clipping do not lower it, and it is never under a photon's.
    return float(MAD * np.median(moving) / np.sqrt(2))


def _isolated(strip: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """Pixels above or below all four nearest by `margin`, in a strip that is padded by 2."""
    centre = strip[2:-2, 2:-2]
    up, down, left, right = (
        strip[1:-3, 2:-2],
        strip[3:-1, 2:-2],
        strip[2:-2, 1:-3],
        strip[2:-2, 3:-1],
    )
    hot = centre - margin > np.maximum(np.maximum(up, down), np.maximum(left, right))
    dead = centre + margin < np.minimum(np.minimum(up, down), np.minimum(left, right))
    return np.divmod(np.flatnonzero(hot | dead), centre.shape[1])


def _judge(windows: np.ndarray, noise: float) -> tuple[np.ndarray, ...]:
    """Which centres of flattened 5 x 5 windows are suspect, stuck, and undersampled stars."""
    nearest, diagonal = [7, 11, 13, 17], [6, 8, 16, 18]
    ground = np.sort(np.delete(windows, [12, *nearest], 1))[:, 9:11].mean(1, keepdims=True)
    windows = (windows - ground) * np.sign(windows[:, 12:13] - ground)  # dead ones point up too
    height, others = windows[:, 12], np.sort(np.abs(np.delete(windows, 12, 1)))
    typical = np.maximum(MAD * others[:, 12], noise)
    # All but the largest, which may be another stuck pixel. Any more are texture, or photons.
    scatter = np.maximum(np.sqrt(np.square(others[:, :-1]).mean(1)), noise)
    suspect = np.isfinite(height) & (height > SUSPECT * typical)
    allowed = np.clip(LIFT_DEVIATIONS * typical, CROSSTALK * height, LIFT * height)
    lift = windows[:, nearest].mean(1)
    lifted = lift > allowed
    on_a_line = windows[:, diagonal].max(1) > height / 2
    tall = suspect & ~on_a_line & (height > STUCK * scatter)
    return suspect & ~lifted, tall & ~lifted, tall & lifted & (lift < SHARP_STAR * height)


def _is_alone(channel: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Which of these pixels have no stroke nearby that reaches half of their contrast."""
    offsets = np.arange(-NEARBY, NEARBY + 1)
    down, across = rows[:, None, None] + offsets[:, None], columns[:, None, None] + offsets
    height, width = channel.shape
    around = channel[down.clip(0, height - 1), across.clip(0, width - 1)].astype(np.float32)
    nearest = around[:, NEARBY - 2 : NEARBY + 3, NEARBY - 2 : NEARBY + 3]
    around -= np.sort(nearest.reshape(-1, 25))[:, 12, None, None]
    contrast = around[:, NEARBY, NEARBY, None, None]
    inside = (down >= 0) & (down < height) & (across >= 0) & (across < width)
    return (inside & (around * np.sign(contrast) > np.abs(contrast) / 2)).sum((1, 2)) <= STROKE
