from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from icrestore import IcrestoreError
from icrestore.psf import kernels, saving, shapes

COUNTS = np.array([[0, 10, 20, 0], [30, 200, 40, 0], [0, 50, 0, 60]])
EXPECTED = COUNTS / COUNTS.sum()


def load(spec):
    return kernels.load(spec)[0]


def test_a_measured_kernel_however_it_was_saved():
    Image.fromarray((COUNTS * 300).astype("u2")).save("deep.png")
    Image.fromarray(COUNTS.astype("u1")).convert("RGB").save("rgb.png")
    Image.fromarray(COUNTS.astype("u1")).convert("RGBA").save("rgba.PNG")
    tifffile.imwrite("float.tif", COUNTS[None] * 1e-9, photometric="minisblack")
    np.save("rgb.npy", np.dstack([COUNTS] * 3))
    for name in ("deep.png", "rgb.png", "rgba.PNG", "float.tif", "rgb.npy"):
        np.testing.assert_allclose(load(name), EXPECTED, err_msg=name)
    assert load(COUNTS - 1).min() < 0


@pytest.mark.parametrize(
    "text",
    [
        b"0.5,1.5\n2,4\n",
        b"\xef\xbb\xbf0.5, 1.5,\r\n\r\n2, 4,\r\n,,\r\n",
        "0,5;1,5\n2;4".encode("utf-16"),
        b"# my PSF\n5e-1\t1.5\n2\t4",
        b'"0,5","1,5"\n"2","4"',
        b"Messung f\xfcr A\nx y\n  0.5   1.5\n  2  4",
        b",0,1\n0,0.5,1.5\n1,2,4\n",
        b"sep=;\r0.5;1.5\r2;4\r",
    ],
)
def test_text_as_people_save_it(text):
    Path("k.csv").write_bytes(text)
    np.testing.assert_allclose(load("k.csv"), np.array([[0.5, 1.5], [2, 4]]) / 8)


SQUARE = np.outer([1, 4, 1], [100, 400, 200])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,1,2\n100,400,200\n400,1600,800\n100,400,200", SQUARE),
        ("row,a,b,c\n0,100,400,200\n1,400,1600,800\n2,100,400,200", SQUARE),
        ("y/x,-1,0,1\n-1,100,400,200\n0,400,1600,800\n1,100,400,200", SQUARE),
        ('"V1" "V2" "V3"\n"1" 100 400 200\n"2" 400 1600 800\n"3" 100 400 200', SQUARE),
        ('100,400,200\n400,"1,600",800\n100,400,200', SQUARE),
        ("100;400;200\n400;1.600;800\n100;400;200", SQUARE),
        ("100;400;200\n400;1\xa0600;800\n100;400;200", SQUARE),
        ("100,00;400,00;200,00\n400,00;1.600,00;800,00\n100,00;400,00;200,00", SQUARE),
        ("1%,4%,2%\n4%,16%,8%\n1%,4%,2%", SQUARE),
        ("0,25\n0,5\n0,25", [[1], [2], [1]]),
        ("0,5;1.600;2", [[0.5, 1600, 2]]),
        ('0.5,"1,600",2', [[0.5, 1600, 2]]),
        ("116,748;255;209,757", [[116.748, 255, 209.757]]),
        ("60.650,100,60.650", [[60.65, 100, 60.65]]),
        ("0,10\n0,20\n0,10", [[0, 1], [0, 2], [0, 1]]),
        ("a title\n1,2,1\n2,4,2", [[1, 2, 1], [2, 4, 2]]),
        ("1,2,3,4,5\n2,4,6,8,10\n1,2,3,4,5", np.outer([1, 2, 1], range(1, 6))),
        ("1;1,125;1", [[1, 1.125, 1]]),
        ("1,2,3\n2,9,2\n3,2,1", [[1, 2, 3], [2, 9, 2], [3, 2, 1]]),
        ("a,b,c\n1,2,1\n2,9,2\n3,2,1", [[1, 2, 1], [2, 9, 2], [3, 2, 1]]),
        ("1,2,3\n4,5,6\n7,8,9\n10,11,12", np.arange(1, 13).reshape(4, 3)),
    ],
)
def test_labels_and_separators_are_told_from_weights(text, expected):
    Path("k.csv").write_text(text, "utf-8")
    np.testing.assert_allclose(load("k.csv"), expected / np.sum(expected))


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (np.zeros((3, 3)), "empty"),
        (np.zeros((0, 3)), "empty"),
        (np.ones((2, 2, 3, 5, 5)), "5 axes"),
        (np.array([[1, np.nan]]), "NaN"),
        (np.array([[1, -1]]), "negative"),
        (np.ones((1, 1026)), "limit of 1025"),
        ("gaussian:1e9", "limit of 1025"),
        ("motion:", "motion:15,30"),
        ("levin9", "no such file or name"),
    ],
)
def test_refusals(kernel, cause):
    with pytest.raises(IcrestoreError, match=cause):
        load(kernel)


def test_a_ragged_table_is_refused():
    Path("k.csv").write_text("1,2\n3\n")
    Path("e.csv").write_text("#DIV/0!,2\n3,4\n")
    for name, cause in (("k.csv", "line 2"), ("e.csv", "line 1")):
        with pytest.raises(IcrestoreError, match=cause):
            load(name)


def test_shapes_and_names():
    np.testing.assert_allclose(load("motion:5,0")[2], np.array([1, 2, 2, 2, 1]) / 8, atol=0.01)
    assert load("motion:15,45")[2, -3] > 0 == load("motion:15,45")[2, 2]
    assert load("disk:3").max() == pytest.approx(1 / (9 * np.pi), rel=0.02)
    np.testing.assert_allclose(load("uniform9"), np.full((9, 9), 1 / 81))
    np.testing.assert_allclose(load("gaussian25"), shapes.gaussian(1.6, 12), rtol=1e-8)
    for number, radius in enumerate((5, 8, 11, 15), 1):
        made = shapes.shake(np.random.default_rng(100 + number), radius)
        np.testing.assert_allclose(load(f"shake{number}"), made, atol=1e-9)


@pytest.mark.usefixtures("data")
def test_levins_kernels():
    assert [len(load(f"levin{n}")) for n in range(1, 9)] == [19, 17, 15, 27, 13, 21, 23, 23]


@pytest.mark.parametrize("suffix", ["csv", "png", "tif", "npy", "fits"])
def test_a_saved_kernel_reads_back(suffix):
    saving.save(Path(f"k.{suffix}"), EXPECTED)
    np.testing.assert_allclose(load(f"k.{suffix}"), EXPECTED, atol=1e-5)


numbers = st.lists(st.floats(-9, 40) | st.sampled_from([np.nan, np.inf, 1e300]), max_size=3)
shaped = st.builds(
    lambda a, b: a + ",".join(map(str, b)),
    st.sampled_from(["gaussian:", "disk:", "motion:"]),
    numbers,
)


@given(st.text() | shaped, st.binary() | st.text('0123456789.,;-e" \n\t').map(str.encode))
def test_fuzzed_specs_and_tables(spec, content):
    Path("k.csv").write_bytes(content)
    for kernel in (spec, "k.csv"):
        try:
            assert load(kernel).sum() == pytest.approx(1)
        except IcrestoreError as error:
            assert str(error).startswith("--kernel")
