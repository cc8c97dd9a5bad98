import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

import icrestore
from icrestore.io import formats
from icrestore.io.optics import Camera, Channel, Optics, Position, Spacing
from icrestore.io.picture import Picture

SPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
GREEN = Channel("GFP <1>", 510, 488, "confocal", 0.9, 45, Camera("EM", 0.02, 300, -2, "2x2"))
OPTICS = Optics(1.4, 1.518, 63, "Plan Apo λ", (GREEN, Channel("red", 610, modality="widefield")))


def write_wells(name, planes):
    with tifffile.TiffWriter(name) as tiff:
        for index, plane in enumerate(planes):
            about = {"axes": "YX", "Name": f"well {index}", "PhysicalSizeX": index + 1.0}
            tiff.write(plane, metadata=about)


def write_set(folder, planes, companion=None):
    """A file for each channel. With a companion, that alone has the description."""
    Path(folder).mkdir()
    links = "".join(
        f'<TiffData FirstC="{c}" IFD="0"><UUID FileName="{c}.ome.tif">urn:uuid:{c}</UUID>'
        "</TiffData>"
        for c in range(len(planes))
    )
    image = (
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" SizeX="20" '
        f'SizeY="12" SizeC="{len(planes)}" SizeZ="1" SizeT="1">{links}</Pixels></Image>'
    )
    whole = '<?xml version="1.0"?><OME xmlns="{}" UUID="urn:uuid:{}">{}</OME>'.format
    body = f'<BinaryOnly MetadataFile="{companion}" UUID="urn:uuid:9"/>' if companion else image
    if companion:
        Path(folder, companion).write_text(whole(SPACE, 9, image))
    for c, plane in enumerate(planes):
        xml = whole(SPACE, c, body)
        tifffile.imwrite(f"{folder}/{c}.ome.tif", plane, description=xml, metadata=None, ome=False)


def test_optics_go_into_valid_ome_xml_and_through_a_restoration(restore, stack):
    schema = pytest.importorskip("ome_types")
    about = {"spacing": Spacing(0.3, 0.1, 0.2, 5), "position": Position(None, -7, 0), "name": "x"}
    formats.write(Path("a.ome.tif"), Picture(stack, "ZCYX", optics=OPTICS, **about))
    restore("a.ome.tif -o b.ome.tif --scale 2")
    after = formats.read(Path("b.ome.tif"))
    assert (after.axes, after.optics, after.position) == ("ZCYX", OPTICS, about["position"])
    assert after.spacing == (0.3, 0.05, 0.1, 5)
    parsed = schema.from_xml(tifffile.tiffcomment("b.ome.tif"))
    assert parsed.instruments[0].objectives[0].lens_na == 1.4
    assert parsed.images[0].pixels.channels[0].acquisition_mode.value.startswith("LaserScanning")


def test_optics_are_read_in_any_unit(stack):
    channel = {"EmissionWavelength": [0.52, 0.6], "EmissionWavelengthUnit": ["µm"] * 2}
    about = {"axes": "ZCYX", "PhysicalSizeZ": 250, "PhysicalSizeZUnit": "nm", "Channel": channel}
    tifffile.imwrite("a.ome.tif", stack, metadata=about)
    picture = formats.read(Path("a.ome.tif"))
    assert [channel.emission for channel in picture.optics.channels] == [520, 600]
    assert (picture.spacing, dataclasses.replace(picture.optics, channels=())) == (
        Spacing(z=0.25),
        Optics(),
    )
    about = {"axes": "ZCYX", "unit": "nm", "spacing": 300}
    tifffile.imwrite("b.tif", stack, imagej=True, resolution=(0.01, 0.02), metadata=about)
    assert formats.read(Path("b.tif")).spacing == pytest.approx((0.3, 0.05, 0.1, None))


def test_each_series_gets_its_own_result_and_resumes(restore, stack):
    planes = [stack[0, 0], stack[1, 1, :8]]
    write_wells("a.ome.tif", planes)
    rows = restore("a.ome.tif --json --log l.csv --reference a.ome.tif").json
    assert [(row["input"], row["series"]) for row in rows] == [("a.ome.tif", 1), ("a.ome.tif", 2)]
    for index, row in enumerate(rows):
        after = formats.read(Path(row["output"]))
        assert row["output"] == f"a.series{index + 1}.restored.ome.tif"
        assert (after.name, after.spacing.x) == (f"well {index}", index + 1)
        np.testing.assert_allclose(after.pixels, planes[index], atol=100)
    assert "a.ome.tif (series 2)" in Path("l.csv").read_text()
    assert [row["skipped"] for row in restore(". --json --resume").json] == [True, True]
    assert "not 2: give a folder" in restore("a.ome.tif -o b.tif", code=2).err


def test_a_series_that_is_cut_off_is_refused(stack):
    write_wells("a.ome.tif", stack[0])
    xml = tifffile.tiffcomment("a.ome.tif").encode()
    tifffile.imwrite("a.ome.tif", stack[0, 0], description=xml, metadata=None, ome=False)
    assert np.array_equal(formats.read(Path("a.ome.tif"), series=1).pixels, stack[0, 0])
    with pytest.raises(icrestore.IcrestoreError, match="missing"):
        formats.read(Path("a.ome.tif"), series=2)


def test_python_chooses_a_series_and_never_replaces_another(stack):
    write_wells("a.ome.tif", [stack[0, 0], stack[1, 1, :8]])
    flags = {"kernel": "none", "noise": icrestore.Gaussian(1), "iterations": 1}
    for series in (None, 0, 3):
        with pytest.raises(icrestore.IcrestoreError, match="from 1 to 2"):
            icrestore.restore_file("a.ome.tif", series=series, **flags)
    for series in (1, 2):
        result = icrestore.restore_file("a.ome.tif", "b.tif", series=series, **flags)
    assert (result.image.shape, tifffile.imread("b.tif.bak").shape) == ((8, 20), (12, 20))


@pytest.mark.parametrize("companion", [None, "all.companion.ome"])
def test_the_files_of_a_set_give_one_result(restore, stack, companion):
    write_set("in", stack[0], companion)
    for name in ("in/0.ome.tif", "in/1.ome.tif"):
        assert np.array_equal(formats.read(Path(name)).pixels, stack[0])
    assert "in/1.ome.tif: read with in/0.ome.tif" in restore("in -o out").err
    assert [path.name for path in Path("out").iterdir()] == ["0.ome.tif"]
    assert "would replace an input" in restore("in/0.ome.tif -o in/1.ome.tif", code=2).err
    shutil.rmtree("in")
    np.testing.assert_allclose(formats.read(Path("out/0.ome.tif")).pixels, stack[0], atol=100)


def test_a_file_without_its_description_is_read_alone_with_a_warning(restore, stack):
    write_set("in", stack[0], "all.companion.ome")
    Path("in/all.companion.ome").unlink()
    assert "all.companion.ome, which describes it" in restore("in/1.ome.tif -o b.tif").err
    np.testing.assert_allclose(tifffile.imread("b.tif"), stack[0, 1], atol=100)


def test_sample_sets_and_positions(data):
    folder = data / "formats/science/ome-tiff"
    whole = tifffile.imread(folder / "multifile-Z1.ome.tiff")
    assert np.array_equal(formats.read(folder / "multifile-Z3.ome.tiff").pixels, whole)
    (path,) = folder.glob("*MMStack*")
    for position, expected in enumerate(tifffile.imread(path).swapaxes(0, 1), 1):
        picture = formats.read(path, series=position)
        assert np.array_equal(picture.pixels, expected)
        assert (picture.axes, picture.spacing.t) == ("TYX", 5)
