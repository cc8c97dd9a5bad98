"""Scenes with no hard edge, drawn apart from those that the assessor was trained on."""

import matplotlib
import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import icrestore
from icrestore.estimate.assessor import Verdict
from icrestore.pipeline.suspicion import Suspicion
from icrestore.psf import blind, defocus, shapes

SIDE = 160
ROWS, COLUMNS = np.indices((SIDE, SIDE))


def blot(rng):
    density = 0
    for lane in np.arange(25, SIDE - 15, 36).repeat(3):
        along = (ROWS - rng.uniform(10, SIDE - 10)) / rng.uniform(2.5, 5)
        density += rng.uniform(0.2, 1) * np.exp(-(along**2) - ((COLUMNS - lane) / 13) ** 6)
    return 0.92 * np.exp(-1.8 * density)


def fibres(rng):
    density = np.zeros((SIDE, SIDE))
    for _ in range(14):
        heading = rng.uniform(0, 7) + np.cumsum(rng.normal(0, 0.02, 400))
        path = rng.uniform(0, SIDE, (2, 1)) + np.cumsum([np.cos(heading), np.sin(heading)], 1) / 2
        np.add.at(density, tuple(path.astype(int) % SIDE), rng.uniform(0.3, 1))
    density = gaussian_filter(density, 2)
    return 0.05 + 0.85 * density / density.max()


def heat_map(rng):
    values = gaussian_filter(rng.normal(size=(SIDE, SIDE)), 4.5)
    return matplotlib.colormaps["magma"]((values - values.min()) / np.ptp(values))[..., :3]


@pytest.mark.parametrize(("scene", "noise"), [(blot, 0), (fibres, 2.5), (heat_map, 0)])
def test_what_is_soft_by_nature_is_not_sharpened(scene, noise):
    rng = np.random.default_rng(0)
    x = 255 * scene(rng)
    y = np.rint(x + rng.normal(0, noise, x.shape)).clip(0, 255).astype(np.uint8)
    result = icrestore.restore(y)
    assert result.kernel_name == "none"
    assert (result.image - x).std() < max(noise, 1)


def test_a_gaussian_is_told_from_a_disk():
    for size in (1.3, 2, 4):
        assert defocus.is_bell(torch.from_numpy(shapes.gaussian(size)))
        assert not defocus.is_bell(torch.from_numpy(shapes.disk(2 * size)))


@pytest.mark.parametrize(("tiles", "believed"), [(1, False), (2, False), (3, True), (40, True)])
def test_a_few_tiles_need_more_evidence_each(tiles, believed):
    assert blind.is_borne_out(torch.full((tiles,), 15.0)) == believed


@pytest.mark.parametrize(
    ("own", "reduced", "said"), [(0.3, 0.8, False), (0.7, 0.7, True), (0.3, 0.9, True)]
)
def test_a_shake_that_only_a_reduced_copy_shows_must_be_plain(own, reduced, said):
    verdict = Verdict({}, {"shake": own}, 0, 0, None, None)
    assert Suspicion(verdict, reduced, 0).looks_shaken == said
