import io

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

from icrestore import Gaussian, corrupt
from icrestore.estimate import assessor
from icrestore.estimate.assessor_net import AssessorNet
from icrestore.networks import registry
from icrestore.pipeline.suspicion import SUSPECTED


def assess(y):
    net = registry.own(AssessorNet, registry.bundled_path("assessor"), torch.device("cpu"))
    return assessor.assess(net, [np.atleast_3d(y).transpose(2, 0, 1)], (-np.inf, np.inf))


def level(verdict):
    return assessor.weighted_median(verdict.readings.sigma, verdict.readings.weight)


@pytest.mark.parametrize("sigma", [4, 15, 50])
def test_it_reads_the_level_in_any_units(photo, sigma):
    y = corrupt(photo, noise=Gaussian(sigma))
    found = assess(y)
    assert found.noisy > 0.9
    assert level(found) == pytest.approx(sigma / 255, rel=0.15)
    assert level(assess(y * 64)) == pytest.approx(64 * level(found), rel=1e-3)


def test_it_reads_each_part_of_the_frame_apart(photo):
    deviation = np.where(np.arange(256) < 128, 0.02, 0.1)[:, None]
    y = photo.mean(2) + deviation * np.random.default_rng(0).normal(size=(256, 256))
    halves = np.median(assess(y).readings.sigma.reshape(2, -1), 1)
    np.testing.assert_allclose(halves, [0.02, 0.1], rtol=0.2)


def test_it_tells_shake_from_a_soft_lens_and_from_jpeg(photo):
    stream = io.BytesIO()
    Image.fromarray((255 * photo).astype("u1")).save(stream, "jpeg", quality=35)
    compressed = assess(np.asarray(Image.open(stream)) / 255)
    assert compressed.compressed > 0.8 > 0.3 > compressed.blurred
    assert assess(ndimage.gaussian_filter(photo, (0.8, 0.8, 0))).blur["shake"] < SUSPECTED
    assert assess(corrupt(photo, kernel="shake2", noise=Gaussian(2))).blur["shake"] > 0.6


def test_it_notices_enlarging(photo):
    y = corrupt(photo[:96, 60:156], noise=Gaussian(8))
    assert assess(ndimage.zoom(y, (2, 2, 1))).enlarged > 0.5 > assess(y).enlarged


@pytest.mark.parametrize("y", [np.ones((64, 64)), np.full((64, 64), np.nan), np.eye(16)])
def test_it_says_nothing_of_nothing(y):
    assert assess(y) is None
