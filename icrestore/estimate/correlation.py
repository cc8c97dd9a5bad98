"""Measures how noise is correlated, from the spectrum of the flattest blocks."""

import itertools

import numpy as np
import torch
from scipy.optimize import minimize

from icrestore.engine.colour import to_opponent
from icrestore.engine.grain import FLOOR, Grain
from icrestore.estimate.blocks import BASIS, ORDER, SIDE, Blocks

WHITE = 0.13  # weaker correlation is taken for none: fine texture can imitate it
_LAGS = np.abs(np.subtract.outer(np.arange(SIDE), np.arange(SIDE)))
_SCENE = 1 / np.maximum(np.add.outer(np.arange(SIDE) ** 2, np.arange(SIDE) ** 2).ravel(), 1)


def power(across: float, down: float) -> np.ndarray:
    """Each coefficient's variance under unit noise with that correlation."""

    def along(r: float) -> np.ndarray:
        covariance = abs(r) ** _LAGS**1.5 * (np.sign(r) if r else 1) ** _LAGS
        return np.einsum("ij,jk,ik->i", BASIS, covariance, BASIS)

    return np.outer(along(down), along(across)).ravel()


def _flattest(energy: np.ndarray) -> np.ndarray:
    """The mean energy of each coefficient over flat blocks.

    Blocks are ranked by one half of their coefficients and measured on the other, so that picking
    the quietest does not make the noise look weaker than it is.
    """
    halves, spectrum = ORDER % 2 == 1, np.zeros(SIDE**2)
    for ranked in (halves, ~halves):
        roughness = energy[:, ranked & (ORDER > 0)].sum(1)
        low, high = np.quantile(roughness, [0.02, 0.2])
        chosen = energy[(roughness >= low) & (roughness <= high)]
        chosen = chosen if len(chosen) else energy
        spectrum[~ranked] = chosen[:, ~ranked].mean(0)
    return spectrum


def _fit(spectrum: np.ndarray) -> tuple[float, float, float]:
    """(variance, across, down) of noise, fitted beside the power law of what scene is left."""
    used, size = ORDER > 1, max(float(np.median(spectrum)), 1e-20)
    seen = np.log(spectrum[used] / size + 1e-4)

    def misfit(p: np.ndarray) -> float:
        noise = np.exp(p[0]) * np.maximum(power(p[1], p[2]), FLOOR / 2)
        return float(((np.log(noise + p[3] * _SCENE**1.2 + 1e-4)[used] - seen) ** 2).mean())

    bounds = [(-5, 8), (-0.3, 0.9), (-0.3, 0.9), (0, None)]
    starts = itertools.product([0.0], [0.02, 0.5], [0.02, 0.5], [0.3])
    best = min((minimize(misfit, start, bounds=bounds) for start in starts), key=lambda f: f.fun).x
    return float(np.exp(best[0]) * size), float(best[1]), float(best[2])


def measure(blocks: Blocks, rgb: bool) -> Grain | None:
    """None for white noise. In colour, chroma decides, because a scene has little fine detail there."""
    usable = blocks.clipped.max(1) <= max(0.05, np.quantile(blocks.clipped.max(1), 0.5))
    coefficients = blocks.coefficients[usable]
    if len(coefficients) < 200:
        return None
    if not rgb:
        spectra = [_flattest(channel**2) for channel in coefficients.swapaxes(0, 1)]
        _, across, down = _fit(np.mean([s / max(np.median(s), 1e-20) for s in spectra], 0))
        return Grain(across, down, across, down) if max(abs(across), abs(down)) > WHITE else None
    energy = to_opponent(torch.from_numpy(coefficients)).numpy() ** 2
    luma, *lags = _fit(_flattest(energy[:, 0]))
    chroma, *chroma_lags = _fit(_flattest(energy[:, 1:].mean(1)))
    if max(map(abs, chroma_lags)) <= WHITE and chroma > 0.02 * luma:
        return None
    ratio = float(np.clip((chroma / luma) ** 0.5, 0.1, 2))
    return Grain(lags[0], lags[1], chroma_lags[0], chroma_lags[1], ratio)
