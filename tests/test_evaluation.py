import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage
from skimage import metrics

from icrestore import IcrestoreError, evaluate
from icrestore.evaluation import ScaleWarning, compare


@given(st.integers(11, 300), st.integers(11, 40), st.sampled_from([(), (3,)]))
def test_agrees_with_scikit_image(h, w, channels):
    rng = np.random.default_rng(0)
    x = rng.random((h, w, *channels))
    y = x + rng.normal(0, 0.2, x.shape)
    scores, clipped = evaluate(y, x), y.clip(0, 1)
    window = {
        "gaussian_weights": True,
        "use_sample_covariance": False,
        "channel_axis": 2 if channels else None,
    }
    assert scores.psnr == pytest.approx(metrics.peak_signal_noise_ratio(x, clipped, data_range=1))
    assert scores.ssim == pytest.approx(
        metrics.structural_similarity(x, clipped, data_range=1, **window)
    )


def test_ranges_and_sizes():
    x = np.linspace(-100, 900, 400).reshape(20, 20)
    assert evaluate(x + 10 * (x < 400), x).psnr == pytest.approx(40 + 10 * math.log10(2))
    assert evaluate(np.uint8([[51]]), np.uint16([[51 * 257]])).psnr > 300
    assert evaluate(x[:18, :18], x).psnr == math.inf
    with pytest.raises(IcrestoreError, match="matching"):
        evaluate(x[:15], x)


def test_folders_pair_by_name_and_end_with_the_mean(cli):
    for name, value in {
        "out/s/a.restored.png": 110,
        "out/b.tif": 0,
        "out/c.restored.png": 101,
        "ref/s/a.tif": 100,
        "ref/c.png": 100,
    }.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (16, 16), value).save(name)
    *pictures, mean = cli("evaluate out ref --json").json
    assert [row["psnr"] for row in pictures] == pytest.approx([48.13, 28.13], abs=0.01)
    assert (mean["input"], mean["psnr"]) == ("mean", pytest.approx(38.13, abs=0.01))
    assert cli("evaluate ref/c.png ref/c.png --json").json[0]["psnr"] is None
    Path("ref/c.png").unlink()
    assert "no reference" in cli("evaluate out ref", code=1).err


FORMS = [("u1", 255), ("u2", 255), ("u2", 4095), ("u2", 65535), ("f4", 1), ("f4", 255)]
FORMS += [("f8", 65535)]


def noisy_pair():
    """Both on a scale of 255. The clean one spans it, so that its range is that scale."""
    rng = np.random.default_rng(0)
    x = np.linspace(0, 255, 1600).round().reshape(40, 40)
    return (x + rng.normal(0, 9, x.shape)).round().clip(0, 255), x


def stored(values, dtype, scale):
    values = values * scale / 255
    return (values if dtype[0] == "f" else values.round()).astype(dtype)


@pytest.mark.parametrize("theirs", FORMS, ids=str)
@pytest.mark.parametrize("ours", FORMS, ids=str)
def test_every_usual_scale_against_every_other(ours, theirs):
    y, x = noisy_pair()
    right = evaluate(y / 255, x / 255).psnr
    if ours[1] == theirs[1] and theirs[0] == "u2" and ours[0] != "u1":  # the same counts
        right += 20 * math.log10(65535 / theirs[1])
    scores, assumed = compare(stored(y, *ours), stored(x, *theirs))
    assert scores.psnr == pytest.approx(right, abs=0.02)
    assert not (assumed and ours == theirs)


def test_what_is_assumed_is_said_and_what_cannot_be_is_refused(cli):
    y, x = noisy_pair()
    with pytest.warns(ScaleWarning, match="0 to 255"):
        right = evaluate(y, x.astype("u1")).psnr
    np.save("y.npy", y)
    np.save("x.npy", x.astype("u1"))
    ran = cli("evaluate y.npy x.npy --json")
    assert (ran.json[0]["psnr"], "0 to 255" in ran.err) == (right, True)
    ran = cli("restore y.npy --kernel none --reference x.npy --log l.csv --json")
    assert (ran.json[0]["psnr"] > right + 3, "0 to 255" in ran.err) == (True, True)
    logged = float(Path("l.csv").read_text().split(",")[-1])
    assert logged == pytest.approx(ran.json[0]["psnr"], abs=0.1)
    np.save("y.npy", y / 2.55)
    assert "against x.npy" in cli("evaluate y.npy x.npy", code=1).err


@given(st.floats(0, 2), st.floats(0, 0.5), st.sampled_from([1, 1 / 16]), st.booleans())
def test_a_bad_result_is_not_rescaled(gain, noise, brightness, outlier):
    x = np.rint(noisy_pair()[1] * 257 * brightness).astype("u2")
    y = gain * x / 65535 + np.random.default_rng(0).normal(0, noise, x.shape)
    y[0, 0] += 1e6 * outlier * (0.7 < gain < 1.5) * (noise < brightness / 4)
    right = metrics.peak_signal_noise_ratio(x / 65535, y.clip(0, 1) + 1e-9, data_range=1)
    assert min(compare(y, x)[0].psnr, 99) == pytest.approx(min(right, 99), abs=0.01)


def test_missing_reference_pixels_are_left_out():
    y, x = (values / 255 for values in noisy_pair())
    holed = np.where(np.arange(40) < 20, x, np.nan)
    scores, half = evaluate(y, holed), evaluate(y[:, :20], x[:, :20])
    assert scores.psnr == pytest.approx(half.psnr)
    assert scores.ssim == pytest.approx(half.ssim, abs=0.02)
    assert evaluate(np.where(np.isnan(holed), 0, y), holed) == scores


@pytest.mark.parametrize("scale", [1, 255, 65535])
@pytest.mark.parametrize("noise", [0, 0.02, 0.2])
@pytest.mark.parametrize("blur", [0, 1, 3])
def test_the_scale_of_a_nearly_empty_sky(blur, noise, scale):
    rng = np.random.default_rng(0)
    x = np.zeros((200, 200), "u1")
    x[*rng.integers(0, 200, (2, 40))] = rng.integers(25, 256, 40)
    y = ndimage.gaussian_filter(x / 255, blur) + rng.normal(0, noise, x.shape)
    right = metrics.peak_signal_noise_ratio(x / 255, y.clip(0, 1) + 1e-9, data_range=1)
    assert min(compare(y * scale, x)[0].psnr, 99) == pytest.approx(min(right, 99), abs=0.01)
