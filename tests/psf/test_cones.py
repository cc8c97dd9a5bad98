import numpy as np
import pytest
from scipy import ndimage

from icrestore.psf import cones, diffraction, resampling
from icrestore.psf.instrument import Microscope

WIDEFIELD, VOXEL = Microscope("widefield", 0.9, 520, 1.333, 1.333), (0.6, 0.3, 0.3)


def test_the_continued_cones_are_those_that_diffraction_gives():
    short, deep = (diffraction.psf(WIDEFIELD, VOXEL, planes) for planes in (21, 41))
    longer = cones.continued(short, 21)
    np.testing.assert_array_equal(resampling.middle(longer, short.shape), short)
    deep *= short.max() / deep.max()
    assert longer.sum() == pytest.approx(deep.sum(), rel=0.02)
    for plane in (0, 5, -1):
        ours = resampling.middle(longer[plane], deep.shape[1:])
        ours, true = (ndimage.gaussian_filter(p, 2) for p in (ours, deep[plane]))
        assert np.abs(ours - true).sum() < 0.15 * true.sum()


@pytest.mark.parametrize("shape", [(8, 9, 10), (9, 4, 1), (7, 200, 3)])
def test_any_shape_keeps_its_centre(shape):
    kernel = np.ones(shape)
    kernel[*(n // 2 for n in shape)] = 2
    longer = cones.continued(kernel, 9)
    assert len(longer) == 17
    assert longer[*(n // 2 for n in longer.shape)] == 2


def test_there_is_nothing_to_continue_under_a_pinhole_or_past_the_stack():
    confocal = Microscope("confocal", 0.9, 488, 1.333, 1.333, emission=520, pinhole=1)
    assert cones.continued(diffraction.psf(confocal, VOXEL, 21), 21) is None
    assert cones.continued(diffraction.psf(WIDEFIELD, VOXEL, 21), 11) is None
    assert cones.continued(diffraction.psf(WIDEFIELD, VOXEL, 3), 30) is None


def test_planes_that_only_centre_a_psf_are_continued_over():
    short = diffraction.psf(WIDEFIELD, VOXEL, 15)
    expected = cones.continued(short, 15)
    np.testing.assert_allclose(
        cones.continued(np.pad(short, [(2, 2), (0, 0), (0, 0)]), 15), expected
    )
    short[:2] = 0
    lopsided = cones.continued(short, 15)
    assert lopsided.sum((1, 2)) == pytest.approx(expected.sum((1, 2)), rel=0.05)
