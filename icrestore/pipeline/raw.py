"""Restores a camera RAW file from its sensor's values, and develops the result.

The noise is fitted on the sites. The mosaic is then demosaicked, and takes the ordinary way
through with that noise, as the demosaicking correlates it: in linear light under a blur, and
otherwise as a square root, where the noise is even and the shadows count as they will be seen.
A deblurred picture then gets a lighter pass of the second kind.
"""

import dataclasses
from typing import Any

import numpy as np

from icrestore.degradation import ESTIMATE, FLAG, NONE, Degradation
from icrestore.engine.precision import plain_torch
from icrestore.errors import SettingError
from icrestore.io.capture import Capture
from icrestore.io.picture import Picture
from icrestore.io.tasks import Task
from icrestore.options import FAST, flag
from icrestore.pipeline import defects, raw_noise, restoration, sensor
from icrestore.pipeline.describe import from_flags
from icrestore.pipeline.estimate import FILLED
from icrestore.pipeline.history import Progress
from icrestore.pipeline.request import Request
from icrestore.pipeline.result import Result
from icrestore.pipeline.summary import score
from icrestore.pipeline.write import write

# What a deblurred picture is denoised for, as a share of the sensor's noise. On simulated shakes,
# 1 was best at ISO 400 and 0.6 at ISO 3200.
GRAIN = 0.8


def capture_of(picture: Picture) -> Capture | None:
    return picture.native_to("raw").get("capture") if picture.axes == "YXS" else None


def _without_stuck_pixels(capture: Capture) -> tuple[Capture, int]:
    """They must go before demosaicking spreads them. Each is judged among the sites that have its
    place in the pattern."""
    values, count = capture.values.copy(), 0
    if capture.pattern is None:
        planes = list(np.moveaxis(values, 2, 0))
    else:
        down, across = capture.pattern.shape
        planes = [values[i::down, j::across] for i, j in np.ndindex(down, across)]
    masks = [sensor.stuck_pixels(plane) for plane in planes]
    for plane, mask in zip(planes, masks, strict=True):
        if mask is not None:
            defects.fill_from_neighbours(plane, mask)
            count += int(mask.sum())
    return dataclasses.replace(capture, values=values), count


def _only_if_blurred(reading: Degradation) -> Degradation:
    if not reading.is_sharp:
        return reading
    return reading.with_noise_of(Degradation(noise="gaussian", noise_parameters={"sigma_g": 0}))


@dataclasses.dataclass(frozen=True)
class _Restorer:
    """Each way gives a result whose image is the capture's light, as (row, column, colour)."""

    capture: Capture
    known: Degradation  # with the sensor's noise
    request: Request
    progress: Progress | None

    def _run(
        self, values: np.ndarray, top: float, spread: np.ndarray, noise: dict[str, Any], **more: Any
    ) -> Result:
        """`values` are laid out like the capture's, and saturate at `top`. `noise` is theirs, and
        `spread` each colour's factor on it."""
        factor, correlation = raw_noise.demosaicked(self.capture, self.known)
        spread = factor * spread * (self.known.channel_noise or np.ones(3))[: len(spread)]
        mean = float(np.square(spread).mean() ** 0.5)
        noise = noise | {"sigma_g": noise["sigma_g"] * mean}
        noise |= {"sigma_p": noise["sigma_p"] / mean**2} if "sigma_p" in noise else {}
        noise |= {"correlation": correlation, "channel_noise": tuple((spread / mean).tolist())}
        source = self.known.sources.get("sigma_g", ESTIMATE)
        own = self.known.with_noise_of(Degradation().updated(source, offset=0.0, **noise))
        settings = {k: v for k, v in self.request.settings.items() if k != "gain"}
        settings["keep_spots"] = True
        request = dataclasses.replace(self.request, degradation=own, settings=settings)
        picture = Picture(self.capture.in_colour(values), "YXS", saturation=top)
        return restoration.run(picture, request, None, self.progress, **more)

    def deblurred(self) -> Result:
        """Left as it is, if there turns out to be no blur."""
        capture, given = self.capture, self.known.noise_parameters
        exposure, balance = capture.exposure, capture.balance
        # Balancing multiplies the photons' variance by a colour's factor, and the read noise's by
        # its square. The model has one factor for both, so the photons' is used.
        read_factor = float(np.square(balance).mean() / balance.mean()) ** 0.5
        noise = {"noise": self.known.noise, "sigma_g": given["sigma_g"] * exposure * read_factor}
        noise |= {"sigma_p": given["sigma_p"] / exposure} if "sigma_p" in given else {}
        return self._run(capture.light(), exposure, balance**0.5, noise, revised=_only_if_blurred)

    def denoised(self) -> Result:
        capture, given = self.capture, self.known.noise_parameters
        if self.known.is_silent:
            unchanged = self._run(
                capture.light(), 1, capture.balance, {"noise": "gaussian"} | given
            )
            return dataclasses.replace(unchanged, image=capture.unrestored())
        root = raw_noise.Anscombe(1 / given.get("sigma_p", np.inf), (given["sigma_g"] / 255) ** 2)
        # Every colour saturates at `top`, and the developed picture's white is near 1.
        limits = root.forward(1 / capture.balance)
        top = float(np.float32(limits[0] / root.forward(1 / capture.balance / capture.exposure)[0]))
        scales = (top / limits).astype(np.float32)
        roots = np.minimum(root.forward(capture.values) * capture.by_site(scales), top)
        result = self._run(roots, top, scales, {"noise": "gaussian", "sigma_g": 255.0})
        gains = (capture.balance * capture.exposure).astype(np.float32)
        return dataclasses.replace(result, image=root.inverse(result.image / scales) * gains)

    def _without_grain(self, result: Result) -> Result:
        """In linear light the network leaves grain in the shadows, which the curve brings out."""
        gains = (self.capture.balance * self.capture.exposure).astype(np.float32)
        capture = dataclasses.replace(self.capture, values=result.image / gains, pattern=None)
        powers = {"sigma_g": 1, "sigma_p": -2}
        noise = {k: v * GRAIN ** powers[k] for k, v in self.known.noise_parameters.items()}
        known = Degradation(kernel_name=NONE).updated(ESTIMATE, noise=self.known.noise, **noise)
        request = dataclasses.replace(self.request, psf=None, residual=None)
        clean = _Restorer(capture, known, request, None).denoised()
        return dataclasses.replace(
            result, image=clean.image, seconds=result.seconds + clean.seconds
        )

    def restored(self) -> Result:
        if self.known.kernel_name == NONE and self.known.scale == 1:
            return self.denoised()
        result = self.deblurred()
        if not result.degradation.is_sharp:
            is_grainy = result.method == FAST and result.scale == 1 and not self.known.is_silent
            return self._without_grain(result) if is_grainy else result
        known, remarks = result.degradation.with_noise_of(self.known), result.warnings
        known, notes = dataclasses.replace(known, kernel_name=NONE), result.notes
        del result  # and its planes with it
        request = dataclasses.replace(self.request, psf=None)
        sharp = dataclasses.replace(self, known=known, request=request)
        return sharp.denoised().remarked(notes, remarks)


def _from_flags(capture: Capture, request: Request) -> tuple[Degradation, list[str]]:
    """Also returns warnings of the flags that the file overrules."""
    known = from_flags(request, capture.counts)
    if known.channel_noise and len(known.channel_noise) < len(capture.balance):
        raise SettingError("--channel-noise needs a number for each of the 3 channels")
    fixed = ("offset", "response", *["correlation"] * (capture.pattern is not None))
    unused = [key for key in fixed if known.sources.get(key) == FLAG]
    sources = {key: source for key, source in known.sources.items() if key not in unused}
    defaults = {key: getattr(Degradation(), key) for key in unused}
    warnings = [f"{flag(key)} was not used, as a RAW file has its own: drop it" for key in unused]
    return dataclasses.replace(known, **defaults, sources=sources), warnings


@plain_torch()
def run(
    picture: Picture,
    capture: Capture,
    request: Request,
    reference: Picture | None,
    progress: Progress | None,
    task: Task,
) -> Result:
    """As `restoration.run`. The result's noise is the sensor's, so that its flags repeat it."""
    known, warnings = _from_flags(capture, request)
    notes = [*picture.notes]
    if "keep_spots" not in request.settings and not known.is_silent:
        capture, stuck = _without_stuck_pixels(capture)
        notes += [f"{stuck} hot pixel(s), or dead ones, {FILLED}"] * bool(stuck)
    known = raw_noise.of_sensor(capture, known, request.priors())
    found = _Restorer(capture, known, request, progress).restored()
    image, used = capture.developed(found.image), found.degradation.with_noise_of(known)
    scores = score(Picture(image, "YXS"), reference)
    result = Result.of(
        image, found.history, found.method, found.seconds, used, scores, found.certificate
    )
    residual = (
        None if found.residual is None else found.residual[..., np.arange(3) % len(capture.balance)]
    )
    report = result.report | {k: v for k, v in found.report.items() if k not in result.report}
    result = dataclasses.replace(result, residual=residual, report=report)
    result = result.remarked([*notes, *found.notes], [*warnings, *found.warnings])
    return write(result, picture, request, task, None)
