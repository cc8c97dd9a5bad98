from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage, signal

import icrestore
from icrestore.engine.operators import blur_operator
from icrestore.engine.problem import Problem
from icrestore.engine.solvers import flux
from icrestore.engine.solvers.methods import METHODS
from icrestore.io import formats
from icrestore.io.optics import Channel, Optics, Spacing
from icrestore.io.picture import Picture
from icrestore.networks import registry
from icrestore.options import Options
from icrestore.paper import volumes
from icrestore.paper.content.stacks import VOXEL
from icrestore.pipeline import blocks, hedging, shading, slabs, tiles
from icrestore.psf import diffraction
from icrestore.psf.instrument import Microscope
from icrestore.report import methods, settings
from icrestore.report.entry import Entry

CAMERA = {"gain": 1, "read_noise": 2}
PSF = diffraction.psf(volumes.SCOPE, VOXEL, 9)[:, 10:-10, 10:-10]
PSF = PSF / PSF.sum()


def stack(shape=(12, 40, 40), photons=300, seed=50):
    rng = np.random.default_rng(seed)
    x = volumes.stacks.specimen("all three", tuple(np.add(shape, PSF.shape) - 1), rng)
    light = signal.fftconvolve(x, PSF, "valid").clip(0)
    gain = photons / light.max()
    y = rng.poisson(gain * light) + rng.normal(0, 2, shape)
    return gain * x[tuple(slice(n // 2, -(n // 2)) for n in PSF.shape)], y.astype(np.float32)


def gain_db(image, y, x):
    return 10 * np.log10(np.mean((y - x) ** 2) / np.mean((image - x) ** 2))


@pytest.mark.parametrize("photons", [30, 3000])
def test_fast_beats_the_heavy_ball_at_its_best_and_keeps_the_flux(photons):
    x, y = stack((16, 48, 48), photons)
    result = icrestore.restore(y, kernel=PSF)
    best = volumes._at_its_best(volumes.lucy(y, PSF, heavy_ball=True), x)
    assert volumes._psnr(result.image, x) > best + 1.5
    assert result.image.sum() == pytest.approx(x.sum(), rel=0.04)
    assert result.image.min() >= 0
    assert not result.warnings


@pytest.mark.parametrize("method", [*METHODS, "richardson-lucy"])
def test_every_method_takes_a_volume(method):
    x, y = stack((6, 24, 24))
    steps = 30 if method == "richardson-lucy" else 8
    result = icrestore.restore(y, kernel=PSF, method=method, iterations=steps, **CAMERA)
    assert gain_db(result.image, y, x) > 1


def test_a_3d_denoiser_is_given_the_volume_and_any_other_its_planes():
    seen, y = set(), stack((6, 16, 16))[1]

    def denoise(x, sigma):
        seen.add(x.ndim)
        return x

    for denoise.takes_volumes, axes in ((False, 4), (True, 5)):
        seen.clear()
        icrestore.restore(y, kernel=PSF, method="pgd", denoiser=denoise, iterations=2, **CAMERA)
        assert seen == {axes}


def test_blocks_leave_no_seams(monkeypatch):
    x, y = stack((12, 100, 64))
    whole = icrestore.restore(y, kernel=PSF, **CAMERA).image
    monkeypatch.setattr(tiles, "BLOCK", 120_000)
    assert len(tiles.cut_volume(y.shape, [4, 8, 8], False)) > 1
    parts = icrestore.restore(y, kernel=PSF, **CAMERA).image
    assert gain_db(parts, whole, x) > -0.15
    assert np.abs(parts - whole).max() < 0.05 * x.max()


@pytest.mark.parametrize("axes", ["TZCYX", "CZTYX"])
def test_each_channel_and_time_point_is_its_own_volume(axes):
    each = np.array([[stack((6, 24, 24), 100 * 5**c, t)[1] for c in (0, 1)] for t in (0, 1)])
    order = ["TCZYX".index(axis) for axis in axes]
    whole = icrestore.restore(each.transpose(order), kernel=PSF, axes=axes, **CAMERA).image
    alone = icrestore.restore(each[1, 0], kernel=PSF, **CAMERA).image
    np.testing.assert_allclose(whole.transpose(np.argsort(order))[1, 0], alone, atol=1e-3)


def test_an_ome_stack_needs_only_the_kind_of_microscope(cli):
    x, y = stack()
    optics = Optics(1.4, 1.515, channels=(Channel("GFP", 520),))
    pixels = (y + 100).round().astype(np.uint16)
    formats.write(Path("a.ome.tif"), Picture(pixels, "ZYX", spacing=Spacing(*VOXEL), optics=optics))
    (row,) = cli(
        "restore a.ome.tif --kernel widefield --json --residual r.tif --report r.html"
    ).json
    result = formats.read(Path(row["output"]))
    assert (result.axes, result.optics.channels[0].name) == ("ZYX", "GFP")
    assert result.spacing[:3] == pytest.approx(VOXEL)
    assert np.corrcoef(result.pixels.ravel(), x.ravel())[0, 1] > 0.9
    assert tifffile.imread("r.tif").std() == pytest.approx(1, abs=0.2)


def test_light_gathered_past_the_types_top_is_never_lost_in_silence(cli):
    x = np.zeros((12, 32, 32))
    x[6, 16, 16] = 200 / PSF.max()
    y = (
        np.random.default_rng(0)
        .poisson(signal.fftconvolve(x, PSF, "same").clip(0) + 3)
        .astype(np.uint8)
    )
    assert "cut off" in icrestore.restore(y, kernel=PSF).warnings[0]
    tifffile.imwrite("a.tif", y, metadata={"axes": "ZYX"})
    written = icrestore.restore_file("a.tif", kernel=PSF).image
    assert written.dtype == np.float32
    assert (written[3:10, 12:21, 12:21] - 3).sum() == pytest.approx(x.sum(), rel=0.04)


def test_gaps_saturation_and_a_subtracted_background_do_no_harm():
    x, y = stack()
    usual = gain_db(icrestore.restore(y, kernel=PSF).image, y, x)
    holed = y.copy()
    holed[5, 10:14, 10:14] = holed[:, 30, 7] = np.nan
    assert gain_db(icrestore.restore(holed, kernel=PSF).image, y, x) > usual - 1
    assert gain_db(icrestore.restore(y - 40, kernel=PSF).image + 40, y, x) > usual - 1
    clipped = y.clip(0, 255).round().astype(np.uint8)
    tifffile.imwrite("a.tif", clipped, metadata={"axes": "ZYX"})
    assert gain_db(icrestore.restore_file("a.tif", kernel=PSF).image, y, x) > usual - 1.5


@pytest.mark.parametrize("shape", [(2, 9, 9), (5, 5, 40), (7, 33, 5)])
@pytest.mark.parametrize("noise", [0, 1])
def test_tiny_and_flat_stacks_keep_their_level(shape, noise):
    y = np.random.default_rng(0).normal(50, noise, shape)
    assert icrestore.restore(y, kernel=PSF, axes="ZYX").image.mean() == pytest.approx(50, rel=0.03)


def test_a_psf_that_is_far_too_wide_gets_a_warning():
    y = ndimage.gaussian_filter(stack(photons=3000)[0], 0.5)
    y = np.random.default_rng(0).poisson(y).astype(np.float32)
    wide = ndimage.gaussian_filter(np.pad(PSF, 3), 2)
    result = icrestore.restore(y, kernel=wide)
    assert any("doubtful" in warning for warning in result.warnings)
    paragraph = methods.paragraph([Entry("a", None, None, result.report)], Options(), ())
    assert "taken from accelerated Richardson-Lucy" in paragraph


def test_a_volume_too_large_to_hold_goes_in_blocks_on_disk(monkeypatch):
    x, y = stack((12, 100, 48))
    formats.write(Path("a.ome.zarr"), Picture(y.clip(0).round().astype(np.uint16), "ZYX"))
    whole = icrestore.restore_file("a.ome.zarr", "whole.ome.zarr", kernel=PSF).image
    monkeypatch.setattr(slabs, "SLAB_VALUES", 57_000)
    result = icrestore.restore_file("a.ome.zarr", "parts.ome.zarr", kernel=PSF, report="r.html")
    assert any("overlapping block" in note for note in result.notes)
    assert not any("cannot show" in note for note in result.notes)
    assert gain_db(formats.read(Path("parts.ome.zarr")).pixels, whole, x) > -0.3


def test_blocks_on_disk_take_the_record_and_do_not_wrap_onto_themselves(cli, monkeypatch):
    x = stack((12, 100, 48))[0]
    x = (x / x.max()).astype(np.float32)
    formats.write(Path("x.ome.zarr"), Picture(x, "ZYX"))
    tifffile.imwrite("k.tif", PSF, metadata={"axes": "ZYX"})
    cli("corrupt x.ome.zarr -o y.ome.zarr --kernel k.tif --sigma-p 5000 --sigma-g 0.1 --seed 0")
    whole = icrestore.restore_file("y.ome.zarr", "whole.ome.zarr", boundary="open").image
    monkeypatch.setattr(slabs, "SLAB_VALUES", 57_000)
    result = icrestore.restore_file("y.ome.zarr", "parts.ome.zarr", kernel=PSF)
    assert any("overlapping block" in note for note in result.notes)
    assert (result.report["sigma_p"], result.report["boundary"]) == (5000, "open")
    assert blocks.NOT_WRAPPED in result.warnings
    assert gain_db(formats.read(Path("parts.ome.zarr")).pixels, whole, x) > -0.3


def test_what_only_a_later_block_needed_is_reported():
    first = icrestore.restore(stack((6, 16, 16))[1], kernel=PSF, **CAMERA)
    later = first.remarked([hedging.HEDGED, hedging.CONTINUED])
    keys = {"hedged", "cones_continued"}
    assert not keys & slabs._together([first, first], "blocks").report.keys()
    assert keys <= slabs._together([first, later], "blocks").report.keys()


def test_a_large_series_one_plane_deep_takes_a_psf_for_planes(monkeypatch):
    y = stack((2, 32, 32))[1]
    formats.write(Path("a.ome.zarr"), Picture(y[:, None], "TZYX"))
    optics = {"na": 1.4, "wavelength": 520, "immersion": "oil", "voxel": (0.2, 0.08, 0.08)}
    monkeypatch.setattr(slabs, "SLAB_VALUES", y[0].size)
    result = icrestore.restore_file("a.ome.zarr", kernel="widefield", **optics, **CAMERA)
    assert result.kernel.ndim == 2
    assert any("2 slab" in note for note in result.notes)


@pytest.mark.parametrize("weights", ["fast", "volume"])
@pytest.mark.parametrize("is_volume", [False, True])
def test_weights_for_another_kind_of_picture_get_a_warning_and_no_credit(weights, is_volume):
    y = stack((6, 24, 24))[1]
    y, kernel = (y, PSF) if is_volume else (y[3], "gaussian:1")
    path = registry.bundled_path(weights)
    result = icrestore.restore(y, kernel=kernel, denoiser=str(path), **CAMERA)
    ignored = is_volume != (weights == "volume")
    assert any("bundled ones were used" in warning for warning in result.warnings) == ignored
    paragraph = methods.paragraph([Entry("a", None, None, result.report)], Options(), [path])
    assert (path.name in paragraph) != ignored
    rows = settings.rows(Entry("a", None, None, result.report), {"denoiser": path.name}, {})
    assert (("--denoiser", path.name, "given, but not used") in rows) == ignored


def test_a_corrupted_volume_is_restored_from_its_record(cli):
    x = stack((12, 32, 32))[0]
    tifffile.imwrite("x.tif", (x / x.max()).astype(np.float32), metadata={"axes": "ZYX"})
    tifffile.imwrite("k.tif", PSF, metadata={"axes": "ZYX"})
    cli("corrupt x.tif -o y.tif --kernel k.tif --noise pg --sigma-p 5000 --sigma-g 0.1 --seed 0")
    (before,) = cli("evaluate y.tif x.tif --json").json
    (after,) = cli("restore y.tif --reference x.tif --json").json
    assert after["psnr"] > before["psnr"] + 6


def test_a_tensor_stays_a_tensor():
    y = torch.from_numpy(stack((6, 16, 16))[1])
    assert icrestore.restore(y, kernel=PSF, **CAMERA).image.shape == y.shape


def test_a_blank_plane_is_padding_and_a_negative_baseline_is_an_offset():
    x, y = stack()
    counts = (y + 100).round().astype(np.uint16)
    usual = gain_db(icrestore.restore(counts, kernel=PSF).image - 100.0, y, x)
    padded = icrestore.restore(np.pad(counts, ((0, 1), (0, 0), (0, 0))), kernel=PSF).image
    assert not padded[-1].any()
    assert gain_db(padded[:-1] - 100.0, y, x) > usual - 1
    signed = icrestore.restore((counts - 32768.0).astype(np.int16), kernel=PSF).image
    assert gain_db(signed + 32668.0, y, x) > usual - 1


def bright_disc(light_goes_on, ramp=0, scored=False):
    """Off centre under a widefield microscope: the truth, its stack, and the restoration."""
    scope, voxel = Microscope("widefield", 0.9, 520, 1.333, 1.333), (0.6, 0.4, 0.4)
    short, deep = (diffraction.psf(scope, voxel, planes) for planes in (15, 29))
    z, rows, columns = np.indices((15, 48, 48))
    disc, ground = (
        2e4 * (np.hypot(rows - 24, columns - 24) < 8) * (abs(z - 4) < 2),
        50 + ramp * columns,
    )
    true = deep * short.max() / deep.max() if light_goes_on else short
    y = np.random.default_rng(0).poisson(signal.fftconvolve(disc, true, "same") + ground)
    x = (disc + ground).astype(np.float32)
    how = {"reference": x} if scored else {}
    return x, y, icrestore.restore(y.astype(np.float32), kernel=short, **CAMERA, **how)


@pytest.mark.parametrize("ramp", [10, 40])
def test_an_uneven_background_is_not_taken_for_haze(ramp):
    _, _, result = bright_disc(True, ramp)
    rise = result.image[9:, :, -6:].mean() - result.image[9:, :, :6].mean()
    assert rise == pytest.approx(42 * ramp, rel=0.15)


@pytest.mark.parametrize("light_goes_on", [True, False])
def test_a_widefield_psf_is_continued_if_the_stacks_light_goes_on(light_goes_on):
    x, y, result = bright_disc(light_goes_on)
    assert (hedging.CONTINUED in result.notes) == light_goes_on
    assert result.image.sum() == pytest.approx(x.sum(), rel=0.1)
    assert gain_db(result.image, y, x) > 7
    paragraph = methods.paragraph([Entry("a", None, None, result.report)], Options(), ())
    assert ("continued along z" in paragraph) == light_goes_on
    assert ("Richardson-Lucy" in paragraph) == (hedging.HEDGED in result.notes)


def test_the_history_is_that_of_the_solution_that_is_kept():
    x, _, result = bright_disc(True, scored=True)
    assert hedging.CONTINUED in result.notes
    assert len(result.history) == 6
    assert result.history[-1]["psnr"] == pytest.approx(
        icrestore.evaluate(result.image, x).psnr, abs=1.5
    )


SIDEWAYS, DOWNWARDS = np.meshgrid(*[np.linspace(-1, 1, 64)] * 2)
SHADINGS = {"ramp": 300 + 200 * SIDEWAYS, "vignette": 500 - 200 * (SIDEWAYS**2 + DOWNWARDS**2)}


@pytest.mark.parametrize(
    ("name", "block"), [("ramp", 10**7), ("vignette", 10**7), ("ramp", 70_000)]
)
def test_a_faint_specimen_gains_as_much_under_shading_as_without(name, block, monkeypatch):
    monkeypatch.setattr(tiles, "BLOCK", block)
    x, y = stack((12, 64, 64), 100)
    gains = []
    for ground in (SHADINGS[name].mean(), SHADINGS[name]):
        shaded = (y + np.random.default_rng(0).poisson(ground, y.shape)).astype(np.float32)
        result = icrestore.restore(shaded, kernel=PSF, **CAMERA)
        assert (shading.KEPT in result.notes) == bool(np.ndim(ground))
        gains.append(gain_db(result.image, shaded, x + ground))
    assert gains[1] > gains[0] - 0.5 > 1


def test_shading_is_found_under_a_specimen_and_beside_missing_voxels():
    y = stack((12, 64, 64), 100)[1] + SHADINGS["vignette"].astype(np.float32)
    y[3] = y[:, :9, :9] = np.nan
    expected = SHADINGS["vignette"] - SHADINGS["vignette"].mean()
    assert (shading.shading(y) - expected).std() < 0.015 * np.ptp(expected)


@pytest.mark.parametrize("width", [1.2, 4.5])
def test_beads_get_their_lost_light_back_however_finely_they_are_sampled(width):
    x, places = np.ones((32, 96, 96), np.float32), ([16, 16], [25, 66], [28, 62])
    x[places] += 5e4, 6e4
    kernel = ndimage.gaussian_filter(signal.unit_impulse((17, 41, 41), "mid"), (2.2, width, width))
    a = blur_operator(torch.tensor(kernel).float(), x.shape)
    true = torch.tensor(x)[None, None]
    y = torch.poisson(a.forward(true), torch.Generator().manual_seed(0))
    problem = Problem(y, a, icrestore.PoissonGaussian(1, 1), float(y.mean()), levels=(1, 100))
    z = a.forward(dimmed := 1 + 0.82 * (true - 1))
    found = flux.of_volume(problem, dimmed, z, y - z)[0, 0].numpy()
    assert found[places] == pytest.approx([5e4, 6e4], rel=0.02)


def test_a_faintly_glowing_medium_is_kept_beside_beads():
    kernel = np.zeros((17, 25, 25))
    kernel[8, 12, 12] = 1
    kernel = ndimage.gaussian_filter(kernel, (2.2, 3, 3))
    x = np.full((32, 64, 64), 2.0)
    x[18:] += 1.5
    x[16, [15, 40], [20, 45]] += 2e5
    y = np.random.default_rng(0).poisson(ndimage.gaussian_filter(x, (2.2, 3, 3), mode="nearest"))
    image = icrestore.restore(y.astype(np.float32), kernel=kernel, gain=1, read_noise=0.1).image
    assert image[24:].mean() == pytest.approx(3.5, rel=0.07)
    assert image[:8].mean() == pytest.approx(2, rel=0.07)
    assert image[13:20].sum() == pytest.approx(x[13:20].sum(), rel=0.03)


@pytest.mark.parametrize("name", SHADINGS)
def test_shading_is_found_with_no_specimen_over_it(name):
    y = np.random.default_rng(0).poisson(SHADINGS[name] / 5, (24, 64, 64)).astype(np.float32)
    expected = (SHADINGS[name] - SHADINGS[name].mean()) / 5
    assert (shading.shading(y) - expected).std() < 0.02 * np.ptp(expected)


def test_a_dim_bead_keeps_its_flux_among_bright_ones():
    psf, x = diffraction.psf(volumes.SCOPE, VOXEL, 25), np.zeros((20, 64, 64))
    fluxes = {(9, 16, 16): 8e5, (10, 18, 46): 4e5, (11, 47, 17): 1e5, (9, 45, 48): 8e5}
    for place, light in fluxes.items():
        x[place] = light
    y = np.random.default_rng(0).poisson(signal.fftconvolve(x, psf, "same").clip(0) + 20)
    image = icrestore.restore(y.astype(np.float32), kernel=psf).image
    for (z, row, column), light in fluxes.items():
        box = image[z - 4 : z + 5, row - 6 : row + 7, column - 6 : column + 7]
        assert (box - 20).sum() == pytest.approx(light, rel=0.03)
