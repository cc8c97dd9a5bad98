import csv
import errno
import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from icrestore.networks import checkpoints, registry

NOISE = "--noise pg --sigma-g 7.65 --sigma-p 40"
QUICK = f"--kernel none {NOISE} --iterations 1"
PROGRAM = [sys.executable, "-m", "icrestore"]


def files():
    return sorted(str(path) for path in Path().rglob("*") if path.is_file())


def populate(png, *names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.open(png).save(name)


def test_the_main_job(cli, png):
    cli(f"corrupt a.png -o b.png --kernel motion:15,30 {NOISE} --seed 0")
    ran = cli(
        f"restore b.png {NOISE} --method dys-gs-tv --reference a.png "
        "--log l.csv --plot p.png --json"
    )
    (row,), (before,), (after,) = (
        ran.json,
        *(cli(f"evaluate {n} a.png --json").json for n in ("b.png", "b.restored.png")),
    )
    assert row["psnr"] == after["psnr"] > before["psnr"] + 6
    assert (row["output"], row["kernel"], row["sigma_l"]) == (
        "b.restored.png",
        "motion:15,30",
        None,
    )
    assert "from the record: --kernel motion:15,30" in ran.err
    log = list(csv.DictReader(Path("l.csv").read_text().splitlines()))
    assert (list(log[0]), len(log)) == (["iteration", "residual", "psnr"], row["iterations"])
    assert Image.open("p.png").width > 500


def test_tiff_holds_unclipped_floats_and_seeds_repeat(cli, png):
    for name, seed in (("b.tif", 1), ("c.tif", 1), ("d.tif", 2)):
        cli(f"corrupt a.png {NOISE} --seed {seed} -o {name}")
    b, c, d = map(tifffile.imread, ("b.tif", "c.tif", "d.tif"))
    assert (b.dtype, b.max() > 1, np.array_equal(b, c), np.array_equal(b, d)) == (
        np.float32,
        True,
        True,
        False,
    )


def test_certified_json_and_log(cli, png):
    (row,) = cli(f"restore a.png {QUICK} --method dys-gs-tv --certified --json --log l.csv").json
    assert row["descent_constant"] > 0
    assert Path("l.csv").read_text().startswith("iteration,residual,energy\n")
    assert (
        cli(f"restore a.png {QUICK} --method dys-gs-tv --certificate --json").json[0][
            "descent_constant"
        ]
        is None
    )


def test_the_printed_flags_repeat_an_estimated_run(cli, photo):
    noise = np.random.default_rng(0).normal(size=(129, 128, 3)) * 0.03
    np.save("a.npy", photo[:128, :128] + noise[1:] + noise[:-1])
    (line,) = (line for line in cli("restore a.npy").err.splitlines() if "estimated:" in line)
    assert "--correlation" in line
    assert "estimated" not in cli("restore a.npy -o b.npy", *shlex.split(line)[1:]).err
    assert np.array_equal(np.load("b.npy"), np.load("a.restored.npy"))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("restore a.png --bogus", "--bogus"),
        ("restore a.png --scale x", "--scale"),
        ("restore a.png --scale 5", "1, 2, 3, 4"),
        ("restore a.png --method nope", "dys-gs-tv"),
        ("restore a.png --kernel nope", "uniform9"),
        ("restore a.png --noise lg --sigma-p 3", "--sigma-l"),
        ("restore a.png --sigma-g nan", "sigma_g"),
        ("restore a.png --sigma-p 0", "above 0"),
        ("restore a.png --read-noise 2", "--gain"),
        ("restore a.png --gain 2 --sigma-p 9", "either"),
        ("restore a.png --iterations 0", "--iterations"),
        ("restore a.png --preset paper", "--method"),
        ("restore a.png --denoiser tv", "--method"),
        ("restore a.png --method pgd --denoiser gs,tv", "takes 1"),
        ("restore a.png --certificate", "PnP-DYS"),
        ("restore a.png --device tpu", "cuda"),
        ("restore a.png --correlation 2,0", "between"),
        ("restore a.png --reference gone.png", "gone.png"),
        ("restore a.png -o a.png", "replace an input"),
        ("restore a.png --plot a.png", "already an input"),
        ("restore a.png -o b.gif", ".tif"),
        ("restore a.png -o - --json", "standard output"),
        ("corrupt a.png --noise pg --sigma-g 3", "--sigma-p"),
        ("corrupt a.png", "--noise"),
        ("evaluate a.png", "REFERENCE"),
    ],
)
def test_bad_usage_is_one_line(cli, png, words, cause):
    before, ran = png.read_bytes(), cli(words, code=2)
    assert (ran.out, len(ran.err.splitlines()), files(), png.read_bytes()) == (
        "",
        1,
        ["a.png"],
        before,
    )
    assert cause in ran.err


def test_a_folder_with_a_broken_picture_and_odd_names(cli, png):
    names = ["=1+1.png", "[bold]x y.PNG", "sub/Фото.jpg", os.fsdecode(b"\xff\n.png")]
    populate(png, *(f"in/{name}" for name in names))
    for name in ("in/broken.png", "in/notes.txt", "in/._hidden.png"):
        Path(name).write_text("not a picture")
    os.chdir("in")
    ran = cli(f"restore . -o ../out {QUICK} --json --log ../l.csv", code=1)
    os.chdir("..")
    assert [row["input"] for row in ran.json if "error" in row] == ["broken.png"]
    assert {f for f in files() if f.startswith("out")} == {
        f"out/{n.replace('jpg', 'png')}" for n in names
    }
    assert "[bold]x y.PNG" in ran.err
    assert b",'=1+1.png" in Path("l.csv").read_bytes()


def test_a_second_run_leaves_the_first_runs_results_alone(cli, png):
    populate(png, "in/a.png", "in/a.jpg")
    for _ in range(2):
        cli(f"restore in {QUICK}")
        cli(f"restore in -o in/out {QUICK}")
    cli(f"restore in/a.png in/a.restored.png {QUICK}")
    results = ["a.jpg.restored.png", "a.restored.png", "out/a.jpg.png", "out/a.png"]
    assert files() == sorted(["a.png", *(f"in/{name}" for name in ("a.jpg", "a.png", *results))])
    assert len(cli("evaluate in/out in --json").json) == 3


def test_inputs_never_share_an_output_or_get_replaced(cli, png):
    populate(png, "x/a.png", "y/a.png")
    assert "result of x/a.png" in cli(f"restore x y -o out {QUICK}", code=1).err
    Path("link.png").symlink_to("a.png")
    assert "replace an input" in cli(f"restore link.png -o a.png {QUICK}", code=2).err
    assert "replace an input" in cli(f"restore x -o x {QUICK}", code=2).err


def test_resume_skips_only_what_is_finished(cli, png):
    def skipped(more=""):
        return [
            row.get("skipped", False)
            for row in cli(f"restore in -o out --resume --json {QUICK} {more}").json
        ]

    populate(png, "in/a.png", "in/b.png", "in/c.png")
    assert skipped() == [False] * 3
    Path("out/b.png").write_bytes(Path("out/b.png").read_bytes()[:-30])
    Image.open(png).rotate(180).save("in/c.png")
    assert skipped() == [True, False, False]
    assert skipped("--strength 2") == [False] * 3


@pytest.mark.parametrize(
    ("error", "code"), [(OSError(errno.ENOSPC, "No space left"), 1), (KeyboardInterrupt(), 130)]
)
def test_a_failed_write_leaves_the_earlier_result(cli, png, monkeypatch, error, code):
    def fail(_):
        raise error

    shutil.copy(png, "b.png")
    monkeypatch.setattr(os, "fsync", fail)
    cli(f"restore a.png -o b.png {QUICK}", code=code)
    assert (files(), Path("b.png").read_bytes()) == (["a.png", "b.png"], png.read_bytes())


def test_ctrl_c(png):
    populate(png, *(f"in/{n}.png" for n in range(200)))
    with subprocess.Popen(
        [*PROGRAM, "restore", "in", "-o", "out"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130
    assert {np.shape(Image.open(path)) for path in Path("out").iterdir()} == {(64, 72, 3)}


@pytest.mark.parametrize("name", ["a.png", "a.npy"])
def test_a_pipe_carries_the_record(png, small, name):
    np.save("a.npy", small)
    made = subprocess.run(
        [*PROGRAM, *f"corrupt {name} -o - --kernel disk:2 {NOISE}".split()], capture_output=True
    )
    ran = subprocess.run(
        [*PROGRAM, "restore", "-", "-o", "b.png"], input=made.stdout, capture_output=True
    )
    assert b"from the record: --kernel disk:2" in ran.stderr
    assert Image.open("b.png").size == (72, 64)


def test_each_network_is_loaded_once(cli, png, monkeypatch):
    populate(png, "in/a.png", "in/b.png")
    registry._own.cache_clear()
    loads, read = [], checkpoints.read
    monkeypatch.setattr(checkpoints, "read", lambda path: loads.append(path) or read(path))
    cli(f"restore in {QUICK}")
    assert sorted(path.stem for path in loads) == ["assessor", "fast"]


@pytest.mark.parametrize(
    ("words", "absent"),
    [
        ("restore --help", "torch"),
        ("evaluate a.png a.png", "torch"),
        (f"restore a.png {QUICK}", "deepinv"),
    ],
)
def test_heavy_imports_wait_until_needed(png, words, absent):
    script = "import sys; from icrestore.cli.app import run; "
    script += f"sys.exit(run({words.split()}) or {absent!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0
