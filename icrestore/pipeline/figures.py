"""Makes a result's figures for --report, where the picture is: on a worker, if there is one."""

import dataclasses

import numpy as np
import scipy
import torch

from icrestore.degradation import Degradation
from icrestore.errors import IcrestoreError, describe
from icrestore.io import formats
from icrestore.io.optics import Spacing
from icrestore.io.picture import Picture
from icrestore.io.tasks import Task
from icrestore.layout import full_scale
from icrestore.pipeline import mosaic
from icrestore.pipeline.normalisation import Normalisation
from icrestore.pipeline.result import Result
from icrestore.report import curves, previews
from icrestore.report.entry import Figures
from icrestore.report.sections import Sections

FITTED_SIDE = 1024  # the noise fit takes a plane's middle, which keeps it to a second or so
_AROUND = (1 - np.pad([[1]], 1)) / 8  # without the pixel itself, whose noise would sort it


def _channels(sections: Sections) -> tuple[int, bool]:
    """How many are shown, and whether they are a photograph's colours."""
    count = min(len(sections.xy[name]) for name in ("before", "after"))
    if "S" in sections.axes:
        return (3, True) if count >= 3 else (1, False)
    return min(count, previews.MOST_CHANNELS), False


def _middle(planes: np.ndarray, scale: int = 1) -> np.ndarray:
    starts = (
        max(n // scale - FITTED_SIDE, 0) // 4 * 2 for n in planes.shape[1:]
    )  # even, for Bayer
    return planes[:, *(slice(scale * i, scale * (i + FITTED_SIDE)) for i in starts)]


def _predicted(after: np.ndarray, kernel: np.ndarray, scale: int) -> np.ndarray:
    """Close enough to sort the pixels by brightness. The residual itself is the solver's."""
    sides = [(n - 1 - n // 2, n // 2) for n in kernel.shape]
    known = np.abs(after := after.astype(np.float64)) < 1e36
    blurred = scipy.signal.fftconvolve(
        np.pad(np.where(known, after, 0), sides, "edge"), kernel, "valid"
    )
    return np.where(known, blurred, np.nan)[::scale, ::scale]


def _fit(
    before: np.ndarray, level: np.ndarray, residual: np.ndarray, own: Degradation, channel: int
) -> curves.Points:
    measured = np.where(residual == 0, np.nan, before)
    if not np.isfinite(measured).any():
        return []
    units = Normalisation.of(measured, full_scale(before.dtype), own)
    model = own.noise_model.scaled(units.factor).above(units.pedestal)
    unit = (
        units.full_scale / units.factor * (own.channel_noise[channel] if own.channel_noise else 1)
    )

    def variance(counts: np.ndarray) -> np.ndarray:
        return model.variance(torch.from_numpy(units.to_working(counts))).double().numpy() * unit**2

    return curves.noise_fit(level, residual, variance)


def _noise(sections: Sections, about: Picture, used: Degradation, plane: int) -> list[Figures]:
    count, colour = _channels(sections)
    before, residual = (_middle(sections.xy[name]) for name in ("before", "residual"))
    after = _middle(sections.xy["after"], used.scale)
    if is_mosaic := bool(min(before.shape[1:]) > 1 and mosaic.pattern(about)):
        before, after, residual = (mosaic.split(a[None])[0] for a in (before, after, residual))
        count = len(before)
    elif colour and np.array_equal(before[1:3], before[:2], equal_nan=True):
        count = 1
    together = colour and not any(channel for _, channel in used.parts)
    fits = []
    for channel, name in enumerate(previews.palette(count)):
        kernel = (
            used.kernel if count == 1 else used.for_channels(slice(channel, channel + 1)).kernel
        )
        kernel = mosaic.half_kernel(used.kernel) if is_mosaic else kernel
        own = used.parts.get((plane, 0 if together else channel), used)
        if used.is_volumetric:  # one plane cannot predict itself, so its local mean will do
            level = _predicted(before[channel], _AROUND, 1)
        else:
            level = _predicted(after[channel], kernel, used.scale)
        points = _fit(before[channel], level, residual[channel], own, channel)
        fits.append({"colour": name, "points": points})
    return fits


@dataclasses.dataclass(frozen=True)
class Drawing:
    """Gathers one picture's sections as it is restored, whole or in slabs, and then draws them."""

    about: Picture
    sections: Sections
    fingerprint: str
    allowed: int  # bytes
    # The degradation of the slab that holds the xy section, and that plane's number in the slab.
    shown: list[tuple[Degradation, int]] = dataclasses.field(default_factory=list)

    def add(self, pixels: np.ndarray, result: Result, where: tuple[slice, ...] = ()) -> None:
        for name, array in {
            "before": pixels,
            "after": result.image,
            "residual": result.residual,
        }.items():
            if array is not None:
                self.sections.add(name, array, where)
        if self.sections.xy and not self.shown:
            starts = [part.start for part in where] or [0] * pixels.ndim
            at = [i - start for i, start in zip(self.sections.at, starts, strict=True)]
            self.shown.append(
                (result.degradation, Sections(self.about.axes, pixels.shape, at).plane)
            )

    def _add_written(self, task: Task, pixels: np.ndarray, scale: int) -> None:
        """From an earlier run's result, whose format may have changed its axes and its type."""
        path, axes = task.home / task.output, self.about.axes
        if formats.is_zarr(path):
            image = formats.open_zarr(path)
            after, own = image.array, image.about.axes
        else:
            picture = formats.read(path)
            after, own = picture.pixels, picture.axes
        shape = [
            n * scale if axis in "YX" else n for n, axis in zip(pixels.shape, axes, strict=True)
        ]
        if own != axes and (after.shape != tuple(shape) or sorted(own) == sorted(axes)):
            places = axes.replace("S", "C") if "S" not in own else axes
            order = np.argsort([places.find(axis) for axis in own], kind="stable")
            after = np.asarray(after[...]).transpose(order)
            if [n for n in after.shape if n > 1] != [n for n in shape if n > 1]:
                raise IcrestoreError("its result is laid out in another way: run without --resume")
            after = after.reshape(shape)
        self.sections.add("before", pixels)
        self.sections.add("after", after)
        if after.dtype.kind != "f":  # floats hold the input's own counts
            for cuts in filter(None, (self.sections.xy, self.sections.xz)):
                cuts["after"] = cuts["after"] * (full_scale(pixels.dtype) / full_scale(after.dtype))

    def _figures(self, result: Result) -> Figures:
        figures: Figures = {}
        used = self.shown[0][0] if self.shown else result.degradation
        if self.shown:
            figures["notes"] = [*result.notes]
            figures["history"] = curves.convergence(result.history)
            # A RAW file's noise is in its sensor's units, and not in those that are shown.
            if result.history and "residual" in self.sections.xy and self.about.format != "raw":
                figures["noise"] = _noise(self.sections, self.about, *self.shown[0])
        rest = self.allowed - curves.MOST_BYTES
        spacing, optics = self.about.spacing, self.about.optics
        if len(voxel := (used.optics or {}).get("voxel", ())) == 3:  # --voxel overrides the file
            spacing = Spacing(*voxel)
        names = [channel.name for channel in optics.channels] if optics else []
        if not (result.history or np.any(self.sections.xy.get("residual", 0))):
            # Nothing was solved, and zeros would look like a perfect fit.
            for cuts in (self.sections.xy, self.sections.xz):
                cuts.pop("residual", None)
        shown = (self.sections, *_channels(self.sections), spacing, used.kernels, rest, names)
        return figures | previews.draw(*shown)

    def onto(self, result: Result, task: Task, pixels: np.ndarray) -> Result:
        """The result is written by now, so a figure that cannot be drawn must not fail it."""
        figures: Figures = {"fingerprint": self.fingerprint}
        figures["stack"] = self.sections.depth is not None
        try:
            if result.report.get("skipped"):
                self._add_written(task, pixels, result.scale)
            elif not self.shown:
                self.add(pixels, result)
            figures |= self._figures(result)
        except Exception as error:
            result = result.remarked([f"the report cannot show it: {describe(error)}"])
        return dataclasses.replace(result, figures=figures)


def drawn(result: Result, picture: Picture, task: Task, fingerprint: str, allowed: int) -> Result:
    """With its figures, for a picture that is held whole."""
    pixels = picture.pixels * np.uint8(255) if picture.pixels.dtype == bool else picture.pixels
    sections = Sections.through_detail(picture.axes, pixels)
    return Drawing(picture, sections, fingerprint, allowed).onto(result, task, pixels)
