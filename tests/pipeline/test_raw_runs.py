import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import icrestore
from icrestore.io import formats
from icrestore.paper import raw as camera
from icrestore.paper.raw import BAYER, BLACK, WHITE, X_TRANS
from icrestore.pipeline.raw_noise import Anscombe
from icrestore.psf import kernels

pytest.importorskip("rawpy")
ELECTRONS = 1000


@pytest.fixture(scope="module")
def light(photo):
    return camera.sensed(photo[40:168, 60:200])


def shoot(light, pattern=BAYER, tags=(), sharp=None, electrons=ELECTRONS):
    clean = camera.counts(light if sharp is None else sharp, pattern)
    camera.save(Path("clean.dng"), clean, pattern, tags)
    return camera.save(Path("a.dng"), camera.counts(light, pattern, electrons), pattern, tags)


def gain(result):
    images = result.image, formats.read(Path("a.dng")).pixels
    after, before = (camera.psnr(x, Path("a.dng"), Path("clean.dng")) for x in images)
    return after - before


def blurred(light, kernel):
    return ndimage.convolve(light, kernel[..., None], mode="nearest")


@pytest.mark.parametrize("sensor", ["Bayer", "X-Trans", "linear", "monochrome"])
def test_no_flags(light, sensor):
    pattern = {"Bayer": BAYER, "X-Trans": X_TRANS}.get(sensor)
    path = shoot(light[..., 1] if sensor == "monochrome" else light, pattern)
    result = icrestore.restore_file(path, residual="r.tif")
    assert (gain(result) > 3, result.kernel_name, result.warnings) == (True, "none", [])
    assert result.noise.sigma_p == pytest.approx(ELECTRONS, rel=0.3)
    written = formats.read(Path("a.restored.tif"))
    assert (written.pixels.dtype, written.icc) == (np.uint16, formats.read(path).icc)
    assert np.array_equal(written.pixels, result.image)
    assert result.residual.shape == result.image.shape
    assert 0.6 < result.residual.std() < 1.2


def test_a_kernel_is_in_the_upright_pictures_orientation(light):
    kernel = kernels.load("shake2")[0]
    stored = (np.rot90(x) for x in (blurred(light, kernel), light))
    path = shoot(next(stored), tags=[(274, "H", 1, 6)], sharp=next(stored), electrons=5000)
    result = icrestore.restore_file(path, kernel=kernel)
    assert (result.image.shape, result.warnings) == (light.shape, [])
    assert gain(result) > 5


def test_a_shake_is_found(photo):
    kernel = kernels.load("shake2")[0]
    result = icrestore.restore_file(shoot(blurred(camera.sensed(photo), kernel), electrons=5000))
    assert result.kernel_name == "auto" and min(result.kernel.shape) > 8
    assert result.noise.sigma_p == pytest.approx(5000, rel=0.15)


def test_the_noise_is_in_the_sensors_units_and_its_flags_repeat_the_run(light, cli):
    first = icrestore.restore_file(shoot(light), kernel="none")
    again = icrestore.restore_file("a.dng", kernel="none", noise=first.noise)
    assert np.array_equal(first.image, again.image)
    flags = f"--gain {ELECTRONS / (WHITE - BLACK)} --read-noise 2.5 --offset 5"
    (row,) = cli(f"restore a.dng --kernel none --json {flags}").json
    assert row["sigma_p"] == pytest.approx(ELECTRONS)
    assert [warning.split()[0] for warning in row["warnings"]] == ["--offset"]
    assert "not speckle" in cli("restore a.dng --noise speckle", code=1).err


def test_without_noise_or_blur_it_is_only_developed(light):
    result = icrestore.restore_file(shoot(light), kernel="none", noise="gaussian", sigma_g=0)
    assert np.array_equal(result.image, formats.read(Path("a.dng")).pixels)


@pytest.mark.parametrize("kernel", ["none", "gaussian:1"])
def test_highlights_stay_white(light, kernel):
    lit = light.copy()
    lit[:40, :60] = 3 / camera.BALANCE
    result = icrestore.restore_file(shoot(blurred(lit, kernels.load(kernel)[0])), kernel=kernel)
    assert result.image[:32, :52].min() > 0.97 * 65535


def test_hot_pixels_go_before_they_are_spread(light):
    counts = camera.counts(light / 4, BAYER, 10_000)
    counts[50, 60] = counts[81, 33] = WHITE
    result = icrestore.restore_file(camera.save(Path("a.dng"), counts, BAYER), kernel="none")
    assert any(note.startswith("2 hot pixel") for note in result.notes)


@pytest.mark.parametrize("level", [BLACK, 5000, WHITE])
def test_a_flat_frame(level):
    path = camera.save(Path("a.dng"), np.full((24, 30), level, np.uint16), BAYER)
    image = icrestore.restore_file(path).image
    assert np.abs(image.astype(int) - formats.read(path).pixels).max() < 200


def test_the_commands(light, cli):
    shoot(light[:48, :56])
    Path("in").mkdir()
    shutil.copy("a.dng", "in/a.DNG")
    shutil.copy("a.dng", "in/b.raw")
    command = "restore in --json --report r.html --reference clean.dng --resume"
    rows = cli(command).json
    assert [Path(row["output"]).name for row in rows] == ["a.restored.tif", "b.restored.tif"]
    assert "cannot show" not in Path("r.html").read_text("utf-8")
    assert all(row["skipped"] for row in cli(command).json)
    (scored,) = cli("evaluate in/a.restored.tif clean.dng --json").json
    assert scored["psnr"] == pytest.approx(rows[0]["psnr"])
    cli("restore a.dng --scale 2 -o large.jpg")
    assert formats.read(Path("large.jpg")).size == (96, 112)
    cli("corrupt clean.dng --kernel none --noise gaussian --sigma-g 10")
    assert cli("restore clean.corrupted.tif --json").json[0]["sigma_g"] == 10


@pytest.mark.parametrize("photons", [0, 2, 50])
def test_the_root_evens_the_noise_and_its_inverse_keeps_the_mean(photons):
    random, root = np.random.default_rng(0), Anscombe(1.0, 4.0)
    v = root.forward(random.poisson(photons, 10**5) + random.normal(0, 2, 10**5))
    assert v.std() == pytest.approx(1, abs=0.15)
    assert root.inverse(v.mean()) == pytest.approx(photons, abs=0.1)
