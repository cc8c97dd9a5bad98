"""Measures how noise is correlated, from the spectrum of the flattest blocks."""

import numpy as np
import torch
from scipy.optimize import OptimizeResult, minimize

from icrestore.engine.colour import to_opponent
from icrestore.engine.noise.correlation import DECAY, FLOOR, NoiseCorrelation
from icrestore.estimate.blocks import BASIS, ORDER, SIDE, Blocks

WHITE = 0.13  # weaker correlation is taken for none: fine texture can imitate it
SMOOTHEST = 0.82  # stronger correlation, in luma, is taken for a blurred scene
FEWEST = 200  # blocks
DECAYS = (1, 1.25, DECAY, 1.75, 2, 2.4, 3)  # 1 is an exponential, and 2 a Gaussian
_LAGS = np.abs(np.subtract.outer(np.arange(SIDE), np.arange(SIDE)))
_FREQUENCY = np.maximum(np.add.outer(np.arange(SIDE) ** 2, np.arange(SIDE) ** 2).ravel(), 1)


def power(across: float, down: float, decay: float = DECAY) -> np.ndarray:
    """Each coefficient's variance under unit noise with that correlation."""

    def along(r: float) -> np.ndarray:
        covariance = abs(r) ** _LAGS**decay * (np.sign(r) if r else 1) ** _LAGS
        return np.einsum("ij,jk,ik->i", BASIS, covariance, BASIS)

    return np.outer(along(down), along(across)).ravel()


def _flattest(energy: np.ndarray, between: tuple[float, float] = (0.01, 0.13)) -> np.ndarray:
    """The mean energy of each coefficient over flat blocks: those `between` two quantiles.

    Blocks are ranked by one half of their coefficients and measured on the other, so that picking
    the quietest does not make the noise look weaker than it is.
    """
    halves, spectrum = ORDER % 2 == 1, np.zeros(SIDE**2)
    for ranked in (halves, ~halves):
        roughness = energy[:, ranked & (ORDER > 0)].sum(1)
        low, high = np.quantile(roughness, between)
        chosen = energy[(roughness >= low) & (roughness <= high)]
        chosen = chosen if len(chosen) else energy
        spectrum[~ranked] = chosen[:, ~ranked].mean(0)
    return spectrum


def _fit(energy: np.ndarray, most: float) -> tuple[float, float, float]:
    """(variance, across, down) of noise, fitted beside a power law for what scene is left.

    A blurred scene over faint noise can look like very smooth noise, but it varies from place to
    place. Where the spectrum does, correlation must fit clearly better than none does.
    """
    spectrum = _flattest(energy)
    growth = np.log((_flattest(energy, (0.25, 0.45)) + 1e-20) / (spectrum + 1e-20))
    steady = growth[(ORDER > 1) & (ORDER < 5)].mean() - growth[ORDER > 8].mean() < 0.45
    used, size = ORDER > 1, max(float(np.median(spectrum)), 1e-20)
    seen = np.log(spectrum[used] / size + 1e-4)

    weights = np.exp(seen * steady)  # no model fits every sensor, so fit where its power is

    def misfit(p: np.ndarray) -> float:
        noise = np.exp(p[0]) * np.maximum(power(p[1], p[2]), FLOOR / 2)
        scene = np.exp(p[3]) * (_FREQUENCY / 4) ** -p[4]
        return float(np.average((np.log(noise + scene + 1e-4)[used] - seen) ** 2, weights=weights))

    def best(low: float, high: float, starts: list[float]) -> OptimizeResult:
        bounds = [(-5, 8), (low, high), (low, high), (-8, 12), (1, 1.3 if steady else 4)]
        fits = (minimize(misfit, [0, r, r, 0, 1.5], bounds=bounds) for r in starts)
        return min(fits, key=lambda found: found.fun)

    white, found = best(0, 0, [0]), best(-0.3, 0.9, [0.05, 0.55])
    if found.fun > (0.8 if steady else 0.6) * white.fun or not WHITE < max(found.x[1:3]) <= most:
        found = white
    return float(np.exp(found.x[0]) * size), float(found.x[1]), float(found.x[2])


def _least_clipped(blocks: Blocks) -> np.ndarray:
    usable = blocks.clipped.max(1) <= max(0.05, np.quantile(blocks.clipped.max(1), 0.5))
    return blocks.coefficients[usable]


def decay(blocks: Blocks, known: NoiseCorrelation) -> float:
    """How abruptly the correlation of one channel's noise ends: see `NoiseCorrelation.spectrum`.

    Interpolation, as in demosaicking or registration, ties each pixel to its next neighbours and
    hardly any further. Such noise has less power at low frequencies than the usual decay gives it,
    and the scene would be smoothed there to no purpose.
    """
    if len(blocks.coefficients) < FEWEST:
        return DECAY
    spectrum, used = _flattest(_least_clipped(blocks)[:, 0] ** 2), ORDER > 1
    seen = np.log(spectrum[used] / max(float(np.median(spectrum)), 1e-20) + 1e-4)

    def misfit(p: np.ndarray, exponent: float) -> float:
        noise = np.exp(p[0]) * np.maximum(power(known.across, known.down, exponent), FLOOR / 2)
        scene = np.exp(p[1]) * (_FREQUENCY / 4) ** -p[2]
        errors = np.log(noise + scene + 1e-4)[used] - seen
        return float(np.average(errors**2, weights=np.exp(seen / 2)))

    bounds = [(-5, 8), (-8, 12), (1, 3)]
    fits = {d: minimize(misfit, [0, 0, 1.5], (d,), bounds=bounds).fun for d in DECAYS}
    return min(fits, key=fits.__getitem__)


def measure(blocks: Blocks, rgb: bool) -> NoiseCorrelation | None:
    """None for white noise. In colour, chroma decides, since a scene has little detail there."""
    coefficients = _least_clipped(blocks)
    if len(coefficients) < FEWEST:
        return None
    if not rgb:
        energy = coefficients**2
        level = np.median(energy[..., ORDER > 8].mean(2), 0)[:, None]
        _, across, down = _fit((energy / np.maximum(level, 1e-20)).mean(1), SMOOTHEST)
        return NoiseCorrelation(across, down, across, down) if across or down else None
    energy = to_opponent(torch.from_numpy(coefficients)).numpy() ** 2
    luma, *lags = _fit(energy[:, 0], SMOOTHEST)
    chroma, *chroma_lags = _fit(energy[:, 1:].mean(1), 1)
    if not any(chroma_lags) and chroma > 0.02 * luma:
        return None
    ratio = float(np.clip((chroma / luma) ** 0.5, 0.1, 2))
    return NoiseCorrelation(lags[0], lags[1], chroma_lags[0], chroma_lags[1], ratio)
