import dataclasses
import errno
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import icrestore
from icrestore.degradation import Degradation
from icrestore.io import formats
from icrestore.pipeline import files
from icrestore.pipeline.result import Result
from icrestore.pipeline.write import write

RESIDUAL = np.float32([[-9, -4, -2, 0], [2, 4, 9, np.nan]])


@pytest.fixture
def solved(monkeypatch):
    """Puts a hand-made result in the solver's place, and lists the inputs that reach it."""
    inputs = []

    def run(picture, request, reference, progress, task):
        inputs.append(task.input)
        used = Degradation().updated("flag", noise="gaussian", sigma_g=5)
        result = Result.of(picture.pixels, [], "fast", 0.0, used)
        result = dataclasses.replace(result, residual=np.resize(RESIDUAL, picture.pixels.shape))
        return write(result, picture, request, task, None)

    monkeypatch.setattr(files, "run", run)
    Image.new("L", (4, 2), 9).save("a.png")
    return inputs


@pytest.mark.parametrize("name", ["r.tif", "r.npy", "r.fits"])
def test_the_residual_is_written_as_floats(solved, name):
    icrestore.restore_file("a.png", residual=name)
    np.testing.assert_array_equal(formats.read(Path(name)).pixels, RESIDUAL)


def test_a_png_shows_the_residual_without_alpha(cli, solved):
    cli("restore a.png --residual r.png")
    assert np.array(Image.open("r.png")).tolist() == [[0, 0, 64, 128], [191, 255, 255, 128]]
    Image.new("RGBA", (4, 2)).save("b.png")
    cli("restore b.png --residual r.png")
    assert Image.open("r.png").mode == "RGB"


def test_resuming_writes_a_missing_residual(cli, solved):
    for more in ("", "--residual r.tif", "--residual r.tif"):
        cli(f"restore a.png --resume {more}")
    assert (len(solved), Path("r.tif").exists()) == (2, True)


@pytest.mark.parametrize(
    ("words", "code", "cause"),
    [
        ("a.png -o file/out.png", 1, "file is not a folder"),
        ("a.png -o file", 1, "file is not a folder"),
        ("a.png -o taken", 1, "cannot write taken/a.png: a folder has that name"),
        (f"a.png -o new/{'n' * 300}.png", 1, "cannot write new/nnn"),
        ("stack.tif -o b.png", 1, "cannot write b.png: PNG cannot hold"),
        ("stack.tif --residual r.png", 1, "--residual r.png: PNG cannot hold"),
        ("a.png --residual r.jpg", 2, "--residual r.jpg"),
        ("a.png --residual a.png", 2, "already an input"),
        ("a.png --residual file/r.tif", 2, "file is not a folder"),
        ("a.png stack.tif --residual r.tif", 2, "one picture"),
        ("a.png -o out --log out", 2, "out is already"),
        ("a.png --reference file", 1, "its reference, file:"),
        ("a.png --reference far.npy", 1, "against far.npy: its values"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_the_file_at_fault_is_named_before_the_work(cli, solved, words, code, cause):
    Path("file").write_text("neither a folder nor a picture")
    Path("taken/a.png").mkdir(parents=True)
    tifffile.imwrite("stack.tif", np.zeros((5, 8, 8), "u1"))
    np.save("far.npy", np.full((2, 4), 1e7))
    assert cause in cli(f"restore {words}", code=code).err
    assert not solved


@pytest.mark.parametrize(
    ("argument", "name"),
    [("output", "b.png"), ("save_kernel", "k.csv"), ("residual", "r.tif"), ("plot", "p.svg")],
)
def test_a_full_disk_names_the_file(solved, monkeypatch, argument, name):
    def replace(self, target, rename=Path.replace):
        if target.name == name:
            raise OSError(errno.ENOSPC, "No space left")
        return rename(self, target)

    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(icrestore.IcrestoreError, match=f"{name}: No space left"):
        icrestore.restore_file("a.png", **{argument: name})
