"""Camera RAW: simulated captures, written as DNG files and then restored."""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage, signal

import icrestore
from icrestore.io import dng, formats
from icrestore.io.capture import srgb_curve
from icrestore.io.demosaic import tiled
from icrestore.paper import data
from icrestore.paper.content.canvas import linear
from icrestore.psf import kernels

BAYER = np.array([[0, 1], [1, 2]])
X_TRANS = np.array(
    [
        ["RGB".index(colour) for colour in row]
        for row in ("GGRGGB", "GGBGGR", "BRGRBG", "GGBGGR", "GGRGGB", "RBGBRG")
    ]
)
# About a Canon EOS 550D's, in daylight.
BALANCE = np.array([2.1, 1.0, 1.5])
TO_SRGB = np.array([[1.82, -0.96, 0.14], [-0.23, 1.77, -0.54], [-0.02, -0.47, 1.49]])
BLACK, WHITE = 2048, 16383
XYZ_FROM_SRGB = np.array(
    [[0.412453, 0.357580, 0.180423], [0.212671, 0.715160, 0.072169], [0.019334, 0.119193, 0.950227]]
)
HEADROOM, LENS = 2.0, 0.45  # the white level over the scene's white; a Gaussian's deviation
READ_NOISE = 2.5  # electrons
ELECTRONS = {400: 10_000, 3200: 1250, 25600: 160}  # at the white level, by ISO
PICTURES, SIDE = ("bulb", "guitar", "mies", "sumac"), 192


def sensed(srgb: np.ndarray) -> np.ndarray:
    """The light of a picture from 0 to 1, in the camera's colours, where the white level is 1."""
    camera = linear(srgb) @ np.linalg.inv(TO_SRGB).T / BALANCE / HEADROOM
    return ndimage.gaussian_filter(camera, (LENS, LENS, 0))


def counts(light: np.ndarray, pattern: np.ndarray | None, electrons: float = 0) -> np.ndarray:
    """What the sensor reads. With no `electrons`, it has no noise."""
    if pattern is not None:
        light = np.take_along_axis(light, tiled(pattern, light.shape)[..., None], 2)[..., 0]
    if electrons:
        random = np.random.default_rng(0)
        read = random.normal(0, READ_NOISE, light.shape)
        light = (random.poisson(light.clip(0) * electrons) + read) / electrons
    return np.rint(BLACK + light * (WHITE - BLACK)).clip(0, WHITE).astype(np.uint16)


def save(
    path: Path, values: np.ndarray, pattern: np.ndarray | None, tags: Iterable[dng.Tag] = ()
) -> Path:
    """As that camera's DNG. `tags` replace its own."""
    samples = values.shape[2] if values.ndim == 3 else 1
    own = [(dng.BLACK_LEVEL, "H", samples, (BLACK,) * samples)]
    own += [(dng.WHITE_LEVEL, "H", samples, (WHITE,) * samples)]
    if pattern is not None or samples == 3:
        from_xyz = np.linalg.inv(XYZ_FROM_SRGB @ TO_SRGB * BALANCE)
        own += [dng.fractions(dng.COLOUR_MATRIX, from_xyz, signed=True)]
        own += [dng.fractions(dng.AS_SHOT_NEUTRAL, 1 / BALANCE)]
    path.write_bytes(dng.encode(values, pattern, {tag[0]: tag for tag in (*own, *tags)}.values()))
    return path


def psnr(image: np.ndarray, noisy: Path, clean: Path) -> float:
    """Against the development of the clean file, at the exposure that the noisy one got."""
    stops = formats.read(noisy).native["capture"].stops
    truth = formats.read(clean).native["capture"]
    light = truth.unrestored() * 2 ** (stops - truth.stops)
    return icrestore.evaluate(image, srgb_curve((light @ truth.matrix.T).clip(0, 1))).psnr


def _scores(
    folder: Path, name: str, pattern: np.ndarray, iso: int, blur: str
) -> tuple[float, float, float]:
    """The PSNR as developed and as restored, and the photons found over the true number."""
    kernel, path = kernels.load(blur)[0], data.folder("train-more/gb82") / f"{name}-lossless.png"
    light = sensed(formats.read(path).pixels[150:, 150:, :3] / 255)
    margin = len(kernel) // 2
    blurred = signal.fftconvolve(light, kernel[..., None], "valid", (0, 1))[:SIDE, :SIDE]
    sharp = light[margin:, margin:][:SIDE, :SIDE]
    clean = save(folder / "clean.dng", counts(sharp, pattern), pattern)
    noisy = save(folder / "noisy.dng", counts(blurred, pattern, ELECTRONS[iso]), pattern)
    given = blur if kernel.size > 1 else None
    result = icrestore.restore_file(noisy, folder / "result.tif", kernel=given)
    before, after = (psnr(x, noisy, clean) for x in (formats.read(noisy).pixels, result.image))
    return before, after, result.report["sigma_p"] / ELECTRONS[iso]


def raw() -> Iterator[str]:
    """Crops of four of GB82's pictures. A kernel is given, and the noise never is."""
    cases = [("Bayer", BAYER, iso, "none") for iso in ELECTRONS]
    cases += [("Bayer", BAYER, 3200, "shake2"), ("X-Trans", X_TRANS, 3200, "none")]
    with tempfile.TemporaryDirectory() as folder:
        for title, pattern, iso, blur in cases:
            rows = np.array([_scores(Path(folder), name, pattern, iso, blur) for name in PICTURES])
            (before, after, _), photons = rows.mean(0), rows[:, 2]
            yield (
                f"{title}, ISO {iso}, blur {blur}: {before:.2f} -> {after:.2f} dB; photons found "
                f"{photons.min():.2f} to {photons.max():.2f} of the true number"
            )
