"""No GPU is needed: see standin.py."""

import deepinv
import numpy as np
import pytest
import standin
import torch

import icrestore
from icrestore.engine.priors import spectrum
from icrestore.engine.solvers.methods import METHODS
from icrestore.networks import devices, registry
from icrestore.paper.timing import on_torch_alone

HOW = {"kernel": "shake1", "noise": icrestore.PoissonGaussian(3, 400)}


@pytest.fixture
def gpu(monkeypatch):
    """Makes `auto` find the stand-in, inside `with gpu():`."""
    monkeypatch.setattr(devices, "GPUS", {"meta": lambda: True})
    yield standin.running
    registry._own.cache_clear()
    devices._fault.cache_clear()


@pytest.fixture
def y(small):
    return icrestore.corrupt(small, **HOW)


def assert_as_on_the_cpu(gpu, y, **settings):
    expected = icrestore.restore(y, device="cpu", **settings)
    with gpu() as device:
        found = icrestore.restore(y, **settings)
    assert device.convolutions
    assert found.warnings == expected.warnings
    np.testing.assert_allclose(found.image, expected.image, atol=2e-3)


def test_the_stand_in_is_as_strict_as_a_gpu():
    with standin.running(capacity=10):
        x = torch.arange(3.0).to(standin.DEVICE)
        assert (x + x).tolist() == [0, 2, 4]
        for fault, words in (
            (lambda: x + torch.ones(3), "two devices"),
            (x.double, "no float64"),
            (x.numpy, "numpy"),
            (lambda: x.repeat(4), "out of memory"),
        ):
            with pytest.raises((RuntimeError, TypeError), match=words):
                fault()


@pytest.mark.parametrize("method", ["fast", *METHODS])
def test_every_method_runs_on_the_device(gpu, y, small, method):
    assert_as_on_the_cpu(gpu, y, method=method, iterations=3, reference=small, **HOW)


@pytest.mark.parametrize(
    "settings",
    [
        {"noise": "impulse", "kernel": "none"},
        {"noise": "speckle", "kernel": "none", "scale": 2, "residual": True},
        {"method": "dys-gs-tv", "certified": True, "iterations": 2, **HOW},
    ],
    ids=["impulses", "speckle", "certified"],
)
def test_the_estimates_and_checks_run_on_the_device(gpu, photo, settings):
    assert_as_on_the_cpu(gpu, icrestore.corrupt(photo[:96, :96], **HOW), **settings)


def test_so_does_the_search_for_a_blur(gpu, photo):
    """It magnifies differences in rounding, so the CPU must use torch's arithmetic too."""
    with on_torch_alone():
        assert_as_on_the_cpu(gpu, icrestore.corrupt(photo[:96, :96], **HOW))


def test_a_blur_is_found_on_the_device(gpu, photo):
    y = icrestore.corrupt(photo[:128, 64:192].mean(2), kernel="disk:3", noise=icrestore.Gaussian(2))
    with gpu():
        assert icrestore.restore(y).kernel_name == "auto"


def test_numpy_settings_make_no_float64(gpu, y):
    number = np.float64
    assert_as_on_the_cpu(
        gpu,
        y.astype(number),
        kernel=np.ones((3, 3)),
        noise=icrestore.PoissonGaussian(number(3), np.array(400.0)),
        channel_noise=np.array([1, 1.1, 0.9]),
        correlation=np.array([0.2, 0.1]),
        offset=number(0.01),
        strength=number(1.1),
        method="pgd",
        rho1=number(0.5),
        iterations=np.int64(2),
    )


def test_running_out_of_memory_shrinks_the_tile(gpu, photo):
    x = np.pad(photo, ((0, 300), (0, 300), (0, 0)), "reflect")[:300, :300].mean(2)
    how = {"kernel": "gaussian:1", "noise": icrestore.Gaussian(8), "iterations": 2, "reference": x}
    y = icrestore.corrupt(x, kernel="gaussian:1", noise=how["noise"])
    with gpu(capacity=12 * 300**2):
        found = icrestore.restore(y, **how)
    assert any("4 smaller tiles" in note for note in found.notes)
    whole = icrestore.restore(y, device="cpu", **how)
    assert found.scores.psnr == pytest.approx(whole.scores.psnr, abs=0.05)


def test_the_callers_physics_and_denoiser_are_used_there_and_not_moved(gpu, small):
    class Smoother(torch.nn.Conv2d):
        def forward(self, x, sigma):
            return super().forward(x)

    denoiser = Smoother(3, 3, 3, padding=1, groups=3, bias=False)
    torch.nn.init.constant_(denoiser.weight, 1 / 9)
    physics = deepinv.physics.Inpainting((3, 64, 72), mask=0.8)
    y = physics.A(torch.from_numpy(small).permute(2, 0, 1)[None])
    how = {"noise": icrestore.Gaussian(5), "method": "pgd", "iterations": 3}
    assert_as_on_the_cpu(gpu, y, operator=physics, denoiser=denoiser, **how)
    assert physics.mask.is_cpu
    assert denoiser.weight.is_cpu


def test_a_card_that_torch_cannot_run_on(gpu, y, monkeypatch):
    """Off, the stand-in is listed as available but holds no values."""
    result = icrestore.restore(y, **HOW)
    assert any("cannot run on meta" in warning for warning in result.warnings)
    np.testing.assert_array_equal(result.image, icrestore.restore(y, device="cpu", **HOW).image)
    with pytest.raises(icrestore.IcrestoreError, match=r"cannot run on meta.*--device cpu"):
        icrestore.restore(y, device="meta", **HOW)


@pytest.mark.parametrize("name", ["cuda:", "cuda:x", "cuda:-1", "cuda:01", "tpu"])
def test_a_misspelt_device(y, name):
    with pytest.raises(icrestore.IcrestoreError, match="--device"):
        icrestore.restore(y, device=name, **HOW)


def test_the_certificate_is_measured_without_tf32(y, monkeypatch):
    setting, seen, extremes = torch.backends.cudnn.conv, [], spectrum.extremes
    assert setting.fp32_precision == "tf32"  # torch's default

    def spy(*arguments):
        seen.append(setting.fp32_precision)
        return extremes(*arguments)

    monkeypatch.setattr(spectrum, "extremes", spy)
    icrestore.restore(y, method="dys-gs-tv", certificate=True, iterations=1, **HOW)
    assert set(seen) == {"ieee"}
    assert setting.fp32_precision == "tf32"


@pytest.mark.parametrize("method", ["fast", "dys-gs-tv"])
@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_callers_mode_changes_nothing(small, method, mode):
    settings = {"method": method, "iterations": 2, **HOW}
    registry._own.cache_clear()
    with mode():
        y = icrestore.corrupt(torch.from_numpy(small).permute(2, 0, 1)[None], **HOW)
        inside = icrestore.restore(y, **settings).image
    assert torch.equal(inside, icrestore.restore(y, **settings).image)
