"""A result never replaces the result of another input."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from icrestore.io import formats

RESTORE = "restore --kernel none --noise gaussian --iterations 1 --sigma-g"
CORRUPT = "corrupt --noise gaussian --seed 0 --sigma-g"
commands = pytest.mark.parametrize(
    ("command", "mark"), [(RESTORE, "restored"), (CORRUPT, "corrupted")], ids=["restore", "corrupt"]
)


@pytest.fixture
def save(small):
    def write(name, turns=0):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.rot90(small[:32, :32] * 255, turns).astype("u1")).save(name)

    return write


def contents(folder="."):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def forget_source(name):
    """As version 0.1.0 wrote it."""
    picture = formats.read(Path(name))
    fields = json.loads(picture.record)
    del fields["details"]["source"]
    formats.write(Path(name), dataclasses.replace(picture, record=json.dumps(fields).encode()))
    return Path(name).read_bytes()


@commands
@pytest.mark.parametrize(("first", "second"), [("a.png", "a.jpg"), ("a.jpg", "a.png")])
def test_namesakes_keep_their_own_results(cli, save, command, mark, first, second):
    save(first)
    cli(f"{command} 5 {first}")
    kept = Path(f"a.{mark}.png").read_bytes()
    save(second)
    assert f"(of {first})" in cli(f"{command} 5 {second}").err
    before = contents()
    assert (before[f"a.{mark}.png"], len(before)) == (kept, 4)
    cli(f"{command} 9 {second}")
    assert [k for k, v in contents().items() if before.get(k) != v] == [f"{second}.{mark}.png"]
    cli(f"{command} 7", *before)
    assert contents().keys() == before.keys()


@commands
def test_folders_share_an_output_folder(cli, save, command, mark):
    for turns, folder in enumerate("xyz"):
        save(f"{folder}/a.png", turns)
        cli(f"{command} 5 {folder} -o out")
    before = contents("out")
    assert sorted(before) == ["a.2.png", "a.3.png", "a.png"]
    Path("out/a.2.png").unlink()
    save("z/a.png", 3)
    cli(f"{command} 5 -o out", Path("z").resolve())
    assert [k for k, v in contents("out").items() if before[k] != v] == ["a.3.png"]


def test_resume_finds_results_after_a_move(cli, save):
    for turns, folder in enumerate("xy"):
        save(f"{folder}/a.png", turns)
        cli(f"{RESTORE} 5 {folder} -o out")
    Path("y").rename("moved")
    (row,) = cli(f"{RESTORE} 5 moved -o out --resume --json").json
    assert (row["output"], row["skipped"]) == ("out/a.2.png", True)


def test_equal_runs_give_equal_files_that_name_no_folder(cli, save):
    for top in ("one", "deep/two"):
        save(f"{top}/private/a.png")
        cli(f"{RESTORE} 5 -o {top}/out", Path(top, "private").resolve())
    assert contents("one/out") == contents("deep/two/out")
    assert b"private" not in contents("one/out")["a.png"]


@pytest.mark.parametrize("end", ["png", "tif", "npy", "fits", "jpg"])
def test_a_named_output_keeps_another_inputs_result(cli, save, end):
    save("a.png")
    save("b.png", 1)
    for sigma in (5, 6):
        assert "kept" not in cli(f"{CORRUPT} {sigma} a.png -o out.{end}").err
    first = formats.read(Path(f"out.{end}"))
    assert f"a.png, and is kept as out.{end}.bak" in cli(f"{CORRUPT} 5 b.png -o out.{end}").err
    kept = formats.read(Path(f"out.{end}.bak"))
    assert (kept.record, kept.pixels.tobytes()) == (first.record, first.pixels.tobytes())


@commands
def test_results_that_name_no_source(cli, save, command, mark):
    save("x/a.png")
    cli(f"{command} 5 x/a.png -o out")
    old = forget_source("out/a.png")
    for other, turns in (("y/a.png", 1), ("x/a.jpg", 0)):
        save(other, turns)
        cli(f"{command} 5 {other} -o out")
    assert (sorted(contents("out")), contents("out")["a.png"]) == (
        ["a.2.png", "a.jpg.png", "a.png"],
        old,
    )
    assert "kept" not in cli(f"{command} 5 x/a.png -o out").err
    old = forget_source("out/a.png")
    assert "kept as a.png.bak" in cli(f"{command} 9 x/a.png -o out").err
    assert contents("out")["a.png.bak"] == old


def test_a_report_keeps_the_result_that_it_replaces(cli, save):
    save("a.png")
    cli(f"{CORRUPT} 5 a.png")
    shutil.copy("a.corrupted.png", "k.png")
    assert "kept as k.png.bak" in cli(f"{RESTORE} 5 a.png --save-kernel k.png").err
    assert contents()["k.png.bak"] == contents()["a.corrupted.png"]
