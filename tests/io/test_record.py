import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from icrestore import IcrestoreError
from icrestore.io import formats, record

# As version 1 writes it. Every later release must still read this.
VERSION_1 = {
    "version": 1,
    "kind": "corrupted",
    "shape": [64, 72],
    "kernel": [[0.25, 0.75]],
    "kernel_name": "mine.csv",
    "scale": 2,
    "boundary": "circular",
    "noise": "pg",
    "parameters": {"sigma_g": 7.65, "sigma_p": 40.0},
    "offset": 0.0,
    "details": {"seed": 3, "source_type": "uint8"},
}
VERSION_2 = VERSION_1 | {"version": 2, "channel_kernels": [[[0.5, 0.5]], [[0.0, 1.0]]]}
CORRUPT = "corrupt a.png --kernel k.csv --scale 2 --noise lg --sigma-g 3 --sigma-l 4 --seed 1 -o"


def stamp(path, fields):
    formats.write(path, dataclasses.replace(formats.read(path), record=json.dumps(fields).encode()))


def test_version_1_opens_whole(cli, png):
    assert json.loads(record.parse(json.dumps(VERSION_1).encode()).encode()) == VERSION_1
    stamp(png, VERSION_1)
    (row,) = cli("restore a.png --json").json
    assert (row["kernel"], row["scale"], row["sigma_p"]) == ("mine.csv", 2, 40)


def test_version_2_is_written_only_for_channel_kernels():
    found = record.parse(json.dumps(VERSION_2).encode())
    assert json.loads(found.encode()) == VERSION_2
    assert found.degradation.for_channels(slice(1, 2)).kernel.tolist() == [[0, 1]]
    one = dataclasses.replace(found, degradation=found.degradation.for_channels(slice(None)))
    assert json.loads(one.encode()) == VERSION_1


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "npy", "fits"])
def test_the_record_travels_in_every_format(cli, png, suffix):
    Path("k.csv").write_text("1,2\n3,4")
    cli(f"{CORRUPT} b.{suffix}")
    Path("k.csv").unlink()
    (row,) = cli(f"restore b.{suffix} --json --sigma-l 5 --save-kernel saved.csv").json
    assert (row["noise"], row["sigma_g"], row["sigma_l"], row["scale"], row["boundary"]) == (
        "lg",
        3,
        5,
        2,
        "circular",
    )
    assert (row["sources"]["sigma_g"], row["sources"]["sigma_l"]) == ("record", "flag")
    np.testing.assert_allclose(np.loadtxt("saved.csv", delimiter=","), [[0.1, 0.2], [0.3, 0.4]])
    (again,) = cli("restore --json", row["output"]).json
    assert (again["scale"], again["sources"]["noise"]) == (1, "estimate")


def test_a_stale_record_is_not_used(cli, png):
    stamp(png, VERSION_1 | {"shape": [10, 10]})
    assert "size has changed" in cli("restore a.png").err
    cli("corrupt a.png -o b.npy --noise gaussian --sigma-g 9")
    np.save("b.npy", np.load("b.npy") / 2)
    assert formats.read(Path("b.npy")).record is None


@pytest.mark.parametrize(
    "change",
    [
        {"version": 4},
        {"version": 3},
        {"version": 2},
        {"version": 2, "channel_kernels": [[[1, 1]], [[1]]]},
        {"scale": 99},
        {"noise": "x"},
        {"kernel": [[0]]},
        {"parameters": {"sigma_g": -1, "sigma_p": 1}},
    ],
)
def test_a_bad_record_is_an_error_unless_replaced(cli, png, change):
    stamp(png, VERSION_1 | change)
    assert "--no-record" in cli("restore a.png", code=1).err
    cli("restore a.png --no-record")
    assert "ignored" in cli("restore a.png --kernel none --noise gaussian --sigma-g 3").err


leaves = st.none() | st.booleans() | st.integers() | st.floats() | st.text()
anything = st.recursive(
    leaves, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=8
)


@pytest.mark.parametrize("key", VERSION_2)
@given(anything, st.binary())
def test_fuzzed_records(key, value, garbage):
    base = VERSION_1 if key in VERSION_1 else VERSION_2
    for text in (json.dumps(base | {key: value}).encode(), garbage, b"[" * 100_000):
        try:
            again = record.parse(record.parse(text).encode())
            assert again.degradation.kernel.sum() == pytest.approx(1)
        except IcrestoreError as error:
            assert "record" in str(error)
