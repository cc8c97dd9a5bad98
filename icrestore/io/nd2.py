"""Nikon's ND2, through nd2 (the `microscopy` extra). Each stage position is a series."""

import io
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from icrestore.errors import need
from icrestore.io import stacks
from icrestore.io.optics import Camera, Channel, Modality, Optics, Position, Spacing, positive
from icrestore.io.picture import Contents, Picture
from icrestore.limits import check_size

_FLAGS: dict[str, Modality] = {  # the first that a channel has decides
    "multiphoton": "two-photon",
    "spinningDiskConfocal": "spinning-disk",
    "laserScanConfocal": "confocal",
    "sweptFieldConfocalPinhole": "confocal",
    "TIRF": "tirf",
    "SIM": "sim",
    "brightfield": "brightfield",
}


def _opened(stream: BinaryIO) -> Any:
    """Apart from the stream, which the library would close."""
    own = io.BytesIO(stream.getvalue()) if isinstance(stream, io.BytesIO) else Path(stream.name)
    return need("nd2", "microscopy").ND2File(own)


def contents(stream: BinaryIO) -> Contents:
    with _opened(stream) as file:
        return Contents(file.sizes.get("P", 1))


def _cameras(text: str, count: int) -> list[Camera]:
    """From the text that NIS-Elements shows: the model, then the settings of each channel."""
    exposures = re.findall(r"Exposure: ([\d.]+) (m?)s", text)
    binnings = re.findall(r"Binning: (\d+x\d+)", text)
    if len(exposures) != count:
        return [Camera()] * count
    model = text.splitlines()[0].strip()
    return [
        Camera(model, positive(time, 1e-3 if milli else 1), binning=binning)
        for (time, milli), binning in zip(
            exposures, binnings if len(binnings) == count else [""] * count, strict=True
        )
    ]


def _channel(about: Any, camera: Camera) -> Channel:
    flags = about.microscope.modalityFlags
    plain: Modality = "widefield" if set(flags) == {"fluorescence", "camera"} else ""
    return Channel(
        about.channel.name,
        positive(about.channel.emissionLambdaNm),
        positive(about.channel.excitationLambdaNm),
        next((modality for flag, modality in _FLAGS.items() if flag in flags), plain),
        pinhole_size=positive(about.microscope.pinholeDiameterUm),
        camera=camera,
    )


def _about(file: Any, series: int) -> dict[str, Any]:
    channels, loops = (
        file.metadata.channels,
        {loop.type: loop.parameters for loop in file.experiment},
    )
    if not channels:
        return {"optics": Optics()}
    lens, volume = channels[0].microscope, channels[0].volume
    steps = zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
    x, y, z = (positive(step) if known else None for step, known in steps)
    period = positive(loops["TimeLoop"].periodMs, 1e-3) if "TimeLoop" in loops else None
    cameras = _cameras(file.text_info.get("capturing", ""), len(channels))
    optics = Optics(
        positive(lens.objectiveNumericalAperture),
        positive(lens.immersionRefractiveIndex),
        positive(lens.objectiveMagnification),
        lens.objectiveName or "",
        tuple(map(_channel, channels, cameras)),
    )
    found: dict[str, Any] = {"optics": optics, "spacing": Spacing(z, y, x, period)}
    for point in loops["XYPosLoop"].points[series : series + 1] if "XYPosLoop" in loops else ():
        stage = point.stagePositionUm
        found |= {"name": point.name or "", "position": Position(stage.z, stage.y, stage.x)}
    return found


def read(stream: BinaryIO, as_kernel: bool, series: int) -> Picture:
    with _opened(stream) as file:
        sizes = {axis: 1 if axis == "P" else n for axis, n in file.sizes.items()}
        check_size([*sizes.values()], "".join(sizes), as_kernel)
        pixels, axes = stacks.arranged(file.asarray(series), "".join(sizes))
        about = _about(file, series)
    if "S" in axes:
        pixels = np.ascontiguousarray(pixels[..., ::-1])  # stored as blue, green, red
    # The library gives zeros for a frame that it cannot find.
    frames = pixels.any(tuple(i for i, axis in enumerate(axes) if axis in "CYXS"))
    doubt = f"{np.sum(~frames)} of its {frames.size} frames are empty: check that the file is whole"
    return Picture(pixels, axes, "nd2", warnings=(doubt,) * (not frames.all()), **about)
