"""One kernel for each channel."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import icrestore
from icrestore import IcrestoreError
from icrestore.io import formats, record
from icrestore.io.picture import Picture
from icrestore.pipeline.describe import describe
from icrestore.pipeline.read import read
from icrestore.pipeline.request import Request
from icrestore.psf import kernels, saving, shapes

EACH = np.stack([shapes.gaussian(sigma, 8) for sigma in (2.0, 1.4, 0.8)])
NAMES = ["gaussian:2", "none", "motion:5,30"]


def described(picture, **settings):
    return describe(read(picture), Request.of(settings))[0]


def test_every_way_to_give_them():
    tifffile.imwrite("rgb.tif", np.dstack(EACH) * [1, 5, 9], photometric="rgb")
    tifffile.imwrite("cyx.tif", EACH.astype("f4"), imagej=True, metadata={"axes": "CYX"})
    tifffile.imwrite("ome.tif", EACH, ome=True, metadata={"axes": "CYX"}, photometric="minisblack")
    for kernel in ("rgb.tif", "cyx.tif", "ome.tif", np.dstack(EACH), list(EACH), EACH.tolist()):
        np.testing.assert_allclose(kernels.read(kernel).channel_kernels, EACH, atol=1e-7)
        np.testing.assert_allclose(kernels.load(kernel)[0], EACH.mean(0), atol=1e-7)


def test_what_is_still_one_kernel():
    tifffile.imwrite("green.tif", np.dstack([EACH[0]] * 3) * [0, 1, 0.3], photometric="rgb")
    for kernel in ("green.tif", EACH[0].tolist(), list(EACH[0]), [EACH[0]], [EACH[0]] * 2):
        psf = kernels.read(kernel)
        assert psf.channel_kernels is None
        np.testing.assert_allclose(psf.kernel, EACH[0])


def test_a_stack_of_channels_is_a_volume_for_each():
    stack = np.stack([EACH] * 2).astype("f4")
    tifffile.imwrite("k.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    assert kernels.read("k.tif").channel_kernels.shape == stack.swapaxes(0, 1).shape


@given(st.lists(st.tuples(st.integers(1, 4), st.integers(1, 4)), min_size=1, max_size=3))
def test_padding_keeps_each_centre(sizes):
    points = [np.zeros(size) for size in sizes]
    for point in points:
        point[point.shape[0] // 2, point.shape[1] // 2] = 1
    for kernel in kernels.read([np.ones((3, 3)), *points]).channel_kernels[1:]:
        assert kernel[kernel.shape[0] // 2, kernel.shape[1] // 2] == 1


def test_a_shift_between_a_files_channels_is_kept():
    shifted = [np.roll(EACH[2], step, 1) for step in (-1, 0, 1)]
    psf = kernels.read(np.roll(np.dstack(shifted), 3, 0))
    np.testing.assert_allclose(psf.channel_kernels, shifted, atol=1e-8)


@pytest.mark.parametrize(("count", "suffix"), [(2, "npy"), (4, "npy"), (3, "tif"), (5, "tif")])
def test_they_are_saved_and_read_back(count, suffix):
    each = np.stack([shapes.gaussian(1 + n / 4, 8) for n in range(count)])
    saving.save(Path(f"k.{suffix}"), each)
    np.testing.assert_allclose(kernels.read(f"k.{suffix}").channel_kernels, each, atol=1e-7)
    with pytest.raises(IcrestoreError, match=r"use \.tif"):
        saving.save(Path("k.csv"), each)


def test_corrupt_blurs_each_channel_with_its_own(small):
    noise = icrestore.Gaussian(1e-3)
    together = icrestore.corrupt(small, kernel=NAMES, noise=noise)
    for channel, name in enumerate(NAMES):
        alone = icrestore.corrupt(small[..., channel], kernel=name, noise=noise)
        np.testing.assert_allclose(together[..., channel], alone, atol=1e-4)


def test_the_record_keeps_them_until_a_kernel_is_given(cli, png):
    cli("corrupt a.png -o b.tif --noise gaussian --sigma-g 2 --kernel " + " --kernel ".join(NAMES))
    picture, each = formats.read(Path("b.tif")), kernels.read(NAMES).channel_kernels
    for channel in range(3):
        own = described(picture).for_channels(slice(channel, channel + 1))
        np.testing.assert_allclose(own.kernel, each[channel])
    assert described(picture).without_blur().channel_kernels is None
    for kernel in ("disk:2", "auto"):
        one = described(picture, kernel=kernel)
        assert one.channel_kernels is None and one.for_channels(slice(0, 1)) is one
    cli("restore b.tif -o c.tif --iterations 1 --kernel " + " --kernel ".join(NAMES[::-1]))
    used = record.parse(formats.read(Path("c.tif")).record).degradation
    np.testing.assert_allclose(used.channel_kernels, each[::-1])


def test_the_count_must_fit(small):
    with pytest.raises(IcrestoreError, match="for 2 channels, but the picture has 3"):
        described(Picture(small, "YXS"), kernel=NAMES[:2])
    with pytest.raises(IcrestoreError, match="for 3 channels, but the picture is grey"):
        icrestore.corrupt(small[..., 0], kernel=NAMES, noise=icrestore.Gaussian(1))


def test_resume_tells_their_order(small):
    prints = {
        Request.of({"kernel": k}).fingerprint(Picture(small, "")) for k in (NAMES, NAMES[::-1])
    }
    assert len(prints) == 2
