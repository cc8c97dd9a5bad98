"""`--axes`, and what a whole experiment keeps."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

import icrestore
from icrestore.io import formats
from icrestore.io.optics import Channel, Optics, Spacing
from icrestore.io.picture import Picture

VALUES = np.random.default_rng(0).integers(100, 900, (2, 5, 3, 8, 9), "u2")
SPACING = Spacing(0.3, 0.1, 0.1, 2.0)
OPTICS = Optics(1.4, 1.515, channels=tuple(Channel(name, 500) for name in "abc"))
PLAIN = "--kernel none --noise gaussian --sigma-g 0"


def save(name, pixels, axes):
    if name == "ij.tif":
        labels = ["a", "b", "c"] * (pixels.size // 216)
        about = {"axes": axes, "unit": "um", "spacing": 0.3, "finterval": 2, "Labels": labels}
        tifffile.imwrite(name, pixels, imagej=True, resolution=(10, 10), metadata=about)
    else:
        formats.write(Path(name), Picture(pixels, axes, spacing=SPACING, optics=OPTICS))


@pytest.mark.parametrize("name", ["ij.tif", "a.ome.tif"])
@pytest.mark.parametrize("axes", [None, "ZTCYX", "tzcyx"])
def test_an_experiment_keeps_its_axes_spacing_and_names(cli, name, axes):
    save(name, VALUES, "TZCYX")
    for command in ("restore", "corrupt"):
        cli(f"{command} {name} -o b.tif {PLAIN}", *["--axes", axes] * bool(axes))
        result = formats.read(Path("b.tif"))
        assert (result.axes, result.pixels.shape) == ((axes or "TZCYX").upper(), VALUES.shape)
        assert result.spacing == pytest.approx(SPACING)
        if result.native["imagej"]:
            assert result.native["imagej"]["Labels"][:3] == ["a", "b", "c"]
        else:
            assert [channel.name for channel in result.optics.channels] == ["a", "b", "c"]


@pytest.mark.parametrize("name", ["ij.tif", "a.ome.tif", "a.ome.zarr"])
@pytest.mark.parametrize(("wrong", "right"), [("CYX", "ZYX"), ("TYX", "ZYX"), ("ZYX", "CYX")])
def test_a_wrong_axis_is_put_right(name, wrong, right):
    save(name, VALUES[0, 0], wrong)
    done = icrestore.restore_file(name, axes=right, kernel="none", noise="gaussian", sigma_g=0)
    result = formats.read(Path(done.report["output"]))
    assert result.axes == right and result.spacing.x == pytest.approx(0.1)
    assert np.array_equal(result.pixels, VALUES[0, 0])


def test_planes_that_were_saved_as_colours_and_depth_last(cli):
    tifffile.imwrite("rgb.tif", VALUES[0, 0], photometric="rgb", planarconfig="separate")
    np.save("last.npy", VALUES[0, 0].T)
    np.save("k.npy", np.ones((3, 5, 5)))
    for name, axes in (("rgb.tif", "ZYX"), ("last.npy", "XYZ")):
        ran = cli(
            f"corrupt {name} --axes {axes} -o b.tif --kernel k.npy --noise gaussian --sigma-g 0"
        )
        assert formats.read(Path("b.tif")).axes == axes and "warning" not in ran.err
        assert cli(f"evaluate b.tif {name} --axes {axes} --json").json[0]["psnr"] > 40
    assert "slowest first" in cli(f"restore rgb.tif --axes XYZ {PLAIN}").err


def test_axes_that_cannot_be(cli):
    np.save("a.npy", VALUES[0, 0])
    for words in (f"restore a.npy {PLAIN}", f"corrupt a.npy {PLAIN}", "evaluate a.npy a.npy"):
        assert "give 3 letters" in cli(words, "--axes", "TZYX", code=1).err
        for axes in ("ZZYX", "ZY", "Z,Y,X", ""):
            assert "its own letter" in cli(words, "--axes", axes, code=2).err
