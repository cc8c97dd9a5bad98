import json
from pathlib import Path

import numpy as np
import pytest
import tifffile

import icrestore
from icrestore.degradation import Degradation
from icrestore.io import formats


@pytest.fixture
def recorded(cli, png):
    cli("corrupt a.png -o y.tif --kernel shake1 --noise pg --sigma-g 5 --sigma-p 90 --seed 1")
    return Path("y.tif")


def test_python_does_what_the_command_does(cli, recorded):
    (row,) = cli("restore y.tif -o shell.tif --sigma-g 6 --reference a.png --json").json
    result = icrestore.restore_file(recorded, "python.tif", sigma_g=6, reference="a.png")
    assert Path("python.tif").read_bytes() == Path("shell.tif").read_bytes()
    differing = {"output": "", "seconds": 0}
    assert json.loads(json.dumps(result.report)) | differing == row | differing
    assert np.array_equal(result.image, formats.read(Path("python.tif")).pixels)
    sources = result.degradation.sources
    assert (sources["sigma_g"], sources["sigma_p"], sources["kernel"]) == ("flag", *["record"] * 2)


def test_units_and_metadata(small):
    counts = np.random.default_rng(0).poisson(small[..., 0] * 400 + 10).astype("u2")
    tifffile.imwrite("a.tif", counts, imagej=True, resolution=(4, 4), metadata={"unit": "um"})
    result = icrestore.restore_file("a.tif", kernel="none", gain=1, read_noise=0, log="a.csv")
    assert result.noise == icrestore.PoissonGaussian(0, 65535)
    assert result.report["output"] == "a.restored.tif"
    assert len(Path("a.csv").read_text().splitlines()) == 1 + result.iterations
    with tifffile.TiffFile("a.restored.tif") as written:
        assert (written.imagej_metadata["unit"], written.pages[0].resolution) == ("um", (4, 4))


def test_resuming_returns_the_stored_result(recorded):
    first, again = (icrestore.restore_file(recorded, resume=True) for _ in range(2))
    assert again.report["skipped"]
    assert np.array_equal(again.image, first.image)
    assert (again.noise, again.kernel_name) == (first.noise, "shake1")


@pytest.mark.parametrize(
    ("path", "flags", "cause"),
    [
        ("gone.png", {}, "gone.png: no such file"),
        (".", {}, "is a folder"),
        ("a.png", {"output": "a.png"}, "would replace an input"),
        ("a.png", {"scale": 9}, "--scale"),
    ],
)
def test_bad_input_is_an_icrestore_error(png, path, flags, cause):
    with pytest.raises(icrestore.IcrestoreError, match=cause):
        icrestore.restore_file(path, **flags)


def test_an_unknown_argument_is_a_type_error(png, small):
    for call, source in ((icrestore.restore_file, png), (icrestore.restore, small)):
        with pytest.raises(TypeError, match="kernal"):
            call(source, kernal="none")


def test_merging_keeps_each_setting_with_its_source():
    record = Degradation().updated("record", noise="pg", sigma_g=2, sigma_p=9, scale=2)
    merged = Degradation().updated("flag", sigma_g=3, scale=1).over(record)
    assert (merged.noise_model, merged.scale) == (icrestore.PoissonGaussian(3, 9), 1)
    assert merged.sources == {"noise": "record", "sigma_p": "record"} | dict.fromkeys(
        ("sigma_g", "scale"), "flag"
    )
    other = Degradation().updated("flag", noise="lg").over(record)
    assert (other.missing_parameters, other.scale) == (["sigma_g", "sigma_l"], 2)
