import gzip
import io
import re
import shutil
import struct
import subprocess
import sys
import tomllib
import tracemalloc
from pathlib import Path

import makers
import numpy as np
import pytest

from icrestore import IcrestoreError, limits
from icrestore.io import formats, registry

ROOT = Path(__file__).parents[2]
STREAMS = [name for name in registry.FORMATS if name != "zarr"]
LIBRARIES = {"exr": "OpenEXR", "nd2": "nd2", "czi": "czifile", "lif": "liffile"}
LIBRARIES |= {
    "mrc": "mrcfile",
    "zarr": "zarr",
    "nifti": "nibabel",
    "dicom": "pydicom",
    "raw": "rawpy",
}


@pytest.fixture(scope="module")
def made(tmp_path_factory, stack):
    return makers.one_of_each(tmp_path_factory.mktemp("formats") / "in", stack[0, 0])


@pytest.fixture
def sample(made, request):
    """No permissive library writes ND2, so that one is from the public data."""
    nd2 = "formats/science/nd2/example-zstack.nd2"
    return lambda format: made.get(format) or request.getfixturevalue("data") / nd2


def test_the_table_in_the_docs_is_the_registrys():
    assert f"\n\n{registry.table()}\n" in (ROOT / "docs/files.md").read_text("utf-8")


def test_every_extra_exists_and_is_part_of_dev():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    in_dev = re.fullmatch(r"icrestore\[(.*)\]", extras["dev"][0])[1].split(",")
    assert {f.extra for f in registry.FORMATS.values()} - {""} <= extras.keys() & set(in_dev)


def test_help_loads_no_formats_library():
    code = "import sys; from icrestore.cli.app import run; run(['--help']); print(*sys.modules)"
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    heavy = {*LIBRARIES.values(), "imagecodecs", "tifffile", "PIL", "netpbmfile", "astropy"}
    assert not heavy & set(ran.stdout.splitlines()[-1].split())


def test_one_command_restores_every_format_at_its_own_size_and_depth(restore, made):
    rows = restore("--json -o out", made["png"].parent).json
    assert sorted(row["input"] for row in rows) == sorted(map(str, made.values()))
    for row in rows:
        before, after = (formats.read(Path(row[key])) for key in ("input", "output"))
        assert (after.pixels.shape, after.pixels.dtype.name) == (
            before.pixels.shape,
            before.pixels.dtype.name,
        ), row
        assert after.format == formats.result_format(before.format)
        assert after.record
        np.testing.assert_allclose(after.pixels, before.pixels, atol=0.08 * before.pixels.max())


def test_an_nd2_file_is_restored(restore, data):
    shutil.copy(data / "formats/science/nd2/example-zstack.nd2", "a.nd2")
    restore("a.nd2")
    before, after = map(formats.read, map(Path, ("a.nd2", "a.restored.ome.tif")))
    assert (after.axes, after.pixels.shape, after.optics) == ("ZYX", (11, 128, 128), before.optics)


@pytest.mark.parametrize("format", LIBRARIES)
def test_a_missing_library_gets_the_line_that_installs_it(restore, sample, monkeypatch, format):
    path = sample(format)
    for name in [LIBRARIES[format], *sys.modules]:
        if name.partition(".")[0] == LIBRARIES[format]:
            monkeypatch.setitem(sys.modules, name, None)
    (line,) = restore("-o out", path, code=1).err.splitlines()
    assert f'pip install ".[{registry.FORMATS[format].extra}]"' in line


@pytest.mark.parametrize("format", registry.FORMATS)
def test_every_reader_obeys_the_limit(sample, monkeypatch, format):
    path = sample(format)
    monkeypatch.setattr(limits, "MAX_PIXELS", 200)
    with pytest.raises(IcrestoreError, match="past the limit"):
        formats.read(path)


def test_a_vast_claim_is_refused_before_memory_is_taken(made, stack):
    def claiming(format, place, form):
        data = bytearray(made[format].read_bytes())
        at = place if isinstance(place, int) else data.index(place[0]) + place[1]
        struct.pack_into(form, data, at, 32700, 32700)
        return data

    dicom, plane = io.BytesIO(), stack[0, 0]
    makers.dicom(plane, Rows=32700, Columns=32700).save_as(dicom, enforce_file_format=True)
    side = (3 | 32699 << 2, 32)  # of JPEG XL: the longest form of a side, and its length
    files = [
        claiming("jpeg", (b"\xff\xc1", 5), ">HH"),
        claiming("gif", 6, "<HH"),
        claiming("avif", (b"ispe", 8), ">II"),
        claiming("exr", (b"dataWindow", 29), "<ii"),
        claiming("mrc", 0, "<ii"),
        gzip.compress(claiming("nifti", 42, "<hh")),
        b"RIFF\0\0\0\0WEBPVP8X" + bytes(8) + (32700).to_bytes(3, "little") * 2,
        b"\xff\x0a" + (side[0] << 1 | 1 << 1 + side[1] | 1 << 4 + side[1]).to_bytes(8, "little"),
        b"P5 32700 32700 255\n",
        makers.czi([({}, plane)], claimed=(32700, 32700)),
        makers.lif(plane[None], claimed=(32700, 32700)),
        dicom.getvalue(),
    ]
    makers.ome_zarr("a.zarr", stack, shape=(2, 2, 32700, 32700))
    tracemalloc.start()
    try:
        for data in [*files, None]:
            with pytest.raises(IcrestoreError, match="past the limit"):
                formats.decode(io.BytesIO(data)) if data else formats.open_zarr(Path("a.zarr"))
        assert tracemalloc.get_traced_memory()[1] < 10**8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("format", STREAMS)
def test_damage_gets_one_line_and_a_cut_never_changes_the_pixels(
    sample, capfd, monkeypatch, format
):
    whole, expected = sample(format).read_bytes(), formats.read(sample(format)).pixels
    monkeypatch.setattr(limits, "MAX_PIXELS", 10**6)  # so that a changed size is soon dealt with
    random = np.random.default_rng(0)
    for trial in range(16 if format == "nd2" else 60):
        data, place = bytearray(whole), random.integers(len(whole))
        data[place] ^= random.integers(1, 256)
        Path("a").write_bytes(data[:place] if trial % 2 else data)
        try:
            pixels = formats.read(Path("a")).pixels
        except IcrestoreError as error:
            assert re.fullmatch(r".+: .+", str(error))
        else:
            assert np.array_equal(pixels, expected) if trial % 2 else pixels.size
    assert capfd.readouterr().out == ""
