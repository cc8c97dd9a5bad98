"""--resume must not take another run's result for this one's."""

from pathlib import Path

import numpy as np
import pytest
import torch

from icrestore.io.picture import Picture
from icrestore.pipeline.request import Request


def fingerprint(**settings):
    return Request.of(settings).fingerprint(Picture(np.zeros((8, 8)), "YX"))


def test_a_row_is_not_a_column():
    row = np.ones((1, 9))
    assert fingerprint(kernel=row) == fingerprint(kernel=row.copy()) != fingerprint(kernel=row.T)


@pytest.mark.parametrize("name", ["own.pt", "drunet:own.pt"])
def test_weights_that_were_trained_again_into_the_same_file_count(name):
    found = []
    for weights in (b"first", b"first", b"second"):
        Path("own.pt").write_bytes(weights)
        found.append(fingerprint(method="pgd", denoiser=name))
    assert found[0] == found[1] != found[2]


def test_so_do_those_of_a_module():
    net = torch.nn.Sequential(torch.nn.Conv2d(1, 1, 3), torch.nn.BatchNorm2d(1))
    before = fingerprint(method="pgd", denoiser=net)
    assert fingerprint(method="pgd", denoiser=net) == before
    torch.nn.init.zeros_(net[0].weight)
    assert fingerprint(method="pgd", denoiser=net) != before
