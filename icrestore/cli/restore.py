"""`icrestore restore`."""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

from icrestore.cli import shared
from icrestore.cli.plan import PIPE, plan
from icrestore.cli.shared import BLUR, NOISE, option, switch
from icrestore.errors import SettingError
from icrestore.files import folders, formats, kernels
from icrestore.files.record import RESTORED
from icrestore.options import FAST, WEIGHTS, Options, flag

METHOD, PAPER, REPORTS, WORK = "Method", "The paper's weights", "Reports", "Work"


def _numbers(name: str, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise SettingError(f"{flag(name)} {text}: give numbers with commas between them") from None


def _check(settings: dict[str, Any]) -> str | None:
    """Fails once, before any picture, on a bad setting. Loads the kernel, and returns its name."""
    from icrestore.library import priors  # noqa: PLC0415
    from icrestore.library.given import Given  # noqa: PLC0415
    from icrestore.library.known_noise import KnownNoise  # noqa: PLC0415

    get = settings.get
    names = ("method", "preset", "strength", "iterations", "fidelity", "certificate", "certified")
    weights = {key: settings[key] for key in WEIGHTS if key in settings}
    options = Options(**{key: settings[key] for key in names if key in settings}, weights=weights)
    if "denoiser" in settings:
        parts = priors.split(settings["denoiser"])
        settings["denoiser"] = [os.path.abspath(p) if os.path.isfile(p) else p for p in parts]
    priors.Priors.of(options, get("denoiser"), "cpu").denoisers()
    noise = KnownNoise.of(get("noise"), get("gain"), get("read_noise"))
    rest = (get("offset"), get("channel_noise"), get("correlation"))
    given = Given.of(noise, get("kernel"), get("scale", 1), get("boundary", "auto"), *rest)
    if given.kernel is None:
        return kernels.AUTO if "kernel" in settings else None
    settings["kernel"], name = given.kernel
    return name


def _check_reports(count: int, plot: Path | None, save_kernel: Path | None) -> None:
    if count > 1 and (plot or save_kernel):
        raise SettingError(f"--plot and --save-kernel describe one picture, not {count}: give one")
    if plot and plot.suffix.lower() not in (".png", ".jpg", ".pdf", ".svg"):
        raise SettingError(f"--plot {plot}: use .png, .jpg, .pdf or .svg")
    if save_kernel and save_kernel.suffix.lower() not in kernels.TEXT_SUFFIXES:
        format = formats.output_format(save_kernel)
        if format == "jpeg":
            raise SettingError(
                f"--save-kernel {save_kernel}: JPEG would damage it: use .csv or .png"
            )


def restore(
    inputs: shared.Inputs,
    output: shared.Output = None,
    kernel: Annotated[str | None, option(shared.KERNELS + " auto estimates it.", "K", BLUR)] = None,
    scale: shared.Scale = None,
    boundary: Annotated[
        str,
        option(
            "circular (the paper's), open (any real picture), or auto: the record's, else open.",
            "B",
            BLUR,
        ),
    ] = "auto",
    noise: shared.NoiseName = None,
    sigma_g: shared.SigmaG = None,
    sigma_l: shared.SigmaL = None,
    sigma_p: shared.SigmaP = None,
    gain: shared.Gain = None,
    read_noise: shared.ReadNoise = None,
    offset: shared.Offset = None,
    channel_noise: Annotated[
        str | None, option("Each channel's multiple of the noise's strength.", "R,G,B", NOISE)
    ] = None,
    correlation: Annotated[
        str | None,
        option(
            "The noise's correlation with the next pixel across and down. For colour, three "
            "more may follow: the same two for chroma, and chroma's strength over luma's.",
            "X,Y",
            NOISE,
        ),
    ] = None,
    method: Annotated[
        str,
        option(
            "fast (the default); the paper's dys-gs-gs, dys-gs-tv and pgd; "
            "its baselines gs-pnp, drs and dpir.",
            "M",
            METHOD,
        ),
    ] = FAST,
    denoiser: Annotated[
        str | None,
        option(
            "gs, tv, drunet, gs-drunet, prox-drunet, or a checkpoint file. A,B gives PnP-DYS two.",
            "D",
            METHOD,
        ),
    ] = None,
    strength: Annotated[float, option("1 is tuned; more is smoother.", "X", METHOD)] = 1.0,
    iterations: Annotated[int | None, option("Run exactly this many.", "N", METHOD)] = None,
    preset: Annotated[
        str | None,
        option("The printed settings: cold start, 400 iterations.", "paper", METHOD, "--preset"),
    ] = None,
    fidelity: Annotated[
        str | None,
        option("mixed or gaussian. Default: gaussian for the baselines, else mixed.", "F", METHOD),
    ] = None,
    lambda_g: Annotated[float | None, option("Weight of the Gaussian part.", "X", PAPER)] = None,
    lambda_l: Annotated[float | None, option("Weight of the Laplace part.", "X", PAPER)] = None,
    lambda_p: Annotated[float | None, option("Weight of the Poisson part.", "X", PAPER)] = None,
    rho1: Annotated[
        float | None, option("The first denoiser's strength over the total noise.", "X", PAPER)
    ] = None,
    rho2: Annotated[float | None, option("The second's.", "X", PAPER)] = None,
    gamma: Annotated[float | None, option("Step size.", "X", PAPER)] = None,
    eta: Annotated[
        float | None, option("Relaxation, up to 1. Default: a Fourier filter.", "X", PAPER)
    ] = None,
    reference: Annotated[
        Path | None,
        option("A clean picture, or a folder of them, to score against.", "REF", REPORTS),
    ] = None,
    log: Annotated[
        Path | None, option("Write each iteration's residual and PSNR.", "FILE.csv", REPORTS)
    ] = None,
    plot: Annotated[
        Path | None, option("Draw the input, the result and those curves.", "FILE.png", REPORTS)
    ] = None,
    save_kernel: Annotated[
        Path | None,
        option("Write the kernel that was used, for --kernel to read.", "FILE", REPORTS),
    ] = None,
    certificate: Annotated[
        bool, switch("--certificate", "Check a PnP-DYS run against the paper's theorem.", REPORTS)
    ] = False,
    certified: Annotated[
        bool,
        switch("--certified", "Relax the denoisers and the step until the theorem holds.", REPORTS),
    ] = False,
    no_record: Annotated[
        bool, switch("--no-record", "Ignore the record inside the input.", WORK)
    ] = False,
    resume: Annotated[
        bool, switch("--resume", "Skip pictures already restored with these settings.", WORK)
    ] = False,
    device: Annotated[str, option("auto, cpu, cuda or mps.", "D", WORK)] = "auto",
    jobs: Annotated[int, option("Worker processes on this machine.", "N", WORK)] = 1,
    scheduler: Annotated[
        str | None, option("A Dask scheduler whose workers see the same files.", "ADDRESS", WORK)
    ] = None,
    as_json: shared.Json = False,
    quiet: shared.Quiet = False,
) -> None:
    """Remove blur and noise, and enlarge by --scale.

    Each setting comes from the flags, else from the record left by `corrupt`, else is estimated.
    """
    lambdas = (lambda_g, lambda_l, lambda_p, rho1, rho2, gamma, eta)
    settings: dict[str, Any] = {
        "kernel": kernel,
        "scale": scale,
        "boundary": None if boundary == "auto" else boundary,
        "noise": {"name": noise, "sigma_g": sigma_g, "sigma_l": sigma_l, "sigma_p": sigma_p},
        "gain": gain,
        "read_noise": read_noise,
        "offset": offset,
        "channel_noise": _numbers("channel_noise", channel_noise),
        "correlation": _numbers("correlation", correlation),
        "method": method,
        "denoiser": denoiser,
        "strength": strength,
        "iterations": iterations,
        "preset": preset,
        "fidelity": fidelity,
        "certificate": certificate,
        "certified": certified,
        "device": device,
        **dict(zip(WEIGHTS, lambdas, strict=True)),
    }
    settings = {key: value for key, value in settings.items() if value is not None}
    references = folders.References(reference) if reference else None
    used = [name for name in (kernel, denoiser) if name] + (references.files if references else [])
    extras = [path for path in (log, plot, save_kernel) if path]
    tasks = plan(inputs, output, RESTORED, used, extras, kernel)
    _check_reports(len(tasks), plot, save_kernel)
    if as_json and tasks[0].output == PIPE:
        raise SettingError("--json and the picture cannot share standard output: give -o FILE")
    if jobs < 1:
        raise SettingError(f"--jobs is {jobs}: give 1 or more")
    if PIPE in (tasks[0].input, tasks[0].output):
        jobs, scheduler = 1, None

    from icrestore.cli import batch, job  # noqa: PLC0415
    from icrestore.library.priors import pick_device  # noqa: PLC0415

    if scheduler is None:
        pick_device(device)
    request = job.Request(settings, _check(settings), not no_record, resume, plot, save_kernel)
    jobs = min(jobs, len(tasks))
    finished = batch.run(
        tasks,
        request,
        references,
        log=log,
        jobs=jobs,
        scheduler=scheduler,
        as_json=as_json,
        quiet=quiet,
    )
    raise typer.Exit(not finished)
