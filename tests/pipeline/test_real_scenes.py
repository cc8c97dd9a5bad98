import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import icrestore
from icrestore import Gaussian, LaplaceGaussian, PoissonGaussian, corrupt, restore
from icrestore.io import formats
from icrestore.pipeline import tiles

HOW = {"kernel": "gaussian:1.2", "noise": Gaussian(5)}
METHODS = ["fast", "dys-gs-tv", "dpir"]


def psnr(image, clean):
    return icrestore.evaluate(image, clean).psnr


@pytest.mark.parametrize("method", METHODS)
def test_open_borders_do_not_ring(photo, method):
    how, frame = {"kernel": "shake2", "noise": LaplaceGaussian(2.55, 2.55)}, np.s_[40:136, 60:156]
    y, x = corrupt(photo, **how)[frame], photo[frame]
    ideal = restore(corrupt(x, **how), boundary="circular", method=method, **how).image
    opened = restore(y, method=method, **how).image
    inner = np.s_[9:-9, 9:-9]
    assert psnr(opened[inner], x[inner]) > psnr(ideal[inner], x[inner]) - 0.5
    assert psnr(opened, x) > psnr(y, x) + 4


@pytest.mark.parametrize("method", ["fast", "pgd"])
def test_clipping_costs_little(photo, method):
    x, how = photo[:128, 100:228], {"kernel": "shake1", "noise": PoissonGaussian(7.65, 20)}
    floats, bytes_ = (
        restore(corrupt(x, dtype=t, **how), method=method, **how).image for t in ("f4", "u1")
    )
    assert psnr(bytes_, x) > psnr(floats, x) - 0.15


@pytest.mark.parametrize("method", METHODS)
def test_non_finite_pixels_are_missing(small, method):
    y = corrupt(small, **HOW)
    holed = y.copy()
    holed[10:13, 20:23], holed[40, 5, 1], holed[0, 0] = np.nan, np.inf, -np.inf
    whole, mended = (restore(v, method=method, **HOW).image for v in (y, holed))
    assert np.isfinite(mended).all()
    assert psnr(mended, small) > psnr(whole, small) - 0.2


@pytest.mark.parametrize(
    ("dtype", "gain", "shift"),
    [
        ("u2", 3500, 100),
        ("u2", 300, 30000),
        ("f4", 4e4, 0),
        ("f8", 1e-15, 0),
        ("i2", 2000, -1000),
        ("f4", 50, -25),
        (">f4", 1, 0),
        ("u4", 1e6, 0),
    ],
)
def test_values_keep_their_meaning(small, dtype, gain, shift):
    y, dtype = corrupt(small, **HOW), np.dtype(dtype)
    unit = np.iinfo(dtype).max if dtype.kind in "iu" else 1
    counts = y.astype(float) * gain + shift
    counts = (counts if dtype.kind == "f" else counts.round().clip(np.iinfo(dtype).min)).astype(
        dtype
    )
    for noise in (Gaussian(5 * gain / unit), None):
        image = restore(counts, kernel=HOW["kernel"], noise=noise).image
        back = (image.astype(float) - shift) / gain
        assert image.dtype == dtype.newbyteorder("=")
        assert back.mean() == pytest.approx(y.mean(), rel=0.003)
        assert psnr(back, small) > psnr(restore(y, **HOW).image, small) - 0.3


def test_photon_counts_with_true_zeros_keep_their_flux(photo):
    counts = np.random.default_rng(0).poisson(photo[:128, :128, 0] ** 3 * 3).astype(np.float32)
    assert restore(counts, kernel="none", gain=1, read_noise=0).image.sum() == pytest.approx(
        counts.sum(), rel=0.01
    )


def test_a_sky_subtracted_frame(data):
    frame = formats.read(data / "real/astro/ic3478rss_256.tif").pixels
    camera = {"gain": 4.725, "read_noise": 4.3, "offset": -130.14}
    image = restore(frame, kernel=data / "real/astro/psf_moffat_51.tif", **camera).image
    assert image.sum() == pytest.approx(frame.sum(), rel=0.005)
    assert image[:30, 60:120].std() < frame[:30, 60:120].std() / 3
    assert image.max() > frame.max()


def test_integers_never_wrap():
    x = np.kron(np.uint8([[0, 255], [255, 0]]), np.ones((16, 16), np.uint8))
    image = restore(corrupt(x, **HOW), boundary="circular", **HOW).image
    assert (image.min(), image.max()) == (0, 255)
    assert np.array_equal(image > 127, x > 127)


@pytest.mark.parametrize(
    "y",
    [
        np.zeros((20, 30, 3), "u1"),
        np.uint16([[7]]),
        np.float32([[[0.1, 0.5, 0.9]]]),
        np.full((4, 4), np.nan),
    ],
)
@pytest.mark.parametrize("how", [{}, HOW, {"method": "pgd", "noise": "pg"}])
def test_nothing_to_restore_comes_back_as_it_was(y, how):
    np.testing.assert_array_equal(restore(y, **how).image, y)


@pytest.mark.parametrize(
    "shape", [(1, 2), (1, 40), (33, 1), (3, 3, 3), (7, 9), (8, 8, 2), (12, 17, 4), (2, 9, 9)]
)
@pytest.mark.parametrize(
    "how",
    [
        {},
        {"kernel": "gaussian25", "scale": 3},
        {"kernel": "shake4", "boundary": "circular", "method": "dpir"},
    ],
)
def test_any_size(shape, how):
    y = np.random.default_rng(0).integers(90, 140, shape, np.uint8)
    image = restore(y, **how).image
    assert image.size == y.size * how.get("scale", 1) ** 2
    assert image.mean() == pytest.approx(y.mean(), abs=12)


def test_alpha_grey_as_rgb_stacks_and_tensors(small):
    y = corrupt(small, dtype=np.uint8, **HOW)
    colour, grey = restore(y, **HOW).image, restore(y[..., 0], **HOW).image
    assert np.array_equal(
        restore(np.dstack([y, y[..., 0]]), **HOW).image, np.dstack([colour, y[..., 0]])
    )
    assert np.array_equal(restore(y[..., [0, 0, 0]], **HOW).image, np.dstack([grey] * 3))
    assert np.array_equal(restore(y.transpose(2, 0, 1), **HOW).image[0], grey)
    tensor = restore(torch.from_numpy(y).permute(2, 0, 1)[None], **HOW).image
    assert np.array_equal(tensor[0].permute(1, 2, 0), colour)


@given(
    st.integers(1, 3000),
    st.integers(1, 3000),
    st.integers(0, 300),
    st.integers(1, 4),
    st.booleans(),
)
def test_tile_weights_sum_to_one(h, w, reach, scale, circular):
    cuts = tiles.cut((h, w), (reach, reach), scale, circular)
    total = np.zeros(h * scale)
    for rows, columns in cuts:
        if columns is cuts[0][1]:
            total[rows.target] += rows.weight
            assert np.array_equal(
                rows.source.repeat(scale)[rows.inner], np.arange(h).repeat(scale)[rows.target]
            )
    np.testing.assert_allclose(total, 1, atol=1e-6)


@pytest.mark.parametrize(("boundary", "scale"), [("open", 1), ("circular", 2)])
def test_tiles_leave_no_seam(photo, monkeypatch, boundary, scale):
    how = {"kernel": "shake1", "noise": PoissonGaussian(5, 100), "scale": scale}
    y = corrupt(photo[:192, :192], **how)
    if boundary == "open":
        y = corrupt(photo, **how)[16:208, 16:208]
        photo = photo[16:, 16:]
    whole = restore(y, boundary=boundary, reference=photo[:192, :192], **how)
    monkeypatch.setattr(tiles, "WHOLE", 0)
    monkeypatch.setattr(tiles, "SIDE", 96)
    tiled = restore(y, boundary=boundary, reference=photo[:192, :192], **how)
    inner = np.s_[8:184, 8:184]  # only tiles show the prior a circular picture's far side
    scores = [psnr(result.image[inner], photo[inner]) for result in (tiled, whole)]
    assert scores[0] == pytest.approx(scores[1], abs=0.05)
    assert tiled.history[-1]["psnr"] == pytest.approx(tiled.scores.psnr, abs=0.1)
    assert 0 < np.abs(tiled.image - whole.image)[20:-20, 90:102].mean() < 1 / 255
