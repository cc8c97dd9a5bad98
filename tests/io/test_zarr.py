import json
import shutil
from pathlib import Path

import makers
import numpy as np
import pytest

import icrestore
from icrestore import limits
from icrestore.io import formats
from icrestore.io.optics import Channel, Optics, Spacing
from icrestore.io.picture import Picture
from icrestore.pipeline import slabs

zarr = pytest.importorskip("zarr")


def entries():
    return sorted(path.name for path in Path().iterdir() if path.name != ".cache")


@pytest.fixture
def in_slabs(monkeypatch, stack):
    """With limits that the stack is past, and one of its planes within."""
    monkeypatch.setattr(slabs, "SLAB_VALUES", stack[0].size)
    monkeypatch.setattr(limits, "MAX_PIXELS", stack[0].size)


@pytest.mark.parametrize("version", [2, 3])
def test_it_stays_ome_zarr_with_its_place_and_its_pyramid(cli, stack, version):
    makers.ome_zarr("a.ome.zarr", stack, version)
    Path("k.csv").write_text("0,1,0\n0,1,0\n0,0,0\n")
    cli("restore . --scale 2 --kernel k.csv --noise gaussian --sigma-g 0.05 --iterations 1")
    group = zarr.open_group("a.restored.ome.zarr", mode="r")
    (multiscale,) = (group.attrs["ome"] if version == 3 else group.attrs)["multiscales"]
    steps = [[s[s["type"]] for s in d["coordinateTransformations"]] for d in multiscale["datasets"]]
    assert steps == [
        [[1, 300, 50, 100], [0, 0, 975, 2000]],
        [[1, 300, 100, 200], [0, 0, 1000, 2050]],
    ]
    assert (group.metadata.zarr_format, group["0"].shape, group["0"].dtype) == (
        version,
        (2, 2, 24, 40),
        "u2",
    )
    np.testing.assert_allclose(group["1"][:], stack.swapaxes(0, 1), atol=150)
    after = formats.read(Path("a.restored.ome.zarr"))
    assert after.spacing == (0.3, 0.05, 0.1, None)
    assert [channel.name for channel in after.optics.channels] == ["DAPI", "GFP"]


def test_slabs_give_what_the_whole_does_past_the_limit(restore, stack, request):
    makers.ome_zarr("a.zarr", stack)
    restore("a.zarr -o whole.zarr")
    request.getfixturevalue("in_slabs")
    assert "in 2 slab(s)" in restore("a.zarr").err
    for level in "01":
        ours, whole = (zarr.open(f"{name}.zarr/{level}")[:] for name in ("a.restored", "whole"))
        assert np.array_equal(ours, whole)
    assert restore("a.zarr --resume --json").json[0]["skipped"]
    zarr.open("a.zarr/s0")[0, 1] = 7
    assert "skipped" not in restore("a.zarr --resume --json").json[0]
    assert entries() == ["a.restored.zarr", "a.zarr", "whole.zarr"]
    assert "past the limit" in restore("a.zarr -o b.tif", code=1).err


def test_a_damaged_slab_leaves_the_earlier_result(restore, stack, in_slabs):
    makers.ome_zarr("a.zarr", np.concatenate([stack, stack]))
    result = icrestore.restore_file(
        "a.zarr", kernel="none", noise=icrestore.Gaussian(1), iterations=1
    )
    before = zarr.open(f"{result.report['output']}/0")[:]
    Path("a.zarr/s0/c/1/1/0/0").write_bytes(b"cut")
    assert "damaged OME-Zarr" in restore("a.zarr", code=1).err
    assert entries() == ["a.restored.zarr", "a.zarr"]
    assert np.array_equal(zarr.open("a.restored.zarr/0")[:], before)


def test_no_folder_is_lost(restore, stack):
    makers.ome_zarr("a.zarr", stack[:1])
    shutil.copytree("a.zarr", "b.zarr")
    assert "kept as b.zarr.bak" in restore("a.zarr -o b.zarr").err
    assert "kept" not in restore("a.zarr -o b.zarr/").err
    Path("b.zarr/labels").mkdir()
    restore("a.zarr -o b.zarr")
    assert Path("b.zarr.bak1/labels").is_dir()
    assert np.array_equal(zarr.open("b.zarr.bak/s0")[:, 0], stack[0])
    assert "would replace an input" in restore("a.zarr -o a.zarr", code=2).err
    assert [row["input"] for row in restore(". -o out --json").json] == ["a.zarr"]


def test_each_field_of_a_plate_has_a_result(restore, stack):
    plate = zarr.open_group("p.zarr", mode="w")
    plate.attrs["ome"] = {"plate": {"wells": [{"path": "A/1"}, {"path": "B/1"}]}}
    for z, row in enumerate("AB"):
        plate.create_group(f"{row}/1").attrs["ome"] = {"well": {"images": [{"path": "0"}]}}
        makers.ome_zarr(f"p.zarr/{row}/1/0", stack[z : z + 1])
    restore("p.zarr -o out")
    after = formats.read(Path("out/p.series2.zarr"))
    assert after.name == "B/1/0"
    np.testing.assert_allclose(after.pixels[:, 0], stack[1], atol=100)


def test_optics_cross_between_ome_tiff_and_ome_zarr(stack):
    optics = Optics(1.2, 1.33, channels=(Channel("a", 500), Channel("b", 600)))
    formats.write(Path("a.zarr"), Picture(stack, "ZCYX", spacing=Spacing(3, 2, 1), optics=optics))
    formats.write(Path("b.tif"), formats.read(Path("a.zarr")))
    after = formats.read(Path("b.tif"))
    assert (after.axes, after.spacing, after.optics) == ("CZYX", Spacing(3, 2, 1), optics)
    assert np.array_equal(after.pixels, stack.swapaxes(0, 1))


def test_plain_and_pickled_zarr_are_refused(restore, stack):
    zarr.save("a.zarr", stack)
    assert "no OME-Zarr" in restore("a.zarr", code=1).err
    makers.ome_zarr("b.zarr", stack, 2)
    header = Path("b.zarr/s0/.zarray")
    sound = json.loads(header.read_text())
    for change in {"compressor": {"id": "pickle"}}, {"filters": [{"id": "pickle"}]}:
        header.write_text(json.dumps(sound | change))  # to unpickle a chunk could run code
        with pytest.raises(icrestore.IcrestoreError, match="pickle"):
            formats.open_zarr(Path("b.zarr"))


def test_samples(data):
    folder = data / "formats/science/zarr"
    old = formats.read(folder / "bioformats-zarr/data.zarr")
    assert np.array_equal(
        old.pixels[0, :, 0], formats.read(data / "formats/tiff/multi-channel.ome.tif").pixels
    )
    for version in ("04", "05"):
        picture = formats.read(folder / f"blobs_image_v{version}.ome.zarr")
        assert (picture.axes, picture.pixels.shape, picture.pixels.any()) == (
            "CYX",
            (3, 12, 12),
            True,
        )
