import numpy as np
import pytest
from PIL import Image
from scipy import ndimage, signal

import icrestore
from icrestore.engine.noise.correlation import DECAY, NoiseCorrelation
from icrestore.estimate import correlation
from icrestore.estimate.blocks import Blocks, Sample
from icrestore.pipeline import estimate_noise


def exponential(white):
    for axis in (0, 1):
        white = signal.lfilter([1], [1, -0.45], white, axis)
    return white


def gaussian(white):
    return ndimage.gaussian_filter(white, 0.8)


def enlarged(white):
    part = Image.fromarray(white[:170, :170].astype(np.float32))
    return np.asarray(part.resize((256, 256), Image.Resampling.LANCZOS))


def measured(photo, kind):
    """The scene, the measurement, and the noise's true correlation."""
    noise = kind(np.random.default_rng(0).normal(size=(256, 256)))
    noise, x = noise / noise.std(), 0.2 + 0.6 * ndimage.gaussian_filter(photo.mean(2), 1)
    return x, x + 0.05 * noise, float((noise[1:] * noise[:-1]).mean())


@pytest.mark.parametrize(
    ("kind", "least", "most"), [(exponential, 1, 1.25), (gaussian, 1.75, 2), (enlarged, 2.4, 3)]
)
def test_the_decay_of_filtered_noise_is_found(photo, kind, least, most):
    _, y, r = measured(photo, kind)
    blocks = Blocks.of(Sample(y[None, None].astype(np.float32), -np.inf, np.inf))
    assert least <= correlation.decay(blocks, NoiseCorrelation(r, r)) <= most


def test_interpolated_noise_is_removed_better_with_its_own_decay(photo, monkeypatch):
    x, y, r = measured(photo, enlarged)
    settings = {"kernel": "none", "noise": icrestore.Gaussian(0.05 * 255), "correlation": (r, r)}
    fitted = icrestore.restore(y, reference=x, **settings).report["psnr"]
    monkeypatch.setattr(estimate_noise, "decay", lambda *_: DECAY)
    assert fitted > icrestore.restore(y, reference=x, **settings).report["psnr"] + 0.05


@pytest.mark.parametrize("shape", [(1, 90), (7, 7), (9, 12), (40, 40)])
@pytest.mark.parametrize("missing", [0, 0.3])
def test_small_and_riddled_pictures_take_a_correlation(shape, missing):
    rng = np.random.default_rng(0)
    y = rng.normal(0.5, 0.05, shape)
    y[rng.random(shape) < missing] = np.nan
    result = icrestore.restore(
        y, kernel="none", noise=icrestore.Gaussian(13), correlation=(0.2, 0.2)
    )
    assert np.nanstd(result.image) < 0.7 * np.nanstd(y)
