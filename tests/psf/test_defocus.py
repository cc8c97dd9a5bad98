import numpy as np
import pytest
import torch
from scipy import ndimage

from icrestore.estimate.assessor import Verdict
from icrestore.pipeline.suspicion import Suspicion
from icrestore.psf import blind, defocus, shapes, sparse
from icrestore.psf.evidence import Evidence
from icrestore.psf.grey import Grey


def chosen_width(sharp, widths):
    """For a picture whose columns are blurred by Gaussians of those widths."""
    y = sum(ndimage.gaussian_filter(sharp, w) * (widths == w) for w in np.unique(widths))
    y = torch.tensor(y + np.random.default_rng(0).normal(0, 0.004, y.shape)).float()
    evidence = Evidence(Grey(y, torch.full_like(y, 0.004**2), 1.0))
    kernels = [torch.tensor(shapes.gaussian(w)).float() for w in (0.7, 1, 1.4, 2, 2.5, 3, 3.5)]
    return sparse.width(kernels[defocus.chosen(kernels, torch.stack([*map(evidence, kernels)]))])


@pytest.fixture(scope="module")
def leaves():
    field = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(2, 240, 240)), (0, 4, 4))
    return 0.2 + 0.4 * (field[0] > 0) + 0.2 * (field[1] > 0)


@pytest.mark.parametrize("width", [1.4, 2, 3])
def test_one_blur_throughout_is_found(leaves, width):
    assert chosen_width(leaves, np.full(240, width)) == pytest.approx(width, rel=0.02)


def test_a_soft_background_does_not_widen_the_subjects_blur(leaves):
    assert chosen_width(leaves, np.where(np.arange(240) < 90, 1.4, 3.5)) < 1.5


def believed(kernel, shake, side=256, odds=(100.0,) * 20):
    blur = {"none": 0.02, "defocus": 0.98 - shake, "shake": shake}
    seems = Suspicion(Verdict({}, blur, 0.0, 0.0, None, None), shake, 0.0)
    return seems.agrees_with(blind.Finding(torch.tensor(kernel).float(), torch.tensor(odds)), side)


def test_a_smear_is_not_believed_of_a_picture_that_seems_defocused():
    assert believed(shapes.motion(11, 30), 0.6)
    assert not believed(shapes.motion(11, 30), 0.05)
    assert believed(shapes.disk(4), 0.05)


def test_a_kernel_that_is_wide_for_its_picture_needs_a_plain_shake_and_most_tiles():
    long = shapes.motion(45, 30)
    assert believed(long, 0.6, side=800) and believed(long, 0.95)
    assert not believed(long, 0.6)
    assert not believed(long, 0.95, odds=(2.0,) * 12 + (200.0,) * 8)
