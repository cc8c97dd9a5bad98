"""Scripts written against the commands and make targets of 0.1.0. Add to them; change none."""

import csv
import importlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import icrestore
from icrestore.cli.app import run

ROOT = Path(__file__).parents[2]
SHARED = (
    "-o --output --kernel --scale --noise --sigma-g --sigma-l --sigma-p --gain --read-noise "
    "--offset --quiet"
)
FLAGS = {
    "": "--version --install-completion --show-completion",
    "corrupt": f"{SHARED} --seed",
    "restore": f"{SHARED} --boundary --channel-noise --correlation --method --denoiser --strength "
    "--iterations --preset --fidelity --lambda-g --lambda-l --lambda-p --rho1 --rho2 --gamma --eta "
    "--reference --log --plot --save-kernel --certificate --certified --no-record --resume "
    "--device --jobs --scheduler --json",
    "evaluate": "--json",
}
REPORT = {
    "input": "a.corrupted.png",
    "output": "a.corrupted.restored.png",
    "method": "fast",
    "noise": "lg",
    "sigma_g": 5,
    "sigma_l": 6,
    "sigma_p": None,
    "kernel": "gaussian:1",
    "scale": 1,
    "boundary": "circular",
    "offset": 0,
    "channel_noise": None,
    "correlation": None,
}
RESTORE = "restore a.corrupted.png --json"
DYS = f"{RESTORE} --method dys-gs-tv --iterations 2"
PG = "--noise pg --sigma-g 5 --sigma-p 80"


@pytest.fixture
def pair(cli, small):
    Image.fromarray((small[16:40, 20:52] * 255).astype("u1")).save("a.png")
    cli("corrupt a.png --kernel gaussian:1 --noise lg --sigma-g 5 --sigma-l 6 --seed 1")


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.parametrize("command", FLAGS)
def test_every_flag_is_offered(cli, command):
    shown = re.sub(r"\x1b\[[\d;]*m", "", cli(f"{command} -h").out)
    assert {*FLAGS[command].split(), "-h", "--help"} <= set(re.findall(r"--?[\w-]+", shown))


def test_the_program_runs_as_a_module():
    command = [sys.executable, "-m", "icrestore", "--version"]
    assert subprocess.check_output(command, text=True) == f"icrestore {icrestore.__version__}\n"


@pytest.mark.usefixtures("pair")
def test_the_keys_of_a_restoration(cli):
    (row,) = cli(f"{RESTORE} --reference a.png --log log.csv --plot plot.png").json
    assert row.items() >= REPORT.items()
    assert min(row["iterations"], row["seconds"], row["psnr"], row["ssim"]) > 0
    recorded = ("kernel", "scale", "boundary", "noise", "sigma_g", "sigma_l")
    assert row["sources"].items() >= dict.fromkeys(recorded, "record").items()
    assert list(rows("log.csv")[0])[:3] == ["iteration", "residual", "psnr"]
    assert len(rows("log.csv")) == row["iterations"]
    with Image.open("plot.png") as plot:
        assert plot.format == "PNG"
    (again,) = cli(f"{RESTORE} --resume").json
    assert again.items() >= (REPORT | {"skipped": True}).items()


@pytest.mark.usefixtures("pair")
@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--output b.tif --device cpu --jobs 1", {"output": "b.tif"}),
        ("--scale 2 --boundary open", {"scale": 2, "boundary": "open"}),
        ("--boundary auto", {"boundary": "circular"}),
        ("--no-record --kernel none --boundary circular", {"kernel": "none"}),
        ("--noise gaussian --sigma-g 9", {"noise": "gaussian", "sigma_g": 9, "sigma_l": None}),
        ("--sigma-l 8", {"sigma_g": 5, "sigma_l": 8}),
        (PG, {"noise": "pg", "sigma_p": 80}),
        ("--gain 2 --read-noise 8 --offset 3", {"sigma_p": 510, "sigma_g": 4, "offset": 3}),
        ("--channel-noise 1,1.2,1", {"channel_noise": [1, 1.2, 1]}),
        ("--correlation 0.1,0.2,0.3,0.4,0.5", {"correlation": [0.1, 0.2, 0.3, 0.4, 0.5]}),
        *(
            (f"--method {name}", {"method": name})
            for name in ("fast", "dys-gs-gs", "dys-gs-tv", "pgd", "gs-pnp", "drs", "dpir")
        ),
        *(
            (f"--kernel {name}", {"kernel": name})
            for name in ("uniform9", "gaussian25", "shake1", "shake4", "disk:3", "motion:5,30")
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_settings_are_reported_as_given(cli, flags, expected):
    (row,) = cli(f"{RESTORE} --iterations 2 {flags}").json
    assert row.items() >= (expected | {"iterations": 2}).items()


@pytest.mark.usefixtures("pair")
@pytest.mark.parametrize(
    ("noise", "changes"),
    [
        ("", ["--strength 2", "--preset paper", "--fidelity gaussian", "--denoiser tv,gs"]),
        ("", ["--lambda-g 2", "--lambda-l 0.1", "--rho1 3", "--rho2 3", "--gamma 1", "--eta 0.3"]),
        (PG, ["--lambda-p 0.2"]),
    ],
)
def test_each_solver_flag_changes_the_result(cli, noise, changes):
    flags = ["", *changes]
    scores = {cli(f"{DYS} --reference a.png {noise} {flag}").json[0]["psnr"] for flag in flags}
    assert len(scores) == len(flags)


@pytest.mark.usefixtures("pair")
def test_sources_and_a_saved_kernel(cli):
    (row,) = cli(f"{RESTORE} --no-record --kernel auto --noise lg --sigma-g 5").json
    sources = {"kernel": "estimate", "sigma_g": "flag", "sigma_l": "estimate"}
    assert row["sources"].items() >= sources.items()
    cli(f"{RESTORE} --kernel uniform9 --save-kernel k.csv")
    cli(f"{RESTORE} --kernel k.csv --save-kernel k.npy")
    kernel = np.load("k.npy")
    np.testing.assert_allclose(kernel / kernel.sum(), np.full((9, 9), 1 / 81), rtol=1e-5)


@pytest.mark.usefixtures("pair")
@pytest.mark.parametrize("flag", ["--certificate", "--certified"])
def test_the_keys_of_a_certificate(cli, flag):
    (row,) = cli(f"{DYS} {flag} --log log.csv").json
    assert row.keys() >= {"lipschitz", "beta", "gamma", "eta", "alpha", "descent_constant"}
    assert isinstance(row["certified"], bool)
    assert flag == "--certificate" or "energy" in rows("log.csv")[0]


@pytest.mark.usefixtures("pair")
def test_corrupt_is_repeatable_and_quiet(cli):
    words = "corrupt a.png --scale 2 --gain 2 --read-noise 8 --offset 3 --seed 4 --quiet"
    runs = [cli(f"{words} {output}") for output in ("-o b.npy", "--output c.npy")]
    runs.append(cli("restore b.npy --quiet"))
    assert {(ran.out, ran.err) for ran in runs} == {("", "")}
    assert np.array_equal(np.load("b.npy"), np.load("c.npy"))
    assert (np.load("b.npy").shape, np.load("b.restored.npy").shape) == ((12, 16, 3), (24, 32, 3))


@pytest.mark.usefixtures("pair")
def test_folders(cli):
    Path("clean/sub").mkdir(parents=True)
    for name in ("a.png", "sub/b.png"):
        shutil.copy("a.png", f"clean/{name}")
    cli(f"corrupt clean -o noisy {PG}")
    cli("restore noisy -o out --log log.csv --reference clean")
    assert len({row["input"] for row in rows("log.csv")}) == 2
    first, second, mean = cli("evaluate out clean --json").json
    assert (Path(second["input"]), mean["input"]) == (Path("out/sub/b.png"), "mean")
    assert Path(second["reference"]) == Path("clean/sub/b.png")
    for key in ("psnr", "ssim"):
        assert mean[key] == pytest.approx((first[key] + second[key]) / 2)
    assert cli("evaluate a.png a.png --json").json[0]["psnr"] is None


def test_pipes(monkeypatch, capsysbinary):
    np.save("a.npy", np.linspace(0.2, 0.8, 256).reshape(16, 16))
    carried = Path("a.npy").read_bytes()
    for words in (f"corrupt - -o - {PG}", "restore - -o -", "evaluate - a.npy --json"):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(carried)))
        assert run(words.split()) == 0
        carried = capsysbinary.readouterr().out
    assert b'"psnr"' in carried


@pytest.mark.usefixtures("pair")
def test_a_failure_exits_with_1_after_the_rest_are_done(cli):
    Path("bad.png").write_text("no picture")
    found = {row["input"]: row for row in cli(f"{RESTORE} bad.png", code=1).json}
    assert found["bad.png"]["error"]
    assert Path(found["a.corrupted.png"]["output"]).exists()


@pytest.mark.usefixtures("pair")
@pytest.mark.parametrize(
    "words", ["other", "restore", f"{RESTORE} --scale 9", "corrupt a.png", "evaluate a.png"]
)
def test_bad_usage_exits_with_2(cli, words):
    ran = cli(words, code=2)
    assert (ran.out, ran.err[:6]) == ("", "error:")


def test_an_interruption_exits_with_130(monkeypatch):
    class Interrupted(io.BytesIO):
        def read(self, *_):
            raise KeyboardInterrupt

    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(Interrupted()))
    assert run(["restore", "-", "-o", "b.png"]) == 130


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize(
    ("words", "parts"),
    [
        ("", ["demo"]),
        ("demo", ["demo"]),
        ("test", ["pytest"]),
        ("install PYTHON=snake TORCH=torch==9", ["snake -m venv", "torch==9"]),
        ("lint", ["ruff check", "ruff format", "mypy"]),
        ("wheel", ["build"]),
        ("bench", ["bench"]),
        ("measure WHAT=noise", ["measure noise"]),
        ("reference", ["docs/commands.md"]),
        (
            "paper FULL=1 DENOISER=tv SCHEDULER=where JOBS=3 OUT=there",
            ["--full", "--denoiser tv", "--scheduler where", "--jobs 3", "--folder there"],
        ),
        (
            "train DATA=mine NETWORK=gs MINUTES=5 OUT=there SCRATCH=1 JOBS=3 BEGIN=0.5",
            ["mine gs", "--minutes 5", "--out there", "--scratch", "--jobs 3", "--begin 0.5"],
        ),
        ("train ICRESTORE_DATA=public", ["public/train"]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_make_targets_pass_their_variables_on(tmp_path, words, parts):
    venv = tmp_path / "elsewhere"
    command = ["make", "-n", f"VENV={venv}", *words.split()]
    shown = subprocess.check_output(command, cwd=ROOT, text=True, env={"PATH": os.environ["PATH"]})
    lines = [shlex.split(line) for line in shown.replace("\\\n", " ").splitlines()]
    script = "\n".join(map(" ".join, lines))
    assert [part for part in (f"{venv}/bin/python", *parts) if part not in script] == []
    for module, rest in re.findall(r"-m (icrestore\S*)(.*)", script):
        imported = importlib.import_module(module)
        if module == "icrestore.training":
            assert importlib.import_module(f"{module}.__main__").parser().parse_args(rest.split())
        elif hasattr(imported, "__path__"):  # an unknown flag is refused even beside --help
            app = importlib.import_module(f"{module}.__main__").app
            assert run([*rest.split(), "--help"], app) == 0
