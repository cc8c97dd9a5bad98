"""Estimates a blur kernel from one picture, or says that the evidence for one is weak."""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import numpy as np
import scipy
import torch
from torch import Tensor

from icrestore.engine import padding
from icrestore.engine.noise import Gaussian
from icrestore.engine.solvers.solve import fast
from icrestore.engine.solvers.unrolled import UnrolledNet
from icrestore.psf import defocus, evidence, phase, search, shapes, sparse, streaks
from icrestore.psf.grey import Grey
from icrestore.psf.sparse import width

SMALLEST = 64  # pixels a side; a smaller picture says too little
NARROWEST = 1.25  # a kernel with a smaller standard deviation may be just the scene's own softness
QUIET = 0.012  # of a picture's range: the search minds no less noise than this
LONG, MOST_TILES = 18, 16  # a kernel that reaches further is judged on so many tiles a side
RIVALS = (0.1, 0.17, 0.3)  # Gaussians that a long kernel must beat, as shares of its width
IDLE = 0.005  # of a picture's range: about one grey level, and so no visible change
USUAL_LENGTHS, SEARCH_SIDE = (6, 9, 13, 19), 192  # of a straight smear, and of where it is sought
# The tiles' mean log odds must pass LEAST_ODDS, and hardly any be plainly sharp.
LEAST_ODDS, SHARPEST_TILE = 9, -6.5
MARKED = 0.7  # of a dark picture's range: a tile that passes it holds a bright mark
FEWEST_TILES = 4  # fewer must give as much evidence between them: strata alone can fill one


def is_borne_out(odds: Tensor) -> bool:
    """The tiles favour the blur on the whole, and hardly any is plainly sharp."""
    if not len(odds):
        return False
    against = float(odds.quantile(0.03)) + 0.1 * float(odds.median())
    mean = float(odds.sum()) / max(len(odds), FEWEST_TILES)
    return mean > LEAST_ODDS and against > SHARPEST_TILE


@dataclasses.dataclass(frozen=True)
class Finding:
    kernel: Tensor
    odds: Tensor  # one for each tile: see evidence.Evidence
    is_lens: bool = False  # a Gaussian or a disk
    path: Tensor | None = None  # a free kernel that its phase bears out, whether or not it is this

    def is_convincing(self, narrowest: float = NARROWEST) -> bool:
        return width(self.kernel) >= narrowest and is_borne_out(self.odds)

    def trimmed(self) -> np.ndarray:
        k, centre = self.kernel.double().numpy(), len(self.kernel) // 2
        down, across = np.abs(np.argwhere(k > 0) - centre).max(0)
        k = k[centre - down : centre + down + 1, centre - across : centre + across + 1]
        return k / k.sum()


NOTHING = Finding(sparse.point(1), torch.zeros(0))


def _denoised(grey: Grey, net: UnrolledNet) -> Tensor:
    if grey.sigma < QUIET:
        return grey.y
    return _restored(net, grey.y, sparse.point(1), grey.sigma)


def _restored(net: UnrolledNet, y: Tensor, kernel: Tensor, sigma: float) -> Tensor:
    placed = y[None, None].to(next(net.parameters()).device)
    problem, frame = padding.pad(placed, kernel, Gaussian(255 * sigma), float(y.mean()))
    return fast(net, problem, 2)[frame][0, 0].cpu()


def _refine(
    net: UnrolledNet, grey: Grey, clean: Tensor, kernel: Tensor, paper: sparse.Paper | None
) -> Tensor:
    """The sparse prior leaves a kernel too thick, and the restorer too thin, so they alternate."""
    kernel, usable = sparse.centred(kernel, 3), grey.usable

    def by_cartoon(k: Tensor) -> Tensor:
        edges = sparse.gradients(sparse.cartoon(clean, k, 5e-4, paper))
        return sparse.tidy(sparse.fit_kernel(edges, clean, usable, k, 0.03), 0.04)

    kernel = by_cartoon(by_cartoon(kernel))
    low, high = sparse.cartoon(clean, kernel, 5e-4, paper).quantile(torch.tensor([0.002, 0.998]))
    span = max(float(high - low), 1)  # sharp print is far darker than blurred print
    scene = _restored(net, (grey.y - low) / span, kernel, max(5 / 255, grey.sigma) / span) * span
    other = sparse.fit_kernel(sparse.gradients(scene), grey.y, usable, kernel, 0.02)
    return sparse.centred(sparse.tidy(kernel.lerp(other, 0.6), 0.04))


def _straight_smear(score: Callable[[Tensor], float]) -> Tensor:
    """The best by a coarse search, and then ever finer ones. The free kernel finds only a part of
    a smear where the scene has few edges, but the zeros in its spectrum still show."""

    def smear(shape: tuple[float, float]) -> Tensor:
        return torch.from_numpy(shapes.motion(*shape)).float()

    rated = functools.cache(lambda shape: score(smear(shape)))
    best: tuple[float, float] = max(itertools.product(USUAL_LENGTHS, range(0, 180, 12)), key=rated)
    for step in (4, 2, 2, 1):
        length, angle = best
        near = [(length * 1.03**change, angle) for change in (-step, step)]
        best = max([best, *near, (length, angle - step), (length, angle + step)], key=rated)
    return smear(best)


def _is_idle(kernel: Tensor, clean: Tensor) -> bool:
    """Stripes and smooth gradients agree with any blur that leaves them as they are."""
    again = scipy.signal.fftconvolve(clean.numpy(), kernel.numpy(), "valid")
    top, left = (n // 2 for n in kernel.shape)
    return bool((again - clean.numpy()[top:, left:][: len(again), : again.shape[1]]).std() < IDLE)


def examine(wide: Grey, telling: Grey, net: UnrolledNet, shaken: bool = False) -> Finding:
    """The kernel is sought in `wide`. A short one is judged in `telling`, a part of that.

    A straight smear is tried too if the picture seems `shaken`, and not defocused.
    """
    clean = _denoised(wide, net)
    guesses = search.kernels(clean, wide.usable)
    best = _judged(wide, telling, clean, *next(guesses), net, shaken)
    is_small = best.is_lens or width(best.kernel) < search.COMPACT
    if shaken and is_small and (guess := next(guesses, None)):
        other = _judged(wide, telling, clean, *guess, net, shaken)
        if other.is_convincing(search.COMPACT) and not other.is_lens:
            both = _evidence(wide, other.kernel)
            return max(other, best, key=lambda found: float(both(found.kernel).sum()))
        return best if best.path is not None else dataclasses.replace(best, path=other.path)
    return best


def by_its_phase(wide: Grey, finding: Finding) -> Finding | None:
    """The finding's path, if most tiles favour it over no blur at half the size. A rough kernel
    errs in the finest frequencies, and a camera's sharpening and JPEG add to those."""
    if finding.path is None:
        return None
    odds = _evidence(wide, finding.path, 0.5)(finding.path)
    return Finding(finding.path, odds) if len(odds) and odds.median() > LEAST_ODDS else None


def from_streaks(wide: Grey, kernel: Tensor) -> Finding | None:
    """None if the rest of the picture is sharp, as beside letters or ornaments that repeat. The
    finding has a `path` only if the scene bears the kernel out well enough to sharpen by."""
    odds = _evidence(wide, kernel, 0.5)(kernel)
    if not (len(odds) and odds.mean() > 0):
        return None
    is_proven = odds.mean() > LEAST_ODDS and phase.is_proven(wide, kernel)
    return Finding(kernel, odds, path=kernel if is_proven else None)


def rests_on_marks(wide: Grey, kernel: Tensor) -> bool:
    """Whether only bright marks of one shape bear the kernel out. Those may be a scene's lights, or
    things that have that shape, such as the comets of an assay."""
    ground = float(wide.y[::4, ::4].median())
    if ground > streaks.DARK or streaks.kernel(wide.y.clamp(0, 1).numpy()) is None:
        return False
    rest = dataclasses.replace(wide, variance=wide.variance.where(wide.y < MARKED, torch.nan))
    odds = _evidence(rest, kernel)(kernel)
    return not (len(odds) and odds.mean() > LEAST_ODDS)


def _evidence(wide: Grey, kernel: Tensor, most: float = 1.0) -> evidence.Evidence:
    """At a size where a tile can hold that kernel, and at `most` that share of its own."""
    ratio = min(evidence.LONGEST_REACH / max(sparse.reach(kernel), 1), most)
    return evidence.Evidence(wide, max(ratio, SMALLEST / min(wide.y.shape)), MOST_TILES)


def _judged(
    wide: Grey,
    telling: Grey,
    clean: Tensor,
    first: Tensor,
    paper: sparse.Paper | None,
    net: UnrolledNet,
    shaken: bool,
) -> Finding:
    """A first guess, refined, or a plain shape that explains the picture better."""
    if width(first) < NARROWEST or _is_idle(first, clean):
        return Finding(sparse.centred(first), torch.zeros(0))
    kernel = _refine(net, wide, clean, first, paper)
    is_proven = shaken and phase.is_proven(wide, kernel)
    likeliest = _likeliest(wide, telling, first, kernel, shaken, smears=shaken and not is_proven)
    return dataclasses.replace(likeliest, path=kernel if is_proven else None)


def _likeliest(
    wide: Grey, telling: Grey, first: Tensor, kernel: Tensor, shaken: bool, smears: bool
) -> Finding:
    """By the tiles' spectra, among the refined `kernel`, lenses, and perhaps straight `smears`."""
    if sparse.reach(kernel) > LONG:
        odds = _evidence(wide, kernel)
        rivals = (torch.tensor(shapes.gaussian(width(kernel) * r)).float() for r in RIVALS)
        own, soft = odds(kernel), max(float(odds(rival).sum()) for rival in rivals)
        return Finding(kernel, own) if own.sum() > soft else NOTHING
    everywhere = evidence.Evidence(telling)

    def judged(kernel: Tensor) -> Finding:
        return Finding(kernel, everywhere(kernel))

    free, lenses = judged(kernel), defocus.candidates(first)
    each = torch.stack([*map(everywhere, lenses)])
    of_lens = each.sum(1).max()
    if smears:
        odds = evidence.Evidence(telling.middle(SEARCH_SIDE))
        smear = judged(_straight_smear(lambda kernel: float(odds(kernel).sum())))
        # A near miss would ring, and the best of so many can fit a few tiles by chance.
        is_best = smear.odds.sum() > max(free.odds.sum(), of_lens)
        if is_best and smear.odds.median() > LEAST_ODDS:
            return smear
    # Each weight must earn its place, as in Akaike's criterion, unless a shake is expected.
    freedom = 0 if shaken else (free.kernel > 0).sum()
    if free.odds.sum() - freedom > of_lens:
        return free
    index = defocus.chosen(lenses, each)
    return Finding(lenses[index], each[index], is_lens=True)
