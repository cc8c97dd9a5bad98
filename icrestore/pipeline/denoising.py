"""Solves the parts that have no blur, by telling the denoiser what is known and tiling it."""

import dataclasses
import time
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from icrestore.degradation import ESTIMATE, FLAG, Degradation
from icrestore.engine import misfit
from icrestore.engine.misfit import Misfit
from icrestore.engine.noise import Noise
from icrestore.evaluation import Reference
from icrestore.fast import quantisation
from icrestore.fast.denoiser import Denoised, DenoiserNet, denoise
from icrestore.fast.hints import FACTS, Hints, fact, local_mean, table_summary
from icrestore.pipeline import sky_noise, tiles
from icrestore.pipeline.estimate import FILLED
from icrestore.pipeline.estimate_noise import TEXTURE, UNSURE, rounded
from icrestore.pipeline.normalisation import Normalisation, is_flat
from icrestore.pipeline.read import Measurement
from icrestore.pipeline.solver import Solution, Solver, squared_error

# The probability that what the denoiser would remove is damage. Under LIKELY the picture is left as
# it was, and between UNLIKELY and CERTAIN the user is told, unless little is at stake.
UNLIKELY, LIKELY, CERTAIN = 0.2, 0.5, 0.9
SLIGHT = 0.02  # of the picture's range: a change of 34 dB
SPIKE = 12  # deviations of the noise, past which a removed value is reported as a hot pixel
# The mean step of a JPEG's luma table, about that of quality 50. On finer ones, held-out
# photographs lose as much grain and texture as they gain.
COARSE_STEP = 55
SMOOTHER_CHROMA = 0.1  # by which a camera's chroma noise is more correlated than its luma noise
WORKING_RANGE = 1e4  # any scale suits the network, and at this one no law meets its floor on noise
DEBLOCKED = "its JPEG's blocks and ringing were removed, and are reported as noise"
SAMPLED = 2**16  # values from which a part's range is taken


@dataclasses.dataclass
class Tally:
    """Sums over the tiles of a part, in working units."""

    count: float = 0.0
    removed: float = 0.0  # squares
    damage: float = 0.0  # the same, each times the probability that it was damage
    error: float = 0.0  # the result's expected squared error
    spikes: int = 0  # lone values that were removed, far beyond the noise

    def add(self, found: Denoised, inner: tuple[slice, slice], weight: Tensor) -> None:
        weight = weight * found.known[0, 0, *inner]
        squares = found.removed[0, :, *inner].square().mean(0) * weight
        error = found.error_variance[0, 0, *inner] * weight
        self.count += float(weight.sum())
        self.removed += float(squares.sum())
        around = 25 * local_mean(squares[None, None])[0, 0] - squares + 24 * error
        self.spikes += int((squares > SPIKE**2 * around / 24).sum())
        self.damage += float((squares * found.damaged[0, 0, *inner]).sum())
        self.error += float(error.sum())

    @property
    def probability(self) -> float:
        return self.damage / self.removed if self.removed else 0.0

    @property
    def change(self) -> float:
        return (self.removed / max(self.count, 1)) ** 0.5

    @property
    def sigma(self) -> float:
        return ((self.removed + self.error) / max(self.count, 1)) ** 0.5


class Part(NamedTuple):
    """One plane's group of channels, and all that the denoiser is told of it."""

    counts: np.ndarray
    units: Normalisation
    span: float  # its range, in working units
    limits: np.ndarray  # likewise
    facts: dict[str, float]
    tables: Tensor  # see `table_summary`
    law: Noise | None  # in working units, where it is to be obeyed
    factors: np.ndarray  # on that law's deviation, shaped like `counts`

    def hinted(
        self, rows: tiles.Span, columns: tiles.Span, device: torch.device
    ) -> tuple[Tensor, Hints]:
        def tensor(array: np.ndarray) -> Tensor:
            return torch.from_numpy(np.ascontiguousarray(array, np.float32))[None].to(device)

        def cut(array: np.ndarray) -> np.ndarray:
            return array[:, rows.source[:, None], columns.source]

        y = tensor(self.units.to_working(cut(self.counts)))
        known = y.isfinite().all(1, keepdim=True).to(y.dtype)
        y, sigma = y.nan_to_num(0, 0, 0).clamp(-1e12, 1e12), torch.zeros_like(known)
        if self.law is not None:
            level = y if self.law.uniform else local_mean(y) / local_mean(known).clamp_min(1e-6)
            sigma = self.law.variance(level + self.units.pedestal).sqrt() * tensor(
                cut(self.factors)
            )
        facts = torch.tensor([[self.facts.get(name, 0.0) for name in FACTS]], dtype=y.dtype)
        facts = torch.cat([facts, self.tables], 1).to(device)
        return y, Hints(known, tensor(self.limits.reshape(2, 1, 1)), sigma, facts)


def takes(solver: Solver, measurement: Measurement, reading: Degradation) -> bool:
    """Whether the denoiser solves a picture under that reading, in place of the unrolled networks.

    The bundled weights are a match for those only on damage that no law describes: what a camera's
    processing leaves in colour, and a coarse JPEG's. The user's own weights take any noise.
    """
    is_gaussian = solver.options.fidelity == "gaussian"
    if not (reading.is_sharp and solver.may_use_specialists) or is_gaussian:
        return False
    jpeg = measurement.picture.jpeg
    is_coarse = jpeg is not None and np.mean(jpeg.tables[0]) >= COARSE_STEP
    lags = [part.correlation for part in (reading, *reading.parts.values()) if part.correlation]
    is_demosaicked = any(np.mean(own[2:4]) > np.mean(own[:2]) + SMOOTHER_CHROMA for own in lags)
    is_processed = measurement.groups == [slice(0, 3)] and is_demosaicked
    is_lawless = reading.noise_is_read and bool(is_coarse or is_processed)
    return is_lawless or solver.priors.given_kind is DenoiserNet


def _is_eight_bit(counts: np.ndarray, full_scale: float) -> bool:
    """Whatever type holds them now."""
    if counts.dtype == np.uint8:
        return True
    for values in (counts[:, ::16], counts):
        levels = values[np.isfinite(values)] * (255 / full_scale)
        if (np.abs(levels - levels.round().clip(0, 255)) > 1e-4).any():
            return False
    return True


def _part(
    measurement: Measurement,
    plane: int,
    group: slice,
    own: Degradation,
    counts: np.ndarray,
    flips: tuple[int, ...],
) -> Part:
    unit = measurement.full_scale
    sample = counts[np.isfinite(counts)] if counts.dtype.kind == "f" else counts.ravel()
    some = sample[:: 1 + sample.size // SAMPLED].astype(np.float64)
    low, middle, high = np.quantile(some, [0.002, 0.5, 0.998]).tolist()
    span = (high - low or float(sample.max()) - float(sample.min())) / unit
    eight_bit, offset = _is_eight_bit(counts, unit), own.offset / unit
    factor, zero = (1.0, 0.0) if eight_bit else (WORKING_RANGE / span, middle / unit)
    # Working values count from `zero`, whatever the offset that the noise's law counts from.
    units = Normalisation(unit, offset, factor, (zero - offset) * factor)
    facts: dict[str, float] = {"grey": len(counts) == 1, "eight_bit": eight_bit}
    facts |= {
        "noisy": FLAG in map(own.sources.get, ("noise", "correlation")),
        "spots": measurement.keep_spots,
    }
    tables = torch.zeros_like(table_summary(torch.ones(1, 2, 8, 8)))
    if (jpeg := measurement.picture.jpeg) and eight_bit:
        steps = torch.tensor(jpeg.tables, dtype=torch.float32)[None]
        tables = table_summary(steps if len(counts) == 3 else steps[:, [0, 0]])
        facts |= {"jpeg": True, "subsampled": jpeg.halved_axes / 2 * (len(counts) == 3)}
    law, factors = None, np.ones((1, 1, 1))
    trust = sky_noise.trust(measurement, plane, group, own)
    if not own.noise_is_read or (trust is not None and not own.is_silent):
        law = own.noise_model.scaled(factor)
        factors = np.reshape(own.channel_noise[group] if own.channel_noise else 1.0, (-1, 1, 1))
        factors = factors if trust is None else factors / np.sqrt(trust)
        facts |= {"noisy": True, "given": True, "correlated": own.correlation is not None}
    limits = units.to_working(np.array(measurement.limits))
    counts, factors = (np.flip(v, flips) for v in np.broadcast_arrays(counts, factors))
    return Part(counts, units, span * factor, limits, facts, tables, law, factors)


def _denoised(
    net: DenoiserNet, y: Tensor, hints: Hints, strength: float, keep_light: bool
) -> tuple[Denoised, Tensor]:
    """Also returns the noise's deviation. Of noise that was not given, a `strength` under 1 removes
    that share, and a higher one is given to a second pass as so many times what was read."""
    is_given = bool(fact(hints.facts, "given"))
    if is_given:
        return denoise(
            net, y, hints._replace(sigma=hints.sigma * strength), keep_light
        ), hints.sigma
    found = denoise(net, y, hints, keep_light)
    sigma = found.noise_variance().sqrt()
    if strength < 1:
        kept = (1 - strength) * found.removed
        found = found._replace(removed=found.removed - kept, result=found.result + kept)
    elif strength > 1:
        facts = hints.facts.clone()
        facts[:, [FACTS.index(name) for name in ("noisy", "given", "correlated")]] = 1
        again = denoise(net, y, hints._replace(sigma=sigma * strength, facts=facts), keep_light)
        found = again._replace(damaged=found.damaged)
    return found, sigma


def solve_part(
    measurement: Measurement,
    plane: int,
    group: slice,
    own: Degradation,
    cuts: list[tuple[tiles.Span, tiles.Span]],
    truth: Reference | None,
    solution: Solution,
) -> None:
    """Denoises one plane's group of channels into `solution`, unless it needs nothing."""
    if is_flat(counts := measurement.counts(plane, group)):
        return
    # A JPEG that was flipped to be upright is flipped back, so that its blocks start at the corner.
    flips = measurement.picture.jpeg.flipped_axes if measurement.picture.jpeg else ()
    solver, started = solution.solver, time.perf_counter()
    part, tally = _part(measurement, plane, group, own, counts, flips), Tally()
    is_asked = part.facts["noisy"] or solver.options.strength > 1
    keep_light = not own.noise_model.outlier_rate
    total, residual = (np.zeros(counts.shape, np.float32) for _ in range(2))
    checked = Misfit()
    first = tiles.sample(len(cuts))  # where these are plainly clean, the rest are not looked at
    for done, index in enumerate(first + sorted(set(range(len(cuts))) - set(first))):
        if done == len(first) and tally.probability < UNLIKELY and not is_asked:
            break
        rows, columns = cuts[index]
        y, hints = part.hinted(rows, columns, solver.priors.device)
        found, sigma = _denoised(
            solver.priors.denoiser, y, hints, solver.options.strength, keep_light
        )
        inner, target = (rows.inner, columns.inner), np.s_[:, rows.target, columns.target]
        weight = rows.weight[:, None] * columns.weight
        tally.add(found, inner, torch.from_numpy(weight).to(y.device))
        total[target] += weight * found.result[0, :, *inner].cpu().numpy()
        if done < len(first) and not own.is_silent:  # a JPEG's blocks are a regular pattern too
            share = misfit.periodic_share(found.removed / sigma)
            checked += Misfit(float(hints.known.sum()), periodic=share, contrast=1)
        if solution.residual is not None:
            residual[target] += weight * (found.removed / sigma)[0, :, *inner].cpu().numpy()
        if solver.progress and done + 1 < len(cuts):
            share = (len(solver.traces) + done + 1) / solver.pieces
            solver.progress(share, {"iteration": 1, "residual": tally.change**2})
    solver.seconds += time.perf_counter() - started
    is_denoised = is_asked or tally.probability >= LIKELY
    if (
        not is_asked
        and UNLIKELY < tally.probability < CERTAIN
        and tally.change > SLIGHT * part.span
    ):
        solution.warnings.append(TEXTURE if is_denoised else UNSURE)
    solution.sigma_read[plane, group.start] = 255 * tally.sigma / part.units.factor * is_denoised
    if not is_denoised:
        return
    solution.misfits[plane, group.start] = checked
    if (jpeg := measurement.picture.jpeg) and own.is_silent:
        removed = np.nan_to_num(part.units.to_working(part.counts) - total)
        total += quantisation.excess(removed, jpeg.tables[0] / 255)
        solution.notes.append(DEBLOCKED)
    total, where = np.flip(total, flips), (plane, group, slice(None), slice(None))
    if solution.residual is not None:
        solution.residual[plane, group] = np.flip(residual, flips)
    if spikes := tally.spikes * (not own.noise_model.outlier_rate):
        solution.notes.append(f"{spikes} hot pixel(s), or dead ones, {FILLED}")
    error = (
        squared_error(part.units, truth, where, np.ones(()), np.asarray, total) if truth else None
    )
    solver.add_single_pass(len(cuts), total.size, (tally.change / part.span) ** 2, error)
    solution.store(total, part.units, (plane, group), measurement.bounds)


def as_read(used: Degradation, solution: Solution, measurement: Measurement) -> Degradation:
    """The law that was fitted only describes the noise. Where it and the denoiser disagree on
    whether there is any, the description follows what was done."""

    def described(place: tuple[int, int]) -> Degradation:
        own, sigma = used.parts.get(place, used), solution.sigma_read.get(place)
        if sigma is None or own.is_silent != bool(sigma):
            return own
        return own.with_noise_of(
            Degradation().updated(ESTIMATE, noise="gaussian", sigma_g=rounded(sigma))
        )

    if not used.noise_is_read:
        return used
    parts = {
        (plane, group.start): described((plane, group.start))
        for plane, group in measurement.parts()
    }
    first = next(iter(parts.values()))
    differing = {
        place: part for place, part in parts.items() if part.noise_settings != first.noise_settings
    }
    was_read = solution.solver.ran_denoiser
    return dataclasses.replace(used.with_noise_of(first), parts=differing, noise_is_read=was_read)
