import numpy as np
import pytest
import torch
from scipy import ndimage

from icrestore.engine.highlights import grown


@pytest.mark.parametrize("pixels", [0, 1, 3])
@pytest.mark.parametrize("shape", [(2, 3, 17, 23), (1, 3, 2, 40), (1, 1, 5, 12, 11)])
def test_a_region_grows_as_under_scipys_maximum_filter(shape, pixels):
    region = np.random.default_rng(0).random(shape) < 0.02
    size = (1, 1, *[2 * pixels + 1] * (len(shape) - 2))
    expected = ndimage.maximum_filter(region, size, mode="constant")
    np.testing.assert_array_equal(grown(torch.from_numpy(region), pixels), expected)
