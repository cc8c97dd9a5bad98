"""`icrestore corrupt`."""

import dataclasses
import secrets
import zlib
from typing import Annotated

import numpy as np
import typer

import icrestore
from icrestore.cli import console, shared
from icrestore.cli.plan import is_result, plan
from icrestore.cli.shared import option
from icrestore.errors import SettingError
from icrestore.files import kernels
from icrestore.files.record import CORRUPTED, RESTORED, Record
from icrestore.layout import full_scale
from icrestore.options import SCALES, choose


def corrupt(
    inputs: shared.Inputs,
    output: shared.Output = None,
    kernel: Annotated[
        str, option(shared.KERNELS + " Default: none.", "K", shared.BLUR)
    ] = kernels.NONE,
    scale: shared.Scale = None,
    noise: shared.NoiseName = None,
    sigma_g: shared.SigmaG = None,
    sigma_l: shared.SigmaL = None,
    sigma_p: shared.SigmaP = None,
    gain: shared.Gain = None,
    read_noise: shared.ReadNoise = None,
    offset: shared.Offset = None,
    seed: Annotated[int | None, option("Makes the noise repeatable. Default: random.", "N")] = None,
    quiet: shared.Quiet = False,
) -> None:
    """Blur, downsample and add noise, and record what was done inside the result.

    TIFF, NPY and FITS results hold unclipped floats, as in the paper. PNG is clipped and rounded.
    """
    from icrestore.library.known_noise import KnownNoise  # noqa: PLC0415

    scale, offset = 1 if scale is None else scale, offset or 0.0
    choose("scale", scale, SCALES)
    if not np.isfinite(offset) or not 0 <= (seed or 0) < 2**62:
        raise SettingError("--offset must be finite, and --seed a whole number from 0")
    said = {"name": noise, "sigma_g": sigma_g, "sigma_l": sigma_l, "sigma_p": sigma_p}
    KnownNoise.of(said, gain, read_noise).require()
    weights, name = kernels.load(kernel)
    tasks, failed = plan(inputs, output, CORRUPTED, [kernel], kernel=kernel), False
    seed = secrets.randbelow(2**32) if seed is None else seed
    with console.progress(len(tasks), quiet) as update:
        for done, task in enumerate(tasks):
            update(done, task.input)
            try:
                picture = task.read()
                if task.walked and is_result(picture, (CORRUPTED, RESTORED)):
                    continue
                unit = full_scale(picture.pixels.dtype)
                model = KnownNoise.of(said, gain, read_noise, unit).require()
                # In a batch, each picture gets its own noise, whatever else the batch holds.
                own = seed + (
                    zlib.crc32(bytes(task.relative)) if task.walked or len(tasks) > 1 else 0
                )
                floats = task.format(picture) in ("tiff", "npy", "fits")
                pixels = icrestore.corrupt(
                    picture.pixels,
                    noise=model,
                    kernel=weights,
                    scale=scale,
                    seed=own,
                    offset=offset,
                    axes=picture.axes,
                    dtype=np.float32 if floats else None,
                )
                result = dataclasses.replace(picture, pixels=pixels, zoom=1 / scale)
                details = {"seed": own, "source_type": picture.pixels.dtype.name}
                how = (weights, name, scale, "circular", model.name, vars(model), offset / unit)
                notes = task.write(
                    dataclasses.replace(
                        result, record=Record(CORRUPTED, result.size, *how, details).encode()
                    )
                )
                if not quiet:
                    console.say(f"{task.input} -> {task.output}")
                    for note in (*picture.notes, *notes):
                        console.say(f"  {note}")
            except Exception as error:  # one bad picture must not stop the rest
                console.fail(task.input, console.describe(error), as_json=False)
                failed = True
    raise typer.Exit(failed)
