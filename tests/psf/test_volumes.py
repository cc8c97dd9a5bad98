"""3-D kernels as people save them, and their way through `corrupt`, the record and the reports."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import icrestore
from icrestore.degradation import Degradation
from icrestore.io import formats, record
from icrestore.io.pixel_size import LENGTH, PixelSize
from icrestore.pipeline.describe import describe
from icrestore.pipeline.read import read
from icrestore.pipeline.request import Request
from icrestore.psf import centring, diffraction, kernels, resampling, saving
from icrestore.psf.instrument import Microscope
from icrestore.psf.remarks import Remarks

OPTICS = Microscope("widefield", 0.9, 520, 1.333, 1.333)
CONE = resampling.middle(diffraction.psf(OPTICS, (0.4, 0.12, 0.12), 15), (15, 61, 61))
CONE /= CONE.sum()
STACK = np.random.default_rng(0).random((6, 12, 14), np.float32)
SILENT = "--noise gaussian --sigma-g 0"


def spot(shape=(13, 21, 21), width=1.5, offset=(0, 0, 0)):
    light = np.exp(
        -((np.indices(shape).T - np.array(shape) // 2 - offset) ** 2).sum(-1).T / 2 / width**2
    )
    return light / light.sum()


def misplaced(found, truth):
    shape = np.maximum(found.shape, truth.shape)
    return np.abs(resampling.padded(found, shape) - resampling.padded(truth, shape)).sum() / 2


def calibrated(name, values, z, side, axes="ZYX"):
    about = {"axes": axes, "unit": "um", "spacing": z}
    tifffile.imwrite(
        name, values.astype("f4"), imagej=True, resolution=(1 / side,) * 2, metadata=about
    )


def described(name, **flags):
    measurement = read(formats.read(Path(name)))
    return describe(measurement, Request.of(flags))[0], measurement


def assert_untouched(kernel):
    psf = kernels.read(kernel)
    assert psf.remarks == Remarks()
    np.testing.assert_allclose(psf.kernel, kernel / kernel.sum(), atol=1e-12)


@given(st.integers(2, 16), st.integers(5, 24), st.floats(0.4, 8), st.floats(-0.5, 0.5))
def test_clean_spots_are_untouched_however_tight_the_crop(depth, side, width, offset):
    assert_untouched(light := spot((depth, side, side), width, offset))
    assert_untouched(np.rint(255 * light / light.max()))


@settings(max_examples=15)
@given(st.floats(0.5, 1.4), st.sampled_from([1.333, 1.515]), st.integers(7, 50), st.integers(3, 15))
def test_clean_cones_are_untouched(na, index, side, depth):
    scope = Microscope("widefield", na, 520, 1.515, index, 5)
    kernel = diffraction.psf(scope, (scope.axial_width / 3, 0.1 / na, 0.1 / na), 15)
    assert_untouched(kernel := resampling.middle(kernel, (depth, side, side)))
    assert_untouched(np.rint(65535 * kernel / kernel.max()))


def test_every_way_to_save_one():
    pair = np.stack([spot(), spot(width=2)]).astype("f4")
    tifffile.imwrite("shaped.tif", pair[0])
    for plane in pair[0]:
        tifffile.imwrite("pages.tif", plane, append=True, metadata=None)
    np.save("k.npy", pair[0]), fits.writeto("k.fits", pair[0])
    for one in ("shaped.tif", "pages.tif", "k.npy", "k.fits", torch.tensor(pair[:1, None])):
        np.testing.assert_allclose(kernels.read(one).kernel, pair[0], atol=1e-7)
    tifffile.imwrite("czyx.ome.tif", pair, metadata={"axes": "CZYX"})
    tifffile.imwrite("unnamed.tif", pair)
    calibrated("zcyx.tif", pair.swapaxes(0, 1), 1, 1, "ZCYX")
    for two in ("czyx.ome.tif", "zcyx.tif", "unnamed.tif", pair, [*pair], np.moveaxis(pair, 0, 3)):
        np.testing.assert_allclose(kernels.read(two).channel_kernels, pair, atol=1e-7)
    assert kernels.read([pair[0], "none"]).channel_kernels[1, 6, 10, 10] == 1
    calibrated("times.tif", pair, 1, 1, "TZYX")
    with pytest.raises(icrestore.IcrestoreError, match="several stacks"):
        kernels.read("times.tif")


@pytest.mark.parametrize("truth", [CONE, spot((16, 20, 20))])
@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 2), (0,)])
def test_fft_order(truth, axes):
    psf = kernels.read(np.fft.ifftshift(truth, axes))
    assert misplaced(psf.kernel, truth) < 1e-9 and "FFT order" in psf.remarks.notes[0]


@pytest.mark.parametrize("pads", [((4, 0), (0, 0), (0, 0)), ((0, 2), (6, 0), (0, 10))])
@pytest.mark.parametrize("truth", [CONE, spot()])
def test_a_spot_off_centre_is_centred(truth, pads):
    psf = kernels.read(np.pad(truth, pads))
    assert misplaced(psf.kernel, truth) < 1e-3 and "centred" in psf.remarks.notes[0]


@pytest.mark.parametrize("level", [-30, 0, 100])
@pytest.mark.parametrize(("truth", "bound"), [(CONE, 0.08), (spot((21, 33, 33)), 0.03)])
def test_a_bead_as_a_camera_saves_it(truth, bound, level):
    rng, light = np.random.default_rng(1), np.pad(truth, ((0, 0), (4, 0), (0, 2)))
    counts = rng.poisson(8000 * light / light.max()) + rng.normal(level, 3, light.shape)
    counts[:, 3, 5] = 9000
    psf = kernels.read(counts.round())
    assert misplaced(psf.kernel, truth) < bound and not psf.remarks.warnings


def test_other_voxels_are_resampled_with_a_warning():
    calibrated("psf.tif", spot((25, 25, 25), 3), 0.1, 0.1), calibrated("a.tif", STACK, 0.2, 0.1)
    used, measurement = described("a.tif", kernel="psf.tif")
    np.testing.assert_allclose(centring.moments(used.kernel)[1], (1.5, 3, 3), rtol=0.02)
    assert "differ from the stack's" in measurement.warnings[0]
    assert not described("a.tif", kernel="psf.tif", voxel=[0.1] * 3)[1].warnings


def test_what_a_volume_cannot_blur(cli):
    np.save("k.npy", spot()), np.save("a.npy", STACK), calibrated("t.tif", STACK, 1, 1, "TYX")
    fits.writeto("bayer.fits", STACK, fits.Header({"BAYERPAT": "RGGB"}))
    for command in ("restore", "corrupt"):
        for words, cause in (
            ("t.tif", "--axes"),
            ("a.npy --scale 2", "--scale"),
            ("bayer.fits", "Bayer"),
        ):
            assert cause in cli(f"{command} {words} --kernel k.npy {SILENT}", code=1).err
    assert "use .tif" in cli("restore a.npy --kernel k.npy --save-kernel k.csv", code=1).err


def test_corrupt_is_a_circular_convolution_of_each_stack():
    rng = np.random.default_rng(0)
    clean, pair = rng.random((6, 2, 3, 8, 9)), rng.random((2, 9, 3, 5))
    blurred = icrestore.corrupt(clean, kernel=pair, noise=icrestore.Gaussian(0), axes="ZCTYX")
    for c, t in np.ndindex(2, 3):
        direct = ndimage.convolve(clean[:, c, t], pair[c] / pair[c].sum(), mode="wrap")
        np.testing.assert_allclose(blurred[:, c, t], direct, atol=1e-12)


def test_the_record_carries_large_kernels_in_little_room(cli):
    tifffile.imwrite("a.tif", np.ones((97, 2, 8, 8), "f4"), imagej=True)
    optics = {"na": 1.4, "wavelength": "460,520", "voxel": "0.2,0.08,0.08"}
    cli(
        f"corrupt a.tif -o b.tif {SILENT} --kernel widefield",
        *(f"--{k}={v}" for k, v in optics.items()),
    )
    made, found = described("a.tif", kernel="widefield", **optics)[0], described("b.tif")[0]
    assert found.channel_kernels.shape == (2, 97, 129, 129)
    np.testing.assert_allclose(found.channel_kernels, made.channel_kernels, rtol=1e-6)
    assert Path("b.tif").stat().st_size < 2e6
    assert len(record.Record(record.RESTORED, (8, 8), found).encode()) < 6e5


def encoded(kernel):
    made = Degradation(kernel, noise="gaussian", noise_parameters={"sigma_g": 1})
    return record.Record(record.CORRUPTED, (8, 8), made).encode()


@given(st.tuples(*[st.integers(1, 6)] * 3), st.sets(st.integers(0, 2)))
def test_the_record_keeps_any_volume(shape, symmetric):
    kernel = np.random.default_rng(0).random(shape)
    for axis in symmetric:
        kernel = kernel + np.flip(kernel, axis)
    found = record.parse(encoded(kernel)).degradation
    np.testing.assert_allclose(found.kernel, kernel / kernel.sum(), rtol=1e-6)


leaves = st.none() | st.booleans() | st.integers(-2, 2000) | st.floats(allow_nan=False) | st.text()


@pytest.mark.parametrize("key", ["shape", "mirrored", "data"])
@given(
    leaves | st.lists(leaves, max_size=5) | st.lists(st.integers(0, 1025), min_size=4, max_size=4),
    st.integers(0, 99),
)
def test_fuzzed_volumes(key, value, cut):
    fields = json.loads(encoded(spot((3, 5, 5))))
    for change in ({key: value}, {"data": fields["volumes"]["data"][:cut]}):
        try:
            text = json.dumps(fields | {"volumes": fields["volumes"] | change}).encode()
            assert record.parse(text).degradation.kernel.sum() == pytest.approx(1)
        except icrestore.IcrestoreError as error:
            assert "record" in str(error)


@pytest.mark.parametrize("suffix", ["tif", "npy", "fits"])
@pytest.mark.parametrize("shape", [(1, 3, 3, 3), (3, 3, 5, 4), (2, 9, 12, 11)])
def test_a_saved_kernel_reads_back_the_same(suffix, shape):
    each, size = np.random.default_rng(0).random(shape), PixelSize(0.1, 0.1, LENGTH, 0.3)
    saving.save_volumes(path := Path(f"k.{suffix}"), each, size)
    formats.mark_as_report(path, "kernel")
    psf = kernels.read(path)
    assert psf.pixel_sizes[0] == (size if suffix == "tif" else None)
    for found, own in zip(psf.planes, each, strict=True):
        assert misplaced(found, own / own.sum()) < 1e-6


def test_the_reports_of_a_volume(cli, monkeypatch):
    """With each plane only denoised, so as not to depend on the solver."""
    from icrestore.pipeline import restoration  # noqa: PLC0415

    def by_planes(measurement, known, priors, in_one_pass):
        return [(measurement, known)]

    def solve(*arguments, real=restoration.solve):
        return real(*arguments[:-1], arguments[-1].without_blur())

    monkeypatch.setattr(restoration, "estimate", by_planes)
    monkeypatch.setattr(restoration, "solve", solve)
    monkeypatch.setattr(restoration.check, "check", lambda *_: [])
    calibrated("a.tif", STACK, 0.2, 0.08)
    words = (
        "restore a.tif --kernel widefield --na 1.4 --wavelength 520 --noise gaussian --sigma-g 9"
    )
    words += " --json --resume --plot p.png --save-kernel k.tif --report r.html"
    for skipped in (None, True):
        (row,), page = cli(words).json, Path("r.html").read_text("utf-8")
        assert (row.get("skipped"), row["volumetric"], row["optics"]["na"]) == (skipped, True, 1.4)
        assert "restored in 3-D" in page and "xy above xz" in page and "NA 1.4" in page
        assert "plane by plane" not in page and "cannot show" not in page
    saved, measurement = described("a.tif", kernel="k.tif")
    made = described("a.tif", kernel="widefield", na=1.4, wavelength=520)[0]
    assert misplaced(saved.kernel, made.kernel) < 1e-6 and not measurement.warnings
