"""Measures the bundled prior, and where the paper's methods come to rest with it."""

import itertools
import statistics
from collections.abc import Iterator, Sequence
from typing import Any

import torch

import icrestore
from icrestore import Gaussian, LaplaceGaussian, PoissonGaussian, Result
from icrestore.engine.noise import Noise
from icrestore.engine.priors import spectrum
from icrestore.networks import registry
from icrestore.networks.devices import CPU
from icrestore.paper import data

USUAL = LaplaceGaussian(7.65, 7.65)
PAPERS = ("dys-gs-gs", "dys-gs-tv", "pgd")
CONVERGED = 50  # iterations; the residual that is reported shows whether that was enough


def _runs(
    names: Sequence[str] = data.CBSD10,
    crop: int | None = None,
    noise: Noise = USUAL,
    **settings: Any,
) -> list[Result]:
    """Under kernel 2, by the paper's protocol."""
    case: dict[str, Any] = {"kernel": "levin2", "noise": noise}
    results = []
    for seed, name in enumerate(names):
        x = data.picture(name, crop)
        y = icrestore.corrupt(x, seed=seed, **case)
        results.append(icrestore.restore(y, boundary="circular", reference=x, **case, **settings))
    return results


def _psnrs(results: list[Result]) -> list[float]:
    return [result.scores.psnr for result in results if result.scores]


def _summary(results: list[Result], beside: list[Result] | None = None) -> str:
    count = statistics.fmean(result.iterations for result in results)
    residual = max(result.history[-1]["residual"] for result in results)
    text = f"{statistics.fmean(_psnrs(results)):.2f} dB after {count:.0f} iterations"
    text += f", residual at most {residual:.0e}"
    if beside:
        gaps = (abs(a - b) for a, b in zip(_psnrs(results), _psnrs(beside), strict=True))
        text += f", each within {max(gaps):.2f} dB of the converged result"
    return text


def prior() -> Iterator[str]:
    """As a denoiser of whole pictures; and L there, and along runs of dys-gs-tv."""
    net, scores, constants, sigma = registry.DENOISERS["gs"](CPU), [], [], 25 / 255
    with torch.no_grad():
        for seed, name in enumerate(data.CBSD10):
            x = torch.from_numpy(data.picture(name)).permute(2, 0, 1)[None]
            y = icrestore.corrupt(x, noise=Gaussian(25), seed=seed)
            scores.append(icrestore.evaluate(net(y, sigma), x).psnr)
            values, _ = spectrum.extremes(lambda z: net(z, sigma), y, sigma, y - x, 40)
            constants.append(float(values.abs().max()))
    yield f"gs denoises CBSD10 at sigma 25 to {statistics.fmean(scores):.2f} dB"
    yield f"L there is {min(constants):.3f} to {max(constants):.3f}"
    results = _runs(method="dys-gs-tv", certificate=True)
    constants = [result.certificate.lipschitz for result in results if result.certificate]
    yield f"L along dys-gs-tv is {min(constants):.3f} to {max(constants):.3f}"


def methods() -> Iterator[str]:
    for method in ("fast", *PAPERS):
        yield f"{method}: {_summary(_runs(method=method))}"


def convergence() -> Iterator[str]:
    for method in PAPERS:
        converged = _runs(method=method, iterations=CONVERGED)
        yield f"{method}, converged: {_summary(converged)}"
        for label, cold in (("default", False), ("cold start", True)):
            yield f"{method}, {label}: {_summary(_runs(method=method, cold_start=cold), converged)}"


def certified() -> Iterator[str]:
    """On three crops, since it takes hundreds of iterations."""
    ways: dict[str, dict[str, bool]] = {"default": {}, "certified": {"certified": True}}
    ways["certified, cold start"] = {"certified": True, "cold_start": True}
    for noise, (label, way) in itertools.product((USUAL, PoissonGaussian(7.65, 40)), ways.items()):
        results = _runs(data.CBSD10[1::3], 96, noise, method="dys-gs-tv", **way)
        held = sum(bool(result.certificate and result.certificate.certified) for result in results)
        yield f"{noise.name}, {label}: {_summary(results)}; {held} of {len(results)} certified"
