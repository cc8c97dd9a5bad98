import os
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

QUICK = "--kernel none --noise gaussian --sigma-g 5 --iterations 1"


@pytest.fixture
def folder(png):
    Path("in").mkdir()
    for name in ("in/-a.png", "in/b.png"):
        shutil.copy(png, name)


def names(folder):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*.*"))


def test_an_original_in_the_output_folder_is_kept(cli, png, folder):
    shutil.copytree("in", "out")
    Image.open(png).save("out/-a.png", save_all=True, append_images=[Image.open(png).rotate(9)])
    assert "kept as b.png.bak" in cli(f"restore in -o out {QUICK}").err
    cli(f"restore in -o out {QUICK}")
    assert names("out") == ["-a.png", "-a.png.bak", "b.png", "b.png.bak"]
    assert Path("out/b.png.bak").read_bytes() == png.read_bytes()


def test_resuming_scores_afresh_and_keeps_the_log(cli, png, folder, monkeypatch):
    Image.open(png).rotate(180).save("other.png")
    monkeypatch.chdir("in")
    command = f"restore . -o ../out {QUICK} --log ../l.csv --json --resume --reference"
    cli(command, "../a.png")
    before = Path("../l.csv").read_text().splitlines()
    Path("../out/b.png").unlink()
    skipped, redone = cli(command, "../other.png").json
    assert (skipped["skipped"], skipped["psnr"]) == (True, redone["psnr"])
    after = Path("../l.csv").read_text().splitlines()
    assert (after[:2], len(after)) == (before[:2], 3)


def test_the_log_grows_with_the_folder_however_that_is_spelt(cli, png):
    Path("in").mkdir()
    for count, folder in enumerate(("in", "in", Path("in").resolve()), 1):
        shutil.copy(png, f"in/{count}.png")
        cli(f"restore -o out {QUICK} --resume --log l.csv", folder)
        assert len(Path("l.csv").read_text().splitlines()) == 1 + count


def test_resuming_writes_a_report_that_is_missing(cli, png):
    cli(f"restore a.png {QUICK}")
    cli(f"restore a.png {QUICK} --resume --save-kernel k.csv")
    assert Path("k.csv").read_text() == "1.0\n"


def test_linked_folders_are_searched_once_and_empty_ones_passed_over(cli, folder):
    for name in ("top", "empty"):
        Path(name).mkdir()
    for link, target in ("top/one", "../in"), ("top/two", "../in"), ("in/loop", "../top"):
        Path(link).symlink_to(target)
    assert "empty: no pictures" in cli(f"restore empty top -o out {QUICK}").err
    assert names("out") == ["one/-a.png", "one/b.png"]
    assert "no pictures" in cli("restore empty", code=2).err


def test_results_and_the_kernel_are_not_inputs(cli, folder):
    Image.new("L", (3, 3), 9).save("in/psf.png")
    cli(f"restore in {QUICK}".replace("none", "in/psf.png"))
    cli(f"restore in/b.png in/b.restored.png -o out {QUICK}")
    assert (len(names("in")), names("out")) == (5, ["b.png"])


def test_evaluate_pairs_a_png_with_its_jpeg_and_counts_what_is_left_out(cli, png):
    Path("in").mkdir()
    for name in ("in/a.jpg", "in/a.tif"):
        Image.open(png).save(name)
    cli(f"restore in -o out {QUICK}")
    assert [r["reference"] for r in cli("evaluate out in --json").json[:2]] == [
        "in/a.jpg",
        "in/a.tif",
    ]
    shutil.copy(png, "in/b.png")
    assert "leaves out 1" in cli("evaluate out in").err
    Path("out/a.tif").unlink()
    assert "could be its reference" in cli("evaluate out in", code=1).err


def test_a_report_that_cannot_be_written_fails_before_the_work(cli, png):
    assert "a.png/l.csv" in cli("restore a.png --log a.png/l.csv", code=2).err
    assert names(".") == ["a.png"]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_named_pipe_is_an_input(cli, png):
    os.mkfifo("pipe")
    threading.Thread(target=Path("pipe").write_bytes, args=[png.read_bytes()], daemon=True).start()
    cli(f"restore pipe -o b.png {QUICK}")
    assert Image.open("b.png").size == (72, 64)


def test_the_same_camera_flags_serve_corrupt_and_restore(cli, small):
    tifffile.imwrite("a.tif", (small[..., 0] * 4000).astype("u2"))
    camera = "--gain 0.5 --read-noise 20 --offset 100"
    cli(f"corrupt a.tif -o b.tif --kernel gaussian:1 {camera}")
    floats = f"--gain {0.5 * 65535} --read-noise 20 --offset {100 / 65535}"
    rows = [
        cli(f"restore b.tif --json --reference a.tif {f}").json[0]
        for f in ("", camera, floats, "--offset 100")
    ]
    assert [row["psnr"] for row in rows] == pytest.approx([rows[0]["psnr"]] * 4, abs=0.01)


def test_what_is_assumed_or_clipped_is_said(cli, small):
    np.save("a.npy", small[..., :2] - 0.5)
    said = cli(f"restore a.npy -o b.png {QUICK}").err
    assert "taken for alpha" in said
    assert "were clipped" in said
