"""Measures a PSF from a picture or a stack of beads.

The picture is taken to be  b + sum over beads of a_i h(x - x_i),  and h is found by least squares.
For beads far apart that is their weighted mean. Where their cones overlap, it also takes each one's
light out of the others' surroundings, and a bead near the border counts for what is seen of it.
Doublets, clumps and saturated beads are masked, and only their outskirts stay in the model.
"""

import dataclasses
import itertools

import numpy as np
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg

from icrestore.errors import IcrestoreError
from icrestore.limits import MAX_PSF_RADIUS
from icrestore.psf import background, resampling, spots, wings
from icrestore.psf.remarks import Remarks
from icrestore.psf.spots import Spots, box

# These are chosen, not fitted. Lengths are in full widths at half maximum.
REACH = {2: 6, 3: 14}  # of the PSF's box in the plane: past the visible rings, or the cone
CORE = 2  # around a bead, within which a fraction of a voxel matters, and a doublet is masked
NARROW = (2.1, 3.1, 3.1)  # voxels: a width of 2 once smoothed, too few to interpolate between
MOST_VOXELS = 2e8  # in all beads' boxes together, which bounds the time to some seconds
ROUNDS, STEPS = 4, 8  # of fitting the amplitudes and then h, and of conjugate gradients in each
UNEVEN = 5  # beads, from which an uneven background can be told from their own wings
EXPLAINED = 0.6  # of the variance above the noise. Beads give over 0.9, and other scenes little
PLATEAU = 3  # voxels at the picture's highest value, side by side: noise never leaves so many
NO_BEADS = "no beads were found in it ({}): give a picture of separate, unsaturated beads"


def _saturated(counts: np.ndarray) -> np.ndarray:
    top = counts == counts.max()
    if counts.dtype.kind in "iu" and counts.max() == np.iinfo(counts.dtype).max > 255:
        return top
    pieces, _ = ndimage.label(top)
    # A noiseless spot between voxels has up to 2^ndim equal ones, but hardly at a camera's limit.
    is_limit = counts.max() >= 255 and np.log2(float(counts.max()) + 1).is_integer()
    return top & (np.bincount(pieces.ravel()) >= (PLATEAU if is_limit else 2**top.ndim + 1))[pieces]


def _snap(values: np.ndarray, place: np.ndarray, width: np.ndarray) -> None:
    """Moves a bead's core onto the nearest voxel, and fades into its surroundings as they are."""
    voxel, radius = np.rint(place), np.ceil(CORE * width) + 1
    where = box(voxel, radius, values.shape)
    away = sum(((i - at) / r) ** 2 for i, at, r in zip(np.ogrid[where], voxel, radius, strict=True))
    steps = (voxel - place) * (width > NARROW[-len(width) :])
    moved = ndimage.shift(values[where], steps, order=5, mode="nearest")
    moved = np.maximum(moved, ndimage.minimum_filter(values[where], 3))  # a spline undershoots
    values[where] += (3 - 3 * np.sqrt(away)).clip(0, 1) * (moved - values[where])


def _mask(found: Spots) -> np.ndarray:
    """Where the picture counts: away from whatever is not a single bead."""
    counts = np.ones(found.light.shape, bool)
    usual, radius = np.median(found.heights[found.single]), np.ceil(CORE * found.width)
    for place, height in zip(
        found.places[~found.single], found.heights[~found.single], strict=True
    ):
        counts[box(place, radius * min(height / usual, 8) ** (1 / 3), counts.shape)] = False
    for place in found.places[found.single]:
        counts[box(np.rint(place), np.ceil(found.width), counts.shape)] = True
    return counts


def _amplitudes(found: Spots) -> np.ndarray:
    """Over the usual bead's. A clump or a saturated bead has more light than its height says."""
    boxes = (
        box(np.rint(at), np.ceil(CORE * found.width), found.light.shape) for at in found.places
    )
    sums = np.array([found.light[where].sum() for where in boxes])
    height, light = (v / np.median(v[found.single]) for v in (found.heights, sums))
    return np.where(found.single, height, np.maximum(height, light)).astype(np.float32)


@dataclasses.dataclass
class Field:
    """The linear map from h to the picture, where that counts and without its background."""

    mask: np.ndarray
    support: np.ndarray  # the voxels of h that some single bead shows
    parts: list[tuple[tuple[slice, ...], tuple[slice, ...]]]  # each bead's box in both
    amplitudes: np.ndarray
    terms: np.ndarray  # (term, pixel): the backgrounds, orthonormal under the mask

    @classmethod
    def of(cls, found: Spots) -> "Field":
        mask, voxels = _mask(found), np.rint(found.places).astype(int)
        size, single = np.array(mask.shape), voxels[found.single]
        radius = np.minimum(np.ceil(REACH[mask.ndim] * found.width), MAX_PSF_RADIUS[1]).astype(int)
        radius = np.minimum(radius, size // 2)
        if mask.ndim == 3:
            radius[0] = min(
                max(single[:, 0].max(), size[0] - 1 - single[:, 0].min()), MAX_PSF_RADIUS[0]
            )
        excess = len(voxels) * np.prod(2.0 * radius + 1) / MOST_VOXELS
        radius[-2:] = radius[-2:] / max(excess, 1) ** 0.5
        parts = []
        for voxel in voxels:
            where = box(voxel, radius, mask.shape)
            own = (
                slice(s.start + d, s.stop + d) for s, d in zip(where, radius - voxel, strict=True)
            )
            parts.append((where, tuple(own)))
        degree = 2 * (len(single) >= UNEVEN and (size[-2:] >= 3 * radius[-2:]).all())
        y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in size[-2:]), indexing="ij")
        powers = [p for p in itertools.product(range(3), repeat=2) if sum(p) <= degree]
        terms = np.array([(y**i * x**j).ravel() for i, j in powers])
        gram = terms * mask.reshape(-1, y.size).sum(0) @ terms.T
        terms = np.linalg.solve(np.linalg.cholesky(gram), terms)
        support = np.zeros(2 * radius + 1, bool)
        for _, shown in itertools.compress(parts, found.single):
            support[shown] = True
        return cls(mask, support, parts, _amplitudes(found), terms)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.support.shape

    def weights(self) -> np.ndarray:
        """How many beads of the usual brightness each voxel of h is worth."""
        return self.adjoint(self.mask, 2)

    def levelled(self, picture: np.ndarray) -> np.ndarray:
        sums = (picture * self.mask).reshape(-1, self.terms.shape[1]).sum(0, np.float64)
        level = (self.terms @ sums @ self.terms).reshape(picture.shape[-2:])
        return (picture - level.astype(np.float32)) * self.mask

    def forward(self, h: np.ndarray) -> np.ndarray:
        picture = np.zeros(self.mask.shape, np.float32)
        for amplitude, (where, own) in zip(self.amplitudes, self.parts, strict=True):
            picture[where] += amplitude * h[own]
        return self.levelled(picture)

    def adjoint(self, picture: np.ndarray, power: int = 1) -> np.ndarray:
        h = np.zeros(self.shape, np.float32)
        for amplitude, (where, own) in zip(self.amplitudes, self.parts, strict=True):
            h[own] += amplitude**power * picture[where]
        return h * self.support

    def fitted(self, picture: np.ndarray, start: np.ndarray) -> np.ndarray:
        def gram(h: np.ndarray) -> np.ndarray:
            return self.adjoint(self.forward(h.reshape(self.shape))).ravel()

        weights = self.weights().ravel().clip(min=1e-3)
        size = (weights.size,) * 2
        a, m = (LinearOperator(size, f, dtype=np.float32) for f in (gram, lambda h: h / weights))
        h, _ = cg(a, self.adjoint(picture).ravel(), start.ravel(), rtol=1e-5, maxiter=STEPS, M=m)
        return h.reshape(self.shape)

    def refit(self, residual: np.ndarray, h: np.ndarray) -> None:
        """The amplitudes. A masked bead's is known only from its outskirts."""
        for index, (where, own) in enumerate(self.parts):
            seen = h[own] * self.mask[where]
            change = (residual[where] * seen).sum() / max((seen**2).sum(), 1e-30)
            self.amplitudes[index] *= np.clip(1 + change / self.amplitudes[index], 0.5, 2)


def _fit(values: np.ndarray, found: Spots, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """h, and its voxels' weights."""
    field = Field.of(found)
    picture = field.levelled(values)
    h = field.fitted(picture, np.zeros(field.shape, np.float32))
    for _ in range(ROUNDS - 1 if len(field.parts) > 1 else 0):
        field.refit(picture - field.forward(h), wings.levelled(h, field.weights())[0])
        h = field.fitted(picture, h)
    floor = noise**2 * field.mask.sum()
    left, total = (
        np.square(v, dtype=np.float64).sum() for v in (picture - field.forward(h), picture)
    )
    if left - floor > (1 - EXPLAINED) * (total - floor) > 0:
        raise IcrestoreError(NO_BEADS.format("its spots are not alike"))
    return h, field.weights()


def measure(counts: np.ndarray, remarks: Remarks) -> np.ndarray:
    """From (row, column) or (depth, row, column). The centre is at size // 2."""
    finite = np.isfinite(counts)
    if min(counts.shape[-2:]) < background.SMALLEST or not finite.any():
        raise IcrestoreError(NO_BEADS.format("it is too small, or empty"))
    median = np.median(counts[finite])
    counts = counts if finite.all() else np.where(finite, counts, median)
    unit = float(np.abs(counts - median).max()) or 1.0
    values = ((counts - median) / unit).astype(np.float32)
    noise = spots.deviation(np.diff(values, 2)[..., ::3]) / 6**0.5  # the norm of (1, -2, 1)
    cooled = wings.without_hot_pixels(values, max(noise, (counts.dtype.kind in "iu") / unit))
    saturated = _saturated(np.where(cooled == values, counts, counts.min()))
    found = spots.find(values := cooled, saturated)
    if found is None:
        raise IcrestoreError(NO_BEADS.format("no whole, small spot stands clear of the noise"))
    if not found.single.any():
        raise IcrestoreError(NO_BEADS.format("its spots are crowded, or not alike"))
    for place in found.places[found.single]:
        _snap(values, place, found.width)
    h, weights = _fit(values, found, noise)
    h, _, around = wings.levelled(h, weights)
    h = wings.cleared(h * (weights > 0), max(noise, around), weights)
    centre = tuple(n // 2 for n in h.shape)
    if h[centre] < h.max() / 2:
        raise IcrestoreError(NO_BEADS.format("its spots are part of a larger structure"))
    used, rest = int(found.single.sum()), int((~found.single).sum())
    left_out = f", without {rest} spot(s) that were crowded, cut, saturated or unlike them"
    remarks.note(f"the kernel was measured from {used} bead(s){left_out * bool(rest)}")
    if rest > 2 * used:
        remarks.warn(
            f"only {used} of the {used + rest} spots look like single beads: check the kernel with "
            "--save-kernel, or take a sparser field"
        )
    background.warn_if_faint(h.max() * weights[centre] ** 0.5, noise, remarks)
    return resampling.cropped(h.astype(np.float64), 0)
