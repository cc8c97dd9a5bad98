import io
import struct
from pathlib import Path

import makers
import numpy as np
import pytest
import tifffile

from icrestore import IcrestoreError
from icrestore.io import formats
from icrestore.io.optics import Camera, Channel
from icrestore.io.pixel_size import pixel_size

nd2, mrcfile, liffile = map(pytest.importorskip, ("nd2", "mrcfile", "liffile"))


@pytest.fixture
def science(data):
    return data / "formats/science"


@pytest.mark.parametrize(
    ("name", "series", "axes", "spacing", "lens", "last"),
    [
        (
            "nd2/example-zstack.nd2",
            1,
            "ZYX",
            (6, 0.3234, None),
            (0.75, 1),
            Channel(
                "FITC BP",
                512,
                405,
                "widefield",
                camera=Camera("Fusion, SN:500651", 0.5, binning="1x1"),
            ),
        ),
        (
            "nd2/example-multichannel.nd2",
            1,
            "CYX",
            (None, 0.3234, None),
            (0.75, 1),
            Channel(
                "TRITC BP",
                595,
                405,
                "widefield",
                camera=Camera("Fusion, SN:500651", 1, binning="1x1"),
            ),
        ),
        (
            "czi/LLS7_small.czi",
            1,
            "TZCYX",
            (0.145, 0.145, None),
            (1, 1.33),
            Channel(
                "LatticeLightsheet 2-T2",
                561,
                488,
                "light-sheet",
                camera=Camera("LatticeLightsheet", 0.03, binning="1x1"),
            ),
        ),
        (
            "czi/xyz__multiple_images.czi",
            2,
            "ZYX",
            (0.3, 0.1956, None),
            (1.4, 1.518),
            Channel(
                "ChA",
                578.617841,
                561,
                "confocal",
                8.69906576292,
                None,
                Camera("Airyscan", None, 630, 0, "1x1"),
            ),
        ),
        (
            "lif/PR2729_frameOrderCombinedScanTypes.lif",
            4,
            "TZCYX",
            (6.228, 3.968, 8.271),
            (0.22, 1),
            Channel(
                "",
                642.5,
                None,
                "confocal",
                0.690911374914,
                100,
                Camera("PMT 3", None, 100, 551.764705882),
            ),
        ),
    ],
)
def test_optics_reach_the_ome_tiff(science, name, series, axes, spacing, lens, last):
    before = formats.read(science / name, series=series)
    formats.write(Path("a.ome.tif"), before)
    pytest.importorskip("ome_types").from_xml(tifffile.tiffcomment("a.ome.tif"))
    for picture in (before, formats.read(Path("a.ome.tif"))):
        assert (picture.axes, picture.optics, picture.position) == (
            axes,
            before.optics,
            before.position,
        )
        found = (picture.spacing.z, pixel_size(picture).across, picture.spacing.t)
        assert tuple(step and float(f"{step:.4g}") for step in found) == spacing
        assert ((picture.optics.na, picture.optics.immersion), picture.optics.channels[-1]) == (
            lens,
            last,
        )


def test_samples_agree_with_their_libraries(science):
    path = science / "nd2/example-multichannel.nd2"
    assert np.array_equal(formats.read(path).pixels, nd2.imread(path))
    path = science / "lif/PR2729_frameOrderCombinedScanTypes.lif"
    assert np.array_equal(formats.read(path, series=2).pixels, liffile.imread(path)[:, 1])
    path = science / "lif/LeicaLASX_wavelength-sweep_example.lif"
    scan = formats.read(path, series=3)
    assert np.array_equal(scan.pixels, liffile.imread(path, 2).swapaxes(1, 2))
    assert [channel.emission for channel in scan.optics.channels] == [*range(550, 600, 5)]
    path = science / "mrc/EMD-3001.map"
    assert np.array_equal(formats.read(path).pixels, mrcfile.read(path))
    # Its sections run along y, its rows along x, and its columns along z.
    assert formats.read(path).spacing[:3] == pytest.approx((3.925e-5, 4.4825e-5, 4.5875e-5))


@pytest.mark.parametrize("compression", [0, 5, 6])
def test_czi_scenes_tiles_and_compressions(restore, stack, compression):
    def blocks(scene, planes, left):
        for c, plane in enumerate(planes):
            yield {"S": scene, "C": c, "M": 1, "X": left + 8, "Y": -4}, plane[:, 8:]
            yield (
                {"S": scene, "C": c, "M": 0, "X": left, "Y": -4},
                plane[:, :10] * (np.arange(10) < 8).astype("u2"),
            )

    Path("a.czi").write_bytes(
        makers.czi([*blocks(1, stack[1], 9000), *blocks(0, stack[0], -50)], compression)
    )
    for series in (1, 2):
        assert np.array_equal(formats.read(Path("a.czi"), series=series).pixels, stack[series - 1])
    assert "2 tiles are joined" in restore("a.czi").err
    np.testing.assert_allclose(tifffile.imread("a.series2.restored.ome.tif"), stack[1], atol=100)


@pytest.mark.parametrize("compression", [0, 5])
def test_czi_colours_and_missing_planes(stack, compression):
    colours = np.dstack([*stack[0], stack[1, 0]])
    data = makers.czi([({"Z": z}, colours[..., ::-1]) for z in (0, 2)], compression)
    picture = formats.decode(io.BytesIO(data))
    assert (picture.axes, picture.warnings[0][:17]) == ("ZYXS", "1 of its 3 planes")
    formats.write(Path("a.ome.tif"), picture)
    assert np.array_equal(tifffile.imread("a.ome.tif")[2], colours)


@pytest.mark.parametrize(("place", "cause"), [(40, "is cut short"), (88, "differs")])
def test_a_czi_block_cannot_claim_more_than_its_entry(stack, place, cause):
    data = bytearray(makers.czi([({}, stack[0, 0])]))
    struct.pack_into("<i", data, data.index(b"ZISRAWSUBBLOCK") + place, 2**20)
    with pytest.raises(IcrestoreError, match=f"a block {cause}"):
        formats.decode(io.BytesIO(data))


def test_a_lifs_sequential_channels(stack):
    step = (
        '<ATLConfocalSettingDefinition><Detector Channel="{0}" IsActive="1" Name="HyD {0}"/>'
        '<LaserLineSetting LaserLine="{1}" IntensityDev="5"/></ATLConfocalSettingDefinition>'
    ).format
    settings = (
        '<ATLConfocalSettingDefinition NumericalAperture="1.4" PinholeAiry="1">'
        '<MultiBand Channel="1" LeftWorld="500" RightWorld="540"/>'
        '<MultiBand Channel="2" LeftWorld="600" RightWorld="640"/></ATLConfocalSettingDefinition>'
        f"<LDM_Block_Sequential><LDM_Block_Sequential_List>{step(2, 561)}{step(1, 488)}"
        "</LDM_Block_Sequential_List></LDM_Block_Sequential>"
    )
    picture = formats.decode(io.BytesIO(makers.lif(stack[0], settings)))
    assert np.array_equal(picture.pixels, stack[0])
    assert [(c.emission, c.excitation, c.pinhole) for c in picture.optics.channels] == [
        (620, 561, 1),
        (520, 488, 1),
    ]
    assert formats.decode(io.BytesIO(makers.lif(stack[0, :1], settings))).optics.channels == ()


@pytest.mark.parametrize("dtype", ["<u2", ">i2", "f2", "f4"])
def test_mrc_becomes_ome_tiff_with_its_voxels(restore, stack, dtype):
    Path("in").mkdir()
    with mrcfile.new("in/a.rec", stack[0].astype(dtype)) as file:
        file.voxel_size = (2, 3, 50)
    Path("in/script.map").write_text("{}")
    restore("in -o out --scale 2")
    after = formats.read(Path("out/a.ome.tif"))
    assert (after.axes, after.pixels.dtype.kind) == ("ZYX", np.dtype(dtype).kind)
    assert after.spacing[:3] == pytest.approx((5e-3, 1.5e-4, 1e-4))
    np.testing.assert_allclose(after.pixels[:, ::2, ::2], stack[0], atol=150)


def test_mrc_bytes_are_unsigned_where_imod_says_so():
    mrcfile.write("a.mrc", np.full((4, 4), -56, "i1"))
    data = bytearray(Path("a.mrc").read_bytes())
    for flags, value in (0, 200), (1, -56):
        struct.pack_into("<ii", data, 152, 1146047817, flags)
        assert formats.decode(io.BytesIO(data)).pixels[0, 0] == value
    mrcfile.write("b.mrc", np.zeros((4, 4), "c8"))
    with pytest.raises(IcrestoreError, match="Fourier"):
        formats.read(Path("b.mrc"))
