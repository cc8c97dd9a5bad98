"""The flags, in the groups that --help shows. A command takes a group as one argument."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from icrestore.errors import SettingError


def option(help: str, metavar: str | None = None, *names: str, default: Any = None) -> Any:
    return typer.Option(default, *names, help=help, metavar=metavar, show_default=False)


def switch(name: str, help: str) -> Any:
    return option(help, None, name, default=False)


def _numbers(parameter: typer.CallbackParam, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise SettingError(
            f"{parameter.opts[0]} {text}: give numbers with commas between them"
        ) from None


def numbers(help: str, metavar: str) -> Any:
    return typer.Option(None, help=help, metavar=metavar, callback=_numbers, show_default=False)


class Group:
    """Flags as class attributes. The docstring of a subclass is its heading in --help."""


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Shows Typer each flag of each group, and hands the command its groups filled in."""
    groups, parameters = {}, []
    for name, parameter in inspect.signature(command).parameters.items():
        if (group := parameter.annotation) not in Group.__subclasses__():
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))
            continue
        groups[name] = group
        for key, kind in inspect.get_annotations(group).items():
            getattr(group, key).rich_help_panel = group.__doc__
            details = {"default": getattr(group, key), "annotation": kind}
            parameters.append(inspect.Parameter(key, parameter.KEYWORD_ONLY, **details))

    @functools.wraps(command)
    def call(**values: Any) -> None:
        for name, group in groups.items():
            filled = group()
            vars(filled).update({key: values.pop(key) for key in inspect.get_annotations(group)})
            values[name] = filled
        command(**values)

    call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return call


_INPUTS = "Files, folders (searched recursively), patterns, or - for standard input."
Inputs = Annotated[list[str], typer.Argument(metavar="INPUT...", help=_INPUTS)]
OUTPUT = option(
    "A file, a folder, or - for standard output. Default: beside each input.",
    "OUT",
    "--output",
    "-o",
)
KERNELS = (
    "The blur: a file (PNG, TIFF, NPY, FITS, CSV), a name (levin1 to levin8, uniform9, gaussian25, "
    "shake1 to shake4), a shape (gaussian:1.6, disk:3, motion:15,30), one that varies across the "
    "frame (roll:3, grid:FILE), a microscope (widefield, confocal, two-photon), beads:FILE or "
    "none. A 3-D one blurs a z-stack as a volume."
)
AXES = "Names the axes, slowest first, as in ZYX or TZCYX, for a file that does not or is wrong."
RESPONSE = "The tone curve that came after the blur: linear, srgb, or a gamma such as 2.2."
JSON = "--json", "Print one JSON object a picture on standard output."
QUIET = "--quiet", "Print only errors and warnings."


class Noise(Group):
    """Noise"""

    noise: str | None = option(
        "gaussian, lg (Laplace-Gaussian), pg (Poisson-Gaussian), impulse or speckle.", "KIND"
    )
    sigma_g: float | None = option("Gaussian standard deviation, in 255ths of full scale.", "G")
    sigma_l: float | None = option("Laplace scale, in 255ths of full scale.", "L")
    sigma_p: float | None = option("Photons at full scale.", "P")
    impulse_rate: float | None = option("The share of the values that impulses replace.", "P")
    impulse_random: float | None = option(
        "For corrupt: the share of those that are random, and not black or white.", "P"
    )
    looks: float | None = option("Speckle multiplies by a Gamma variable of variance 1/L.", "L")
    gain: float | None = option("A camera's electrons per count, in place of --sigma-p.", "E")
    read_noise: float | None = option("Its read noise in electrons, in place of --sigma-g.", "E")
    offset: float | None = option(
        "The count that means no light; negative if a sky level was subtracted.", "COUNTS"
    )


class Optics(Group):
    """Optics, for --kernel widefield, confocal or two-photon. Default: the file's"""

    na: float | None = option("The objective's numerical aperture.", "X")
    wavelength: str | None = numbers("The emission, in nanometres; one for each channel.", "NM")
    excitation: str | None = numbers("The excitation, likewise.", "NM")
    immersion: str | None = option(
        "A refractive index, or air, water, glycerol, silicone or oil.", "N"
    )
    sample_index: str | None = option("The sample's, likewise. Default: the immersion's.", "N")
    depth: float | None = option(
        "Micrometres from the coverslip, where those two differ. Default: half the stack.",
        "UM",
    )
    pinhole: str | None = numbers("The pinhole's diameter in Airy units. Default: 1.", "AIRY")
    voxel: str | None = numbers("The voxel's size in micrometres, or Y,X for a plane.", "Z,Y,X")


class Refinements(Group):
    """More about the picture"""

    axes: str | None = option(AXES, "AXES", "--axes")
    boundary: str | None = option(
        "circular (the paper's), open (any real picture), or auto: the record's, else open.", "B"
    )
    response: str | None = option(
        RESPONSE + " Default: linear, unless a JPEG's or a profile's curve explains it better.", "R"
    )
    channel_noise: str | None = numbers("Each channel's multiple of the noise's strength.", "R,G,B")
    correlation: str | None = numbers(
        "The noise's correlation with the next pixel across and down. For colour, three "
        "more may follow: the same two for chroma, and chroma's strength over luma's.",
        "X,Y",
    )
    keep_spots: bool = switch(
        "--keep-spots", "Lone bright pixels are stars or spots, and not faults."
    )
    no_record: bool = switch("--no-record", "Ignore the record inside the input.")


class Reports(Group):
    """Reports"""

    report: Path | None = option(
        "Write one page that shows each picture before and after, and how it went.", "FILE.html"
    )
    reference: Path | None = option(
        "A clean picture, or a folder of them, to score against.", "REF"
    )
    log: Path | None = option("Write each iteration's residual and PSNR.", "FILE.csv")
    plot: Path | None = option("Draw the input, the result and those curves.", "FILE.png")
    save_kernel: Path | None = option(
        "Write the kernel that was used, for --kernel to read.", "FILE"
    )
    residual: Path | None = option("Write (measured - predicted) / the noise's deviation.", "FILE")


class Run(Group):
    """Folders and scripts"""

    resume: bool = switch("--resume", "Skip pictures already restored with these settings.")
    series: int | None = option(
        "Of a file that holds several pictures, only this one, from 1.", "N"
    )
    device: str = option("auto, cpu, cuda or mps.", "D", default="auto")
    jobs: int = option("Worker processes on this machine.", "N", default=1)
    scheduler: str | None = option("A Dask scheduler whose workers see the same files.", "ADDRESS")
    as_json: bool = switch(*JSON)
    quiet: bool = switch(*QUIET)


class Method(Group):
    """The paper's methods"""

    method: str | None = option(
        "fast (the default); richardson-lucy; the paper's dys-gs-gs, dys-gs-tv and pgd; "
        "its baselines gs-pnp, drs and dpir.",
        "M",
    )
    denoiser: str | None = option(
        "gs, gs-v1, tv, drunet, gs-drunet, prox-drunet, or a file. A,B gives PnP-DYS two.", "D"
    )
    iterations: int | None = option("Run exactly this many.", "N")
    cold_start: bool = switch("--cold-start", "Start from the measurement, and not from fast.")
    preset: str | None = option(
        "The printed settings: cold start, 400 iterations.", "paper", "--preset"
    )
    fidelity: str | None = option(
        "mixed or gaussian. Default: gaussian for the baselines, else mixed.", "F"
    )
    certificate: bool = switch("--certificate", "Check a PnP-DYS run against the paper's theorem.")
    certified: bool = switch("--certified", "Take steps short enough for the theorem to hold.")
    lambda_g: float | None = option("Weight of the Gaussian part.", "X")
    lambda_l: float | None = option("Weight of the Laplace part.", "X")
    lambda_p: float | None = option("Weight of the Poisson part.", "X")
    rho1: float | None = option("The first denoiser's strength over the total noise.", "X")
    rho2: float | None = option("The second's.", "X")
    gamma: float | None = option("Step size.", "X")
    eta: float | None = option("Relaxation, up to 1. Default: a Fourier filter.", "X")
