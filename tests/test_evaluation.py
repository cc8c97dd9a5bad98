import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from skimage import metrics

from icrestore import IcrestoreError, evaluate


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
