"""Step 2: merges what is known of the degradation. The flags come first, then the record."""

import dataclasses
import math

import numpy as np

from icrestore.degradation import FLAG, LINEAR, NONE, RECORD, Degradation
from icrestore.errors import IcrestoreError, SettingError
from icrestore.io import fits, record
from icrestore.io.picture import Picture
from icrestore.layout import Layout, full_scale
from icrestore.pipeline import mosaic
from icrestore.pipeline.read import Measurement
from icrestore.pipeline.request import Request
from icrestore.psf import optical, varying
from icrestore.psf.remarks import Remarks

MOST_CHANNELS = 8  # with more, the axis is more likely a z-stack's that the file has misnamed


def from_flags(request: Request, counts: float) -> Degradation:
    """The flags, with a camera's electrons converted for a full scale of so many `counts`."""
    gain, read_noise = map(request.settings.get, ("gain", "read_noise"))
    if gain is None:
        return request.degradation
    sigma_g = None if read_noise is None else 255 * read_noise / (gain * counts)
    return request.degradation.updated(FLAG, sigma_g=sigma_g, sigma_p=gain * counts)


def _remark_on_planes(picture: Picture, layout: Layout, remarks: Remarks) -> None:
    """Where a PSF for one plane is made for a picture that might be a z-stack."""
    told = f"it has no z axis ({picture.axes}), so the PSF is 2-D: if it is a z-stack, give --axes"
    if layout.colours > MOST_CHANNELS:
        remarks.warn(told)
    elif math.prod(layout.leading[: len(layout.stacked)]) > 1:
        (remarks.note if {*layout.stacked} <= {*"TR"} else remarks.warn)(told)


def on_grid(
    degradation: Degradation,
    request: Request,
    picture: Picture,
    layout: Layout,
    finer: int,
    remarks: Remarks,
) -> Degradation:
    """With its kernel on voxels `finer` times narrower than the picture's: worked out from the
    optics, or resampled if both files state their size."""
    name = degradation.kernel_name
    if degradation.sources.get("kernel") == FLAG and varying.kind(name) == varying.ROLL:
        grid = varying.roll(*varying.roll_of(name), tuple(n * finer for n in layout.size))
        return dataclasses.replace(degradation, kernel=grid.mean((0, 1)), kernel_grid=grid)
    if request.psf and request.psf.follows_frame:
        if not picture.bottom_up:
            remarks.note("the kernel has no ROWORDER, and is taken to go top-down like the picture")
        return dataclasses.replace(degradation, kernel=fits.for_frame(degradation.kernel, picture))
    if not (request.modality or (request.psf and any(request.psf.pixel_sizes))):
        return degradation
    size, used = request.voxel_size(picture), None
    size = size.finer(finer) if size else None
    if request.psf:
        psf = request.psf.on_grid(size)
    else:
        if (stacks := layout.z_stacks()) is None:
            _remark_on_planes(picture, layout, remarks)
        voxels = (size, 1 if stacks is None else stacks.shape[1], layout.colours, degradation.scale)
        psf, used = optical.modelled(
            degradation.kernel_name, request.optics, picture.optics, *voxels
        )
    remarks.add(psf.remarks)
    each = psf.channel_kernels
    return dataclasses.replace(degradation, kernel=psf.kernel, channel_kernels=each, optics=used)


def check_volume(degradation: Degradation, picture: Picture, layout: Layout) -> None:
    """A 3-D kernel needs a z-stack, on its own voxels."""
    if not degradation.is_volumetric:
        return
    recorded = degradation.sources.get("kernel") == RECORD
    kernel = "its record's kernel" if recorded else f"--kernel {degradation.kernel_name}"
    if mosaic.pattern(picture):
        raise IcrestoreError(f"{kernel} is 3-D, but this is a Bayer mosaic: debayer it first")
    if layout.z_stacks() is None:
        axes = f" ({picture.axes})" if picture.axes else ""
        axes = " of more than one plane" if "Z" in picture.axes else axes
        raise IcrestoreError(
            f"{kernel} is 3-D, but the picture has no z axis{axes}: name one with --axes, "
            "or give a 2-D kernel"
            + ", or a grid of them as grid:FILE"
            * (degradation.channel_kernels is not None)
        )
    if degradation.response != LINEAR:
        raise IcrestoreError(f"{kernel} is 3-D, and a volume is linear: drop --response")
    if degradation.scale > 1:
        raise IcrestoreError(f"{kernel} is 3-D, and a volume keeps its size: drop --scale")


def check_channels(degradation: Degradation, channels: int) -> None:
    if degradation.channel_kernels is None or len(degradation.channel_kernels) == channels:
        return
    count = len(degradation.channel_kernels)
    has = "is grey" if channels == 1 else f"has {channels}"
    if degradation.sources.get("kernel") == RECORD:
        raise IcrestoreError(
            f"its record has kernels for {count} channels, but it {has}: give --kernel"
        )
    misnamed = count > MOST_CHANNELS and not degradation.is_volumetric
    raise IcrestoreError(
        f"--kernel {degradation.kernel_name} is for {count} channels, but the picture {has}: "
        "give one kernel, or one for each channel" + ", or save a z-stack as ZYX" * misnamed
    )


def _camera_full_scale(measurement: Measurement, request: Request, found: record.Record) -> float:
    """The full scale that --gain and --offset refer to. `corrupt` turns counts into floats from 0
    to 1, and they are then for whichever of the two brings them nearer to the record."""
    now, gain, recorded = measurement.full_scale, request.settings.get("gain"), found.degradation
    if gain and (photons := recorded.noise_parameters.get("sigma_p")):
        implied = photons / gain
    elif request.degradation.offset * recorded.offset > 0:
        implied = request.degradation.offset / recorded.offset
    else:
        return now
    integers = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
    source = found.details.get("source_type")
    before = full_scale(np.dtype(source)) if source in integers else now
    return min(now, before, key=lambda scale: abs(math.log(scale / implied)))


def _record(measurement: Measurement, flags: Degradation) -> record.Record | None:
    """The record of a corrupted picture. A damaged one is an error unless the flags replace it."""
    picture, notes = measurement.picture, measurement.notes
    try:
        found = record.parse(picture.record or b"")
        try:
            _ = found.degradation.noise_model
        except (IcrestoreError, KeyError, TypeError) as error:
            cause = "its record is damaged (no valid noise): use --no-record"
            raise IcrestoreError(cause) from error
    except IcrestoreError:
        if flags.missing_parameters or "kernel" not in flags.sources:
            raise
        notes.append("its record cannot be read, and was ignored")
        return None
    if found.kind == record.RESTORED:
        notes.append("this picture has been restored before")
    elif found.shape != picture.size:
        notes.append("its size has changed since its record was made, so that was ignored")
    else:
        return found
    return None


def describe(measurement: Measurement, request: Request) -> tuple[Degradation, str | None]:
    """Also returns the type that the picture had before `corrupt`, if the record says."""
    known, source_type = _merged(measurement, request)
    remarks = Remarks(measurement.notes, measurement.warnings)
    picture, layout = measurement.picture, measurement.layout
    known = on_grid(known, request, picture, layout, known.scale, remarks)
    check_volume(known, picture, layout)
    if measurement.is_mosaic and known.scale > 1:
        raise IcrestoreError("a Bayer mosaic cannot be enlarged: debayer it first, or drop --scale")
    if measurement.is_mosaic and known.kernel_grid is not None:
        raise IcrestoreError("a Bayer mosaic takes one kernel for its frame: debayer it first")
    if known.scale > 1 and known.kernel_name == NONE and known.sources["kernel"] == FLAG:
        remarks.note("--kernel none samples every few pixels; leave it out for an ordinary picture")
    check_channels(known, measurement.layout.colours)
    if known.channel_kernels is not None and measurement.channels == 1:
        remarks.note("its three colours are equal, so the mean of their kernels was used")
        known = known.for_channels(slice(None))
    return known, source_type


def _merged(measurement: Measurement, request: Request) -> tuple[Degradation, str | None]:
    now, channels = measurement.full_scale, measurement.channels
    flags = from_flags(request, now)
    if flags.channel_noise and len(flags.channel_noise) < channels:
        raise SettingError(f"--channel-noise needs a number for each of the {channels} channels")
    wanted = measurement.picture.record and not request.no_record
    if not (found := wanted and _record(measurement, flags)):
        return flags, None
    counts = _camera_full_scale(measurement, request, found)
    flags = dataclasses.replace(from_flags(request, counts), offset=flags.offset * (now / counts))
    recorded = found.degradation.updated(RECORD, offset=found.degradation.offset * now or None)
    return flags.over(recorded), found.details.get("source_type")
