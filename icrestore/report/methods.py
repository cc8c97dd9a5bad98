"""The methods paragraph and the citation, from what was run."""

import collections
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from icrestore import __version__
from icrestore.degradation import ESTIMATE, FLAG, LINEAR, NONE, RECORD, SRGB, STARS
from icrestore.engine.solvers.methods import METHODS
from icrestore.options import FAST, RICHARDSON_LUCY, Options
from icrestore.report.entry import Entry

TITLE = "Mixed-Noise Plug-and-Play with Infimal Convolution Fidelities and Multiple Priors"
CITATION = f"Z. Qin, H. Y. Tan, A. Biguri, J. Liang and C.-B. Schönlieb. {TITLE}."
BIBTEX = f"""@misc{{qin_mixed_noise,
  author = {{Qin, Ziqi and Tan, Hong Ye and Biguri, Ander and Liang, Jingwei and
            Sch{{\\"o}}nlieb, Carola-Bibiane}},
  title = {{{{{TITLE}}}}}
}}"""
NOISES = {
    "gaussian": "Gaussian",
    "pg": "Poisson-Gaussian",
    "lg": "Laplace-Gaussian",
    "impulse": "impulses over Gaussian noise",
    "speckle": "speckle over Gaussian noise",
}
PARAMETERS = {  # a name, and a unit
    "sigma_g": ("Gaussian standard deviation", " in 255ths of full scale"),
    "sigma_l": ("Laplace scale", " in 255ths of full scale"),
    "sigma_p": ("photon count at full scale", ""),
    "impulse_rate": ("share of impulses", ""),
    "looks": ("number of looks", ""),
    "offset": ("offset", " counts"),
}
OPTICS = {  # a name, what goes between several values, and a unit
    "na": ("NA", "", ""),
    "excitation": ("excitation", ", ", " nm"),
    "wavelength": ("emission", ", ", " nm"),
    "pinhole": ("pinhole", ", ", " Airy units"),
    "immersion": ("immersion index", "", ""),
    "sample_index": ("sample index", "", ""),
    "depth": ("depth", "", " µm"),
    "voxel": ("sampling", " x ", " µm"),
}
LISTED_KERNELS = 4
NO_READ_NOISE = 1e-3  # electrons: a fit that ends below it has found none
FILLED = "filled from around them"  # as the notes on defects say it
DITHERED = "dithered to keep the flux"  # and the note on rounding
_SOURCES = {FLAG: "given", RECORD: "taken from the record of the simulation", ESTIMATE: "estimated"}
_FAMILIES = {
    "dys": "plug-and-play Davis-Yin splitting (Qin et al.)",
    "pgd": "plug-and-play proximal gradient descent, as in Qin et al.",
    "gs-pnp": "gradient-step plug-and-play, as in Qin et al.'s baseline",
    "drs": "plug-and-play Douglas-Rachford splitting, as in Qin et al.'s baseline",
    "dpir": "plug-and-play half-quadratic splitting, as in Qin et al.'s baseline",
}
_DENOISERS = {"gs": "icrestore's gradient-step network", "tv": "total variation"}
Report = dict[str, Any]


def _listed(words: Iterable[str], last: str = "and") -> str:
    *rest, final = words
    return f"{', '.join(rest)} {last} {final}" if rest else final


def _span(values: Iterable[float]) -> str:
    ordered = sorted(values)
    low, high = (f"{float(f'{value:.4g}'):.10g}" for value in (ordered[0], ordered[-1]))
    return low if low == high else f"{low} to {high}"


def _images(count: int) -> str:
    return f"{count} image{'s' * (count != 1)}"


def _shares(phrases: Iterable[str], total: int) -> str:
    """Each phrase once, with its count unless it is true of all."""
    counts = collections.Counter(phrases).most_common()
    return _listed(phrase if n == total else f"{phrase} ({_images(n)})" for phrase, n in counts)


def _denoiser(given: Any) -> str:
    if callable(given):
        return "a denoiser supplied by the user"
    return _DENOISERS.get(given) or Path(given).name


def _tuning(options: Options) -> Iterator[str]:
    tuned = {"strength": options.strength} if options.strength != 1 else {}
    if tuned := tuned | options.weights:
        yield f"It was given {_listed(f'{key} = {value:g}' for key, value in tuned.items())}."


def _solver(options: Options, denoisers: Sequence[Any], reports: list[Report]) -> Iterator[str]:
    steps = _span(report["iterations"] for report in reports)
    s = "s" * (steps != "1")
    mixed = any(report["noise"] != "gaussian" for report in reports)
    if options.method == FAST:
        mixed = mixed and options.fidelity != "gaussian"
        bundled = "the bundled weights"
        given = f"the weights {_denoiser(denoisers[0])}" if denoisers else bundled
        weights = _shares(
            (bundled if r.get("ignored_weights") else given for r in reports), len(reports)
        )
        unrolled = [report["iterations"] for report in reports if not report.get("one_pass")]
        ways = ["a U-Net that denoises in one pass"] * (len(unrolled) < len(reports))
        if unrolled:
            stages = f"{_span(unrolled)} stage{'s' * (max(unrolled) > 1)}"
            ways.append(f"an unrolled network, run for {stages}")
        each = ", each a data step followed by a U-Net" * bool(unrolled)
        yield f"The method, fast, is {_listed(ways, 'or, under a blur,')} with {weights}{each}."
        if not unrolled:
            yield from _tuning(options)
            return
    elif options.method == RICHARDSON_LUCY:
        yield f"The method was Richardson-Lucy deconvolution, run for {steps} iteration{s}."
        return
    elif method := METHODS.get(options.method):
        mixed = mixed and (options.fidelity == "mixed" if options.fidelity else method.mixed)
        if len(denoisers) < 2:
            denoisers = [denoisers[0] if denoisers and d == "gs" else d for d in method.denoisers]
        yield (
            f"The method, {options.method}, is {_FAMILIES[method.family]}, run for {steps} "
            f"iteration{s}, denoising with {_listed(map(_denoiser, denoisers), 'and then')}."
        )
        if options.preset:
            yield "It used the settings printed in that paper, and started from the measurement."
        elif options.cold_start:
            yield "It started from the measurement."
        elif method.warm:
            yield "It started from the result of icrestore's unrolled network."
    else:
        yield f"The method, {options.method}, was run for {steps} iteration{s}."
        return
    if not mixed:
        yield "The data fidelity was Gaussian."
    else:
        yield "The data fidelity followed the noise model, in the manner of Qin et al."
    yield from _tuning(options)
    if options.certified:
        yield "Its steps were shortened towards the conditions of that paper's convergence theorem."


def _optics(entry: Entry) -> Iterator[str]:
    for key, (label, between, unit) in OPTICS.items():
        if (values := entry.report["optics"].get(key)) is not None:
            if key == "voxel":
                unit += " in z, y and x" if len(values) == 3 else " in y and x"
            unit += ", assumed" * (key in (entry.assumed or ()))
            yield f"{label} {between.join(f'{n:.4g}' for n in np.ravel(values))}{unit}"


def _blur(entry: Entry, names_kernel: bool) -> str:
    report = entry.report
    source, name = report["sources"].get("kernel"), str(report["kernel"])
    if source == ESTIMATE and name == NONE:
        return "left uncorrected for want of a usable estimate"
    if name == STARS:
        return "measured from the image's own stars"
    if source == ESTIMATE:
        return "estimated from the image" if report["scale"] == 1 else "chosen for the enlargement"
    if name == NONE:
        return "taken to be absent"
    if report.get("optics"):
        listed = f" ({'; '.join(_optics(entry))})" * names_kernel
        return f"computed for a {name} microscope by vectorial diffraction theory{listed}"
    parts = name.split(", ")
    files = ", ".join(Path(part.removeprefix("beads:")).name for part in parts)
    if source == FLAG and all(part.startswith("beads:") for part in parts):
        return f"measured from beads{f' in {files}' * names_kernel}"
    return f"{_SOURCES.get(source, 'given')}{f' as {files}' * names_kernel}"


def _values(report: Report, key: str) -> Iterator[float]:
    """In each of a picture's planes and channels that have the first one's kind of noise."""
    for part in (report, *report.get("parts", ())):
        if part["noise"] == report["noise"]:
            value, photons = part.get(key) or 0, part.get("sigma_p") or math.inf
            yield 0 if key == "sigma_g" and value / 255 * photons < NO_READ_NOISE else value


def _noise(reports: list[Report]) -> Iterator[str]:
    for name in dict.fromkeys(report["noise"] for report in reports):
        own, parts = [report for report in reports if report["noise"] == name], []
        for key, (label, unit) in PARAMETERS.items():
            having = [r for r in own if key in r["sources"] and r.get(key) is not None]
            if having and (key != "offset" or any(r[key] for r in having)):
                sources = sorted({_SOURCES.get(r["sources"][key], "given") for r in having})
                span = _span(value for r in having for value in _values(r, key))
                parts.append(f"{label} {span}{unit} ({_listed(sources, 'or')})")
        lead = "Noise" if len(own) == len(reports) else f"In {_images(len(own))}, noise"
        values = f", with {_listed(parts)}" if parts else ""
        yield f"{lead} was modelled as {NOISES.get(name, name)}{values}."
    if count := sum(bool(report.get("noise_is_read")) for report in reports):
        words = "the network read it from the pixels, and this model only describes it"
        yield f"Where noise alone was removed, {_shares([words] * count, len(reports))}."
    for key, words in (
        ("correlation", "correlated between neighbouring pixels"),
        ("channel_noise", "of a different strength in each channel"),
        ("parts", "fitted separately for some planes or channels"),
    ):
        if count := sum(bool(report.get(key)) for report in reports):
            yield f"The noise model was {_shares([words] * count, len(reports))}."


def _model(solved: list[Entry]) -> Iterator[str]:
    reports, total = [entry.report for entry in solved], len(solved)
    few = (
        len({(report["kernel"], str(report.get("optics"))) for report in reports}) <= LISTED_KERNELS
    )
    yield f"Blur was {_shares((_blur(entry, few) for entry in solved), total)}."
    if borders := [report["boundary"] for report in reports if report["kernel"] != NONE]:
        beyond = ("periodic" if border == "circular" else "unknown" for border in borders)
        yield f"Beyond the borders the scene was treated as {_shares(beyond, len(borders))}."
    if varying := sum(bool(report.get("varying")) for report in reports):
        yield f"The blur was taken to {_shares(['vary across the frame'] * varying, total)}."
    toned = [r.get("response", LINEAR) for r in reports if r["kernel"] != NONE]
    if curves := [
        "the sRGB curve" if c == SRGB else f"a gamma of {c}" for c in toned if c != LINEAR
    ]:
        yield f"The blur acted on linear light, before {_shares(curves, total)}."
    if scales := [f"{report['scale']} times" for report in reports if report["scale"] > 1]:
        yield f"The sampling was refined {_shares(scales, total)}."
    yield from _noise(reports)
    if filled := sum(any(FILLED in note for note in entry.notes) for entry in solved):
        yield f"Defective pixels were {_shares(['filled from their neighbours'] * filled, total)}."
    if widths := [report["fwhm_after"] for report in reports if "fwhm_after" in report]:
        yield (
            "Point sources were fitted apart from the scene, and drawn again as circular Gaussians "
            f"with a FWHM of {_span(widths)} pixels."
        )
    if dithered := sum(any(DITHERED in note for note in entry.notes) for entry in solved):
        yield f"Low counts were {_shares(['rounded with dither'] * dithered, total)}."
    stacks = [e.report for e in solved if e.figures.get("stack") or e.report.get("volumetric")]
    if ways := ["in 3-D" if r.get("volumetric") else "plane by plane" for r in stacks]:
        yield f"Stacks were restored {_shares(ways, len(ways))}."
    if continued := sum(bool(report.get("cones_continued")) for report in reports):
        yield f"The PSF was {_shares(['continued along z to span the stack'] * continued, total)}."
    if hedged := sum(bool(report.get("hedged")) for report in reports):
        words = "up to half of the result was taken from accelerated Richardson-Lucy deconvolution"
        yield f"Where the PSF fitted poorly, {_shares([words] * hedged, total)}."


def paragraph(entries: Sequence[Entry], options: Options, denoisers: Sequence[Any]) -> str:
    """Of the pictures that have a result. `denoisers` are those that were given."""
    done = [entry for entry in entries if not entry.error]
    if not done:
        return ""
    solved = [entry for entry in done if entry.report["iterations"]]
    were = "The image was" if len(done) == 1 else f"{len(done)} images were"
    sentences = [f"{were} processed with icrestore {__version__}."]
    if solved:
        sentences += _solver(options, denoisers, [entry.report for entry in solved])
        sentences += _model(solved)
    if unchanged := len(done) - len(solved):
        sentences.append(f"The program left {_images(unchanged)} unchanged.")
    if doubtful := sum(bool(entry.warnings) for entry in done):
        sentences.append(f"The program gave warnings for {_images(doubtful)}.")
    return " ".join(sentences)
