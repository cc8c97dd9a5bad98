"""Which TIFFs are one picture, and what their results are called."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

import icrestore
from icrestore.io import formats
from icrestore.io.library_text import LONGEST, brief

FLAGS = {"kernel": "none", "noise": icrestore.Gaussian(0.05), "iterations": 1}
AS_OME = {"is_shaped": False, "is_mmstack": False}


def write_described(name, planes, images, own=None):
    """`images` has the file and page of each image's only plane."""
    body = "".join(
        f'<Image ID="Image:{i}" Name="well {i}"><Pixels ID="Pixels:{i}" DimensionOrder="XYCZT" '
        'Type="uint16" SizeX="20" SizeY="12" SizeC="1" SizeZ="1" SizeT="1">'
        f'<TiffData IFD="{page}"><UUID FileName="{file}">urn:uuid:{file}</UUID></TiffData>'
        "</Pixels></Image>"
        for i, (file, page) in enumerate(images)
    )
    uuid = f' UUID="urn:uuid:{own}"' if own else ""
    space = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    xml = f'<?xml version="1.0"?><OME xmlns="{space}"{uuid}>{body}</OME>'
    tifffile.imwrite(name, planes, description=xml, metadata=None, ome=False)


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize(
    "extra",
    [
        {"data": np.ones((3, 5), "u2"), "subfiletype": 1},
        {"data": np.ones((12, 20), "u2"), "subfiletype": 1},
        {"data": np.ones((12, 20), bool), "subfiletype": 4, "photometric": "mask"},
        {"data": np.ones((6, 6, 3), "u1"), "metadata": {"Name": "label image"}},
    ],
)
def test_thumbnails_labels_and_masks_are_not_series(restore, stack, extra, first):
    with tifffile.TiffWriter("a.ome.tif") as tiff:
        for page in [{"data": stack[0, 0]}, extra][:: -1 if first else 1]:
            tiff.write(**page)
    assert icrestore.restore_file("a.ome.tif", **FLAGS).report["output"] == "a.ome.restored.tif"
    np.testing.assert_allclose(tifffile.imread("a.ome.restored.tif"), stack[0, 0], atol=100)
    assert tifffile.tiffcomment("a.ome.restored.tif").count("<Image ") == 1
    restore("a.ome.tif -o b.tif")
    assert [row["skipped"] for row in restore("a.ome.tif -o b.tif --resume --json").json] == [True]


def test_series_are_counted_without_their_thumbnails(stack):
    with tifffile.TiffWriter("a.ome.tif") as tiff:
        for plane in stack[0]:
            tiff.write(plane)
            tiff.write(plane[::4, ::4], subfiletype=1)
    assert formats.contents(Path("a.ome.tif")).series == 2
    assert np.array_equal(formats.read(Path("a.ome.tif"), series=2).pixels, stack[0, 1])


def test_a_plain_tiff_may_have_a_mask(stack):
    with tifffile.TiffWriter("a.tif") as tiff:
        tiff.write(stack[0, 0], metadata=None)
        tiff.write(np.ones((12, 20), bool), subfiletype=4, photometric="mask", metadata=None)
    assert np.array_equal(formats.read(Path("a.tif")).pixels, stack[0, 0])


@pytest.mark.parametrize("own", [None, "old.ome.tif"])
def test_a_renamed_file_reads_its_own_pages(stack, own):
    images = [("old.ome.tif", 0), ("old.ome.tif", 1)]
    write_described("new.ome.tif", stack[0], images, own)
    assert np.array_equal(formats.read(Path("new.ome.tif"), series=2).pixels, stack[0, 1])
    write_described("old.ome.tif", stack[1], images, own)
    assert np.array_equal(formats.read(Path("new.ome.tif"), series=2).pixels, stack[0, 1])


def test_pages_that_are_read_as_stored_get_no_false_description(restore, stack):
    write_described("new.ome.tif", stack[0], [("x.ome.tif", 0), ("y.ome.tif", 0)])
    assert "read as stored" in restore("new.ome.tif -o b.tif").err
    np.testing.assert_allclose(tifffile.imread("b.tif"), stack[0], atol=100)


@pytest.mark.parametrize(
    ("images", "absent"),
    [
        ([("a.ome.tif", 0), ("a.ome.tif", 1)], "series 2 (well 1)"),
        ([("gone.ome.tif", 0), ("a.ome.tif", 0)], "series 1 (well 0)"),
    ],
)
def test_the_only_series_that_is_there_needs_no_choice(restore, stack, images, absent):
    write_described("a.ome.tif", stack[0, 0], images, "a.ome.tif")
    assert f"left out {absent}" in restore("a.ome.tif -o b.tif").err
    assert icrestore.restore_file("a.ome.tif", **FLAGS).report["output"] == "a.ome.restored.tif"
    np.testing.assert_allclose(formats.read(Path("b.tif")).pixels, stack[0, 0], atol=100)


@pytest.mark.parametrize("name", [None, "m_MMStack.ome.tif", "m.tif"])
def test_micro_manager_positions_are_one_stack_under_any_name(data, name):
    (source,) = (data / "formats/science/ome-tiff").glob("*MMStack*")
    path, whole = Path(shutil.copyfile(source, name or source.name)), tifffile.imread(source)
    picture = formats.read(path)
    assert (picture.axes, picture.warnings) == ("TRYX", ())
    assert np.array_equal(picture.pixels, whole)
    assert np.array_equal(formats.read(path, series=2).pixels, whole[:, 1])
    formats.write(Path("out.tif"), picture)
    assert np.array_equal(formats.read(Path("out.tif")).pixels, whole)
    with tifffile.TiffFile("out.tif", **AS_OME) as tiff:
        assert [(series.kind, series.axes) for series in tiff.series] == [("ome", "TYX")] * 2
        assert np.array_equal(np.stack([s.asarray() for s in tiff.series], 1), whole)
        stages = re.compile(r'<StageLabel [^>]*? X="(.*?)"').findall
        assert stages(tiff.ome_metadata) == stages(tifffile.tiffcomment(source))
        assert len({*stages(tiff.ome_metadata)}) == 2
        assert "FileName" not in tiff.ome_metadata


def test_a_stack_of_positions_has_one_result_unless_one_is_chosen(restore, stack):
    write_described("a.ome.tif", stack[0], [("a.ome.tif", 0), ("a.ome.tif", 1)])
    xml = tifffile.tiffcomment("a.ome.tif")
    tifffile.imwrite("a.ome.tif", stack[0], description=xml, metadata={"axes": "RYX"}, ome=False)
    result = icrestore.restore_file("a.ome.tif", scale=2, **FLAGS)
    assert (result.report["output"], result.image.shape) == ("a.ome.restored.tif", (2, 24, 40))
    with tifffile.TiffFile("a.ome.restored.tif", **AS_OME) as tiff:
        assert np.array_equal([series.asarray() for series in tiff.series], result.image)
    (row,) = restore("a.ome.tif --series 2 --json").json
    assert row["output"] == "a.series2.restored.ome.tif"
    np.testing.assert_allclose(tifffile.imread(row["output"]), stack[0, 1], atol=100)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"bad chunk {bytes(32) + b'a'!r} at 8", "bad chunk ... at 8"),
        ("bad\n name \x1b\0\0 here", "bad name ... here"),
        ("expected b'II'", "expected b'II'"),
        ("\0", "ValueError"),
        ("a" * 500, "a" * (LONGEST - 3) + "..."),
    ],
)
def test_library_text_is_short_and_printable(text, expected):
    assert brief(ValueError(text)) == expected


def test_a_truncated_nd2_is_refused_in_plain_words(restore, data):
    pytest.importorskip("nd2")
    whole = min((data / "formats/science").rglob("*.nd2")).read_bytes()
    Path("a.nd2").write_bytes(whole[: len(whole) // 2].ljust(len(whole) // 2 + 64, b"\0"))
    message = restore("a.nd2", code=1).err
    assert "damaged" in message
    assert "\\x" not in message
