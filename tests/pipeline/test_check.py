"""A setting that fails is obeyed, with a warning. An estimate that fails gives way."""

import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage

from icrestore import Gaussian, IcrestoreError, ImpulseGaussian, PoissonGaussian, corrupt, restore
from icrestore.degradation import ESTIMATE
from icrestore.errors import DivergenceError
from icrestore.pipeline import check, estimate_blur, estimate_noise, restoration
from icrestore.psf import blind, kernels, shapes


@pytest.fixture
def x(photo):
    return photo[:144, 40:184]


def shot(x, kernel, sigma=2.5):
    return corrupt(x, kernel=kernel, noise=Gaussian(sigma))[8:-8, 8:-8]


@pytest.mark.parametrize("kernel", ["none", "shake2", "disk:3", "gaussian:1.5"])
@pytest.mark.parametrize("noise", [Gaussian(2.5), PoissonGaussian(5, 40)])
def test_right_settings_give_no_warning_and_a_featureless_residual(x, kernel, noise):
    y = corrupt(x, kernel=kernel, noise=noise)[8:-8, 8:-8]
    result = restore(y, kernel=kernel, noise=noise, residual=True)
    assert result.warnings == result.report["warnings"] == []
    assert result.residual.shape == y.shape
    assert 0.6 < result.residual.std() < 1.05
    assert abs(np.corrcoef(result.residual[1:].ravel(), result.residual[:-1].ravel())[0, 1]) < 0.2


def test_the_residual_is_the_misfit_over_the_deviation(x):
    y = corrupt(x, kernel="disk:2", noise=Gaussian(8))
    result = restore(y, kernel="disk:2", noise=Gaussian(8), boundary="circular", residual=True)
    predicted = ndimage.convolve(result.image, result.kernel[..., None], mode="wrap")
    np.testing.assert_allclose(result.residual, (y - predicted) / (8 / 255), atol=0.01)
    assert restore(y[:32, :32], kernel="none").residual is None


@pytest.mark.parametrize(
    ("true", "given"),
    [
        ("gaussian:2", "gaussian:3"),
        ("disk:2", "disk:4"),
        ("none", "shake2"),
        ("motion:7,30", "motion:13,30"),
    ],
)
def test_a_wrong_kernel_is_obeyed_with_a_warning(x, true, given):
    result = restore(shot(x, true), kernel=given)
    assert result.kernel_name == given
    assert any("check the kernel" in warning for warning in result.warnings)


@pytest.mark.parametrize(("turn", "words"), [(np.flip, "180°"), (np.flipud, "top to bottom")])
def test_a_mirrored_kernel_is_noticed(x, turn, words):
    kernel = kernels.load("shake2")[0]
    result = restore(shot(x, kernel), kernel=turn(kernel).copy())
    assert any(words in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("true", "given", "words"),
    [(20, 4, "times the noise given"), (6, 30, "detail is lost"), (0, 25, "detail")],
)
def test_wrong_noise_is_obeyed_with_a_warning(x, true, given, words):
    result = restore(shot(x, "none", true), kernel="none", noise=Gaussian(given))
    assert result.noise == Gaussian(given)
    assert any(words in warning for warning in result.warnings)


def found_blur(kernel):
    return estimate_blur._Blur(kernel, estimate_blur.FOUND_KERNEL_ERROR)


def test_a_false_blur_gives_way_to_denoising(x, monkeypatch):
    y = shot(x, "none", 8)
    monkeypatch.setattr(estimate_blur, "_blur", lambda *_: found_blur(shapes.disk(5)))
    result = restore(y)
    assert result.kernel_name == "none"
    np.testing.assert_array_equal(result.image, restore(y, kernel="none").image)
    assert ["was not sharpened" in warning for warning in result.warnings] == [True]


def test_so_does_one_that_diverges(x, monkeypatch):
    def solve(*arguments, real=restoration.solve):
        if arguments[-1].kernel.size > 1:
            raise DivergenceError("it diverged")
        return real(*arguments)

    monkeypatch.setattr(estimate_blur, "_blur", lambda *_: found_blur(shapes.disk(2)))
    monkeypatch.setattr(restoration, "solve", solve)
    result = restore(shot(x, "none", 8))
    assert (result.kernel_name, "diverges" in result.warnings[0]) == ("none", True)


def test_a_round_kernel_is_no_cure_for_a_plain_shake(x, monkeypatch):
    lens = blind.Finding(torch.tensor(shapes.gaussian(1.3)), torch.full((9,), 100.0), is_lens=True)
    monkeypatch.setattr(blind, "examine", lambda *_: lens)
    result = restore(shot(x, "motion:15,30"))
    assert (result.kernel_name, result.warnings) == ("none", [estimate_blur.UNRECOVERED])


def test_false_noise_gives_way_to_the_picture_as_it_was(x, monkeypatch):
    def overestimated(measurement, known, priors):
        return dataclasses.replace(known).updated(ESTIMATE, noise="gaussian", sigma_g=60.0)

    row, column = np.indices(x.shape[:2])
    woven = x[..., 0] * (0.8 + 0.2 * np.sin(2.1 * row) * np.sin(1.7 * column))
    monkeypatch.setattr(estimate_noise, "with_noise", overestimated)
    result = restore(woven)
    np.testing.assert_array_equal(result.image, woven)
    assert "left as it was" in result.warnings[0]
    assert (result.noise, result.kernel_name) == (Gaussian(0), "none")


def test_warnings_pass_quiet_and_end_a_folder_run(cli, x, tmp_path):
    (tmp_path / "in").mkdir()
    for name, kernel in (("good", "disk:4"), ("bad", "none")):
        tifffile.imwrite(f"in/{name}.tif", shot(x, kernel), photometric="rgb")
    ran = cli("restore in -o out --kernel disk:4 --quiet --json")
    assert {row["input"][3:-4]: bool(row["warnings"]) for row in ran.json} == {
        "bad": True,
        "good": False,
    }
    assert "doubtful" in ran.err
    assert "bad.tif" in ran.err.splitlines()[-1]
    assert "good" not in ran.err


def test_an_operator_has_no_residual(x):
    with pytest.raises(IcrestoreError, match="residual=True is for blurs"):
        restore(x, operator=object(), residual=True)


def test_impulses_under_another_noise_flag_are_noticed(x):
    result = restore(corrupt(x, noise=ImpulseGaussian(3, 0.15)), noise="gaussian")
    assert any("--noise impulse" in warning for warning in result.warnings)


def test_a_report_never_costs_a_picture(cli, png):
    before = png.read_bytes()
    shutil.copy(png, "b.png")
    for _ in range(3):
        cli("restore --residual a.png b.png --kernel none")
    assert [path.read_bytes() for path in Path().glob("*.bak*")] == [before]


@pytest.mark.parametrize("stages", [1, None])
def test_the_advice_names_iterations_only_if_they_were_cut(x, stages):
    result = restore(shot(x, "disk:2"), kernel="disk:6", noise=Gaussian(2.5), iterations=stages)
    (warning,) = (text for text in result.warnings if "doubtful" in text)
    assert ("more --iterations" in warning) == bool(stages)


def test_a_kernel_is_checked_in_a_dark_picture_whose_noise_clips(x):
    """Its clipped pixels are too noisy to be lamps, so the kernel's turns are tried together."""
    dark = (x / x.max()) ** 4
    y = corrupt(dark, kernel="shake1", noise=PoissonGaussian(5, 20), dtype=np.uint8)
    assert (y == 255).any()
    result = restore(y, kernel="shake1", noise=PoissonGaussian(5, 20), response="linear")
    assert np.std(result.image / 255 - dark) < 0.7 * np.std(y / 255 - dark)


@pytest.mark.parametrize("photons", [300, 4000])
def test_lamps_that_noise_hides_get_a_warning_and_do_not_blame_the_kernel(x, photons):
    night = x**1.5 / 4
    night[40:45, 50:55] = night[90:94, 100:104] = 30
    light = ndimage.convolve(night, kernels.load("shake1")[0][..., None])
    y = np.rint(255 * (np.random.default_rng(0).poisson(photons * light) / photons).clip(0, 1))
    noise = PoissonGaussian(0.3, photons)
    result = restore(y.astype("u1"), kernel="shake1", noise=noise, response="linear")
    assert (check.SATURATED in result.warnings) == (photons == 300)
    assert not any("which way" in warning for warning in result.warnings)
