"""What a release wrote opens whole in every later one. See stored/README.md."""

import csv
import json
import lzma
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import icrestore
from icrestore.paper import experiments, reproduce, runs
from icrestore.training.__main__ import main

STORED = Path(__file__).parent / "stored"
RECORDS = json.loads((STORED / "record-1/expected.json").read_text())
# dpir is the method that takes no start from the bundled `fast`.
METHODS = {"fast": "fast", "gs": "dpir"}
versions = pytest.mark.parametrize(
    "folder", ["training-1", "training-2", "training-3", "training-4"]
)
networks = pytest.mark.parametrize("name", METHODS)


@pytest.fixture(params=RECORDS)
def end(request):
    shutil.copytree(STORED / "record-1", ".", dirs_exist_ok=True)
    return request.param


def assert_holds(found, expected):
    for key, value in expected.items():
        if isinstance(value, dict):
            assert_holds(found[key], value)
        else:
            assert found[key] == pytest.approx(value), key


def test_a_corrupted_pictures_record_gives_every_setting(cli, end):
    (row,) = cli(f"restore corrupted.{end} -o new.tif --save-kernel k.npy --json").json
    assert_holds(row, RECORDS[end]["settings"])
    np.testing.assert_allclose(np.load("k.npy"), RECORDS[end]["kernel"], atol=1e-7)


def test_resume_skips_a_restored_picture_and_reads_its_report_and_pixels(cli, end):
    before = Path(f"restored.{end}").read_bytes()
    (row,) = cli(RECORDS[end]["command"], "--resume", "--reference", "clean.png", "--json").json
    assert row["skipped"]
    assert_holds(row, RECORDS[end]["report"])
    assert Path(f"restored.{end}").read_bytes() == before


def test_a_restored_picture_is_known_as_one(cli, end):
    ran = cli(f"restore restored.{end} -o new.tif --kernel none --noise gaussian --sigma-g 3")
    assert "restored before" in ran.err


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_a_record_of_version_2_gives_each_channels_kernel(suffix):
    shutil.copytree(STORED / "record-2", ".", dirs_exist_ok=True)
    used = icrestore.restore_file(f"corrupted.{suffix}").degradation
    assert (used.noise_parameters, used.sources["kernel"]) == ({"sigma_g": 3}, "record")
    assert [np.count_nonzero(k > 0.01) for k in used.channel_kernels] == [9, 21, 11]
    np.testing.assert_allclose(used.channel_kernels.sum((1, 2)), 1)


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_a_record_of_version_4_gives_the_response_and_the_grid(suffix):
    shutil.copytree(STORED / "record-4", ".", dirs_exist_ok=True)
    result = icrestore.restore_file(f"corrupted.{suffix}", reference="clean.png")
    used = result.degradation
    assert (used.response, used.sources["response"], used.kernel_name) == (
        "srgb",
        "record",
        "roll:8",
    )
    np.testing.assert_allclose(used.kernel_grid.sum((2, 3)), 1)
    assert result.scores.psnr > 32


def test_a_stored_paper_run_is_read_and_reported(monkeypatch):
    """A run's file is named after the code and the weights, so the name is supplied here."""
    (original,) = (STORED / "paper-1").glob("*.json")
    shutil.copytree(original.parent, "out/cells")
    monkeypatch.setattr(runs.Store, "path", lambda self, _: self.folder / original.name)
    noise, settings = icrestore.LaplaceGaussian(7.65, 7.65), (("iterations", 3), ("method", "pgd"))
    one = runs.Run("astronaut", "disk:2", noise, settings=settings, shown=True)
    store, written = runs.Store(Path("out/cells")), json.loads(original.read_text())
    del written["version"]
    assert store.load(one).items() >= written.items()
    with Image.open(original.with_suffix(".png")) as picture:
        assert np.array_equal(store.image(one), picture)
    table = experiments.Table("t", "A table", [experiments.Cell("r", "pgd", (one,), (one,), None)])
    report = reproduce.reproduce([table], Path("out"), True, "gs", 1, None)
    assert f"{written['psnr']:.2f}" in report.read_text("utf-8")
    (row,) = csv.DictReader(Path("out/results.csv").read_text().splitlines())
    assert row["status"] == "complete"


def unpacked(folder, name):
    Path(name).write_bytes(lzma.decompress((STORED / folder / f"{name}.xz").read_bytes()))
    return name


def assert_restores_as_released(folder, name):
    """The noise is low enough that no processor uses bfloat16."""
    how = {"kernel": "motion:3,30", "noise": icrestore.Gaussian(8), "boundary": "circular"}
    how |= {"method": METHODS[name], "denoiser": str(Path(f"{name}.safetensors").absolute())}
    with np.load(STORED / folder / "expected.npz") as expected:
        found = icrestore.restore(expected["measured"], device="cpu", **how).image
        np.testing.assert_allclose(found, expected[name], atol=1e-4)


@versions
@networks
def test_weights_compute_what_they_did(folder, name):
    unpacked(folder, f"{name}.safetensors")
    assert_restores_as_released(folder, name)


@versions
@networks
def test_a_checkpoint_resumes(request, capsys, photo, folder, name):
    """One last step, where the learning rate has fallen to nothing, leaves the network alone."""
    request.addfinalizer(lambda: torch.set_flush_denormal(False))  # training turns it on
    Path("data").mkdir()
    Image.fromarray((photo[:128, :128] * 255).astype("u1")).save("data/a.png")
    before = torch.load(unpacked(folder, f"{name}.checkpoint"))
    minutes = str(before["seconds"] * (1 + 1e-6) / 60)
    assert main(["data", name, "--minutes", minutes, "--out", ".", "--device", "cpu"]) == 0
    assert "resuming" in capsys.readouterr().err
    after = torch.load(f"{name}.checkpoint")
    assert after["step"] == before["step"] + 1
    assert after["seconds"] > before["seconds"]
    assert after["rng"]["state"]["inc"] == before["rng"]["state"]["inc"]
    for index, old in before["optimiser"]["state"].items():
        new = after["optimiser"]["state"][index]
        assert new["count"] == old["count"] + 1
        assert (new["square"] >= 0.9 * old["square"]).all()
        torch.testing.assert_close([new["bases"], new["factors"]], [old["bases"], old["factors"]])
    assert_restores_as_released(folder, name)
