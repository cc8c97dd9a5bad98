"""Options that more than one command takes."""

from typing import Annotated, Any

import typer


def option(help: str, metavar: str | None = None, panel: str | None = None, *names: str) -> Any:
    return typer.Option(
        *names, help=help, metavar=metavar, rich_help_panel=panel, show_default=False
    )


def switch(name: str, help: str, panel: str | None = None) -> Any:
    return option(help, None, panel, name)


KERNELS = (
    "A file (PNG, TIFF, NPY, FITS, CSV), a name (levin1 to levin8, uniform9, gaussian25, shake1 to "
    "shake4), a shape (gaussian:1.6, disk:3, motion:15,30) or none."
)
BLUR, NOISE = "Blur", "Noise"
Inputs = Annotated[
    list[str],
    typer.Argument(
        metavar="INPUT...", help="Files, folders (searched recursively), or - for standard input."
    ),
]
Output = Annotated[
    str | None,
    option(
        "A file, a folder, or - for standard output. Default: beside each input.",
        "OUT",
        None,
        "--output",
        "-o",
    ),
]
Scale = Annotated[int | None, option("Downsampling after the blur: 1, 2, 3 or 4.", "S", BLUR)]
NoiseName = Annotated[
    str | None, option("gaussian, lg (Laplace-Gaussian) or pg (Poisson-Gaussian).", "KIND", NOISE)
]
SigmaG = Annotated[
    float | None, option("Gaussian standard deviation, in 255ths of full scale.", "G", NOISE)
]
SigmaL = Annotated[float | None, option("Laplace scale, in 255ths of full scale.", "L", NOISE)]
SigmaP = Annotated[float | None, option("Photons at full scale.", "P", NOISE)]
Gain = Annotated[
    float | None, option("A camera's electrons per count, in place of --sigma-p.", "E", NOISE)
]
ReadNoise = Annotated[
    float | None, option("Its read noise in electrons, in place of --sigma-g.", "E", NOISE)
]
Offset = Annotated[
    float | None,
    option(
        "The count that means no light; negative if a sky level was subtracted.", "COUNTS", NOISE
    ),
]
Json = Annotated[bool, switch("--json", "Print one JSON object a picture on standard output.")]
Quiet = Annotated[bool, switch("--quiet", "Print only errors.")]
