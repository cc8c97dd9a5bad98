import copy
import multiprocessing
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import icrestore
from icrestore.estimate.assessor_net import BLUR_KINDS, NOISE_KINDS
from icrestore.networks import registry, winograd
from icrestore.training import (
    denoising,
    loop,
    packs,
    pictures,
    problems,
    regularising,
    scenes,
    sections,
)
from icrestore.training.__main__ import main
from icrestore.training.captures import SENSORS, random_capture
from icrestore.training.learners import assistants
from icrestore.training.problems import random_kernel, random_problem
from icrestore.training.recipes import RECIPES, Batched
from icrestore.training.sensors import impulses
from icrestore.training.simulator.stock import DRAWN
from icrestore.training.soap import Soap


@pytest.fixture
def patches(photo):
    return pictures.Patches([(photo * 255).astype("u1")], np.random.default_rng(0))


@pytest.mark.skipif(winograd.library() is None, reason="needs a C compiler")
@pytest.mark.parametrize("name", [name for name in RECIPES if RECIPES[name].winograd])
def test_winograd_gives_torchs_gradients(patches, name):
    plain = RECIPES[name].build().to(memory_format=torch.channels_last)
    quick = copy.deepcopy(plain)
    filters, loss = winograd.accelerate(quick), RECIPES[name].loss
    batch = isinstance(loss, Batched) and loss.draw(patches, torch.device("cpu"))
    for net, layers in ((plain, []), (quick, filters)):
        torch.manual_seed(0)
        patches.rng = np.random.default_rng(1)
        winograd.backward(loss.error(net, batch) if batch else loss(net, patches, 0), layers)
    assert len(filters) == {"volume": 6, "sky": 6, "denoiser": 34}.get(name, 14)
    for a, b in zip(plain.parameters(), quick.parameters(), strict=True):
        assert (a.grad - b.grad).norm() <= 0.01 * a.grad.norm() + 1e-9


def test_soap_beats_adam_on_an_ill_conditioned_regression():
    mix = torch.linalg.qr(torch.randn(8, 8))[0] * torch.logspace(-1.5, 0, 8)
    target, errors = torch.randn(16, 8), []
    for kind in (Soap, torch.optim.Adam):
        w = torch.zeros(16, 8, requires_grad=True)
        optimiser = kind([w], 0.1)
        for step in range(1000):  # noisy batches and a falling rate, as in training
            optimiser.zero_grad()
            optimiser.param_groups[0]["lr"] = 0.1 * (1 - step / 1000)
            error = (w - target) @ mix @ torch.randn(8, 32) + 0.01 * torch.randn(16, 32)
            error.square().sum().backward()
            optimiser.step()
        errors.append((w - target).norm())
    assert errors[0] < 0.5 * errors[1]


def test_problems_are_described_truthfully(patches, monkeypatch):
    """But for the filter of a reduced picture, which is misstated on purpose, and here is not."""
    reduction = problems.shapes.reduction
    monkeypatch.setattr(problems.shapes, "reduction", lambda scale, *_: reduction(scale))
    for _ in range(60):
        problem, x, _ = random_problem(patches, 2, 48)
        z = problem.operator.forward(x)
        error = problem.masked(
            (problem.y - z) / problem.noise_scale / problem.noise.variance(z).sqrt()
        )
        assert error.isfinite().all()
        assert error.abs().median() < 2


@pytest.mark.parametrize("name", ["gs", "fast", "denoiser"])
def test_fine_tuning_saves_resumes_and_is_usable(photo, small, capsys, name):
    Path("data").mkdir()
    Image.fromarray((photo[..., 0] * 4000).astype("u2")).save("data/a.tif")
    steps = []
    for _ in range(2):
        spent = torch.load(f"runs/{name}.checkpoint")["seconds"] if steps else 0
        assert main(["data", name, "--minutes", str(spent / 60 + 1e-4)]) == 0
        saved = torch.load(f"runs/{name}.checkpoint")
        steps.append(saved["step"])
    assert (steps, saved["version"]) == ([1, 2], loop.CHECKPOINT_VERSION)
    assert "resuming" in capsys.readouterr().err
    how = {"kernel": "none", "noise": icrestore.Gaussian(20)}
    method = "dpir" if name == "gs" else "fast"
    y = icrestore.corrupt(small, **how)
    assert (
        icrestore.restore(
            y, method=method, denoiser=f"runs/{name}.safetensors", reference=small, **how
        ).scores.psnr
        > 29
    )


@pytest.mark.parametrize(
    ("name", "figure", "limits"),
    [
        ("assessor", "noise kind right, %", (80, 100)),
        ("impulses", "weighted cross-entropy, in thousandths", (0, 45)),
    ],
)
def test_an_estimator_is_fine_tuned_and_validated(photo, capsys, name, figure, limits):
    Path("data").mkdir()
    Image.fromarray((photo * 255).astype("u1")).save("data/a.png")
    assert main(["data", name, "--minutes", "1e-4"]) == 0
    said = " ".join(capsys.readouterr().err.split())
    score = float(re.search(re.escape(figure) + r": ([\d.]+)", said)[1])
    assert limits[0] < score <= limits[1]
    assert Path(f"runs/{name}.safetensors").exists()


def test_captures_are_labelled_truthfully(patches):
    captures = [random_capture(patches, grey=n % 2 == 0) for n in range(150)]
    assert {c.noise for c in captures} == set(NOISE_KINDS)
    assert {c.blur for c in captures} == set(BLUR_KINDS)
    for capture in captures:
        assert capture.pixels.shape[:2] == (96, 96)
        assert np.isfinite(capture.pixels).all()
        if capture.noise == "none" and not capture.compressed:
            assert np.abs(capture.error).max() <= 0.51 / 255


@pytest.mark.parametrize(
    "scene", [scene for shelf in DRAWN.values() for scene in shelf], ids=lambda f: f.__name__
)
def test_drawn_scenes_are_pictures(photo, scene):
    drawn = [scene(np.random.default_rng(n), (photo * 255).astype("u1")) for n in range(3)]
    assert {(x.shape, x.dtype.name) for x in drawn} == {((scenes.SIZE, scenes.SIZE, 3), "uint8")}
    assert max(x.std() for x in drawn) > 2


@pytest.mark.parametrize("stain", sections.STAINS, ids=lambda f: f.__name__)
def test_drawn_sections_glow_and_show_something(stain, monkeypatch):
    monkeypatch.setattr(sections, "STAINS", [stain])
    for seed in range(3):
        x = sections.section(np.random.default_rng(seed), None)
        assert x.shape == (scenes.SIZE, scenes.SIZE, 3)
        assert x.min() < 200 < x.max()


@pytest.mark.parametrize("sensor", [entry[0] for entry in SENSORS if entry[0]])
def test_a_sensor_adds_no_pattern_to_a_flat_scene(sensor):
    for seed in range(5):
        y, x = sensor(np.random.default_rng(seed), np.full((64, 64, 3), [0.6, 0.5, 0.3], "f4"))
        assert np.abs(np.median(x, (0, 1)) - [0.6, 0.5, 0.3]).max() < 0.1 or sensor is impulses
        assert np.ptp(x, (0, 1)).max() < 1e-4 or sensor is impulses
        assert 0 < (y - x).std() < 1.5


def test_other_processes_move_the_same_weights_and_end(patches):
    net = RECIPES["gs"].build()
    before = copy.deepcopy(net.state_dict())
    with assistants(1, RECIPES["gs"], net, patches, torch.tensor(0.0)) as steps:
        while steps.sum() < 1 and multiprocessing.active_children():
            time.sleep(0.1)
    assert not torch.equal(net.unet.head.weight, before["unet.head.weight"])
    assert not multiprocessing.active_children()


@given(st.integers(0, 2**32), st.integers(1, 4))
def test_generated_kernels_are_blurs(seed, scale):
    kernel = random_kernel(np.random.default_rng(seed), scale)
    assert kernel.shape == (37, 37)
    assert kernel.min() >= 0
    assert kernel.sum() == pytest.approx(1)


@pytest.mark.parametrize("name", ["shake, lg", "x2, lg"])
def test_the_implicit_gradient_is_that_of_the_converged_error(small, name, monkeypatch):
    """Against a finite difference, for a change in sigma, of runs to the fixed point."""
    monkeypatch.setattr(regularising, "ADJOINT_STEPS", 60)
    x = torch.from_numpy(small[16:48, 20:52]).permute(2, 0, 1)[None]
    problem = problems.validation_problems(x)[name]
    point = regularising.FixedPoint.of(registry.DENOISERS["gs"](torch.device("cpu")), problem)
    start, sigma = problem.operator.start(problem.y), point.prior.sigma
    w = point.solve(point.residual, start, x, 80)
    adjoint, errors, denoised = point.adjoint(w, point.prior(w) - x, x), [], []
    for point.prior.sigma in (0.99 * sigma, 1.01 * sigma):
        errors.append((point.prior(point.solve(point.residual, w, x, 60)) - x).square().sum() / 2)
        denoised.append(point.prior(w))
    predicted = (adjoint * (denoised[1] - denoised[0])).sum()
    assert float(predicted) == pytest.approx(float(errors[1] - errors[0]), rel=0.15, abs=2e-4)


def test_a_pack_holds_the_pictures_within_its_size(photo):
    photos = [(255 * photo).astype("u1"), (255 * photo[:150, :, [1, 1, 1]]).astype("u1")]
    fine = packs.write(photos, Path("fine.zip"))
    assert packs.write(photos, Path("small.zip"), 25_000) < fine
    assert Path("small.zip").stat().st_size <= 25_000
    read = packs.read(Path("fine.zip"))
    assert [pictures.is_grey(picture) for picture in read] == [False, True]
    assert max(np.abs(1.0 * a - b).mean() for a, b in zip(photos, read, strict=True)) < 1.5
    with pytest.raises(icrestore.IcrestoreError, match="do not fit"):
        packs.write(photos, Path("tiny.zip"), 500)


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        ("notes.txt", 1, "not a pack"),
        ("notes.txt camera", 2, "`denoiser` has taken the place"),
        ("notes.txt --begin 1", 2, "--begin"),
        ("notes.txt --pause-after 0", 2, "--pause-after"),
    ],
)
def test_bad_input_is_refused(capsys, arguments, code, words):
    Path("notes.txt").write_text("no pictures")
    assert main(arguments.split()) == code
    assert words in capsys.readouterr().err


def test_training_from_a_pack_pauses_and_needs_five_libraries(photo):
    Path("data").mkdir()
    Image.fromarray((photo * 255).astype("u1")).save("data/a.png")
    assert main(["data", "--pack", "pictures.zip"]) == 0
    absent = "deepinv h5py imagecodecs imageio jinja2 matplotlib netpbmfile photutils platformdirs "
    absent += "rich skimage tifffile typer"
    program = (
        f"import runpy, sys; sys.modules.update(dict.fromkeys({absent.split()})); "
        "runpy.run_module('icrestore.training', run_name='__main__')"
    )
    arguments = ["pictures.zip", "denoiser", "--minutes", "9", "--pause-after", "1e-4"]
    subprocess.run([sys.executable, "-c", program, *arguments], check=True)
    saved = torch.load("runs/denoiser.checkpoint")
    assert (saved["step"], saved["seconds"] < 60 * 9) == (1, True)


def test_the_loss_follows_neither_gain_nor_offset(patches):
    stock = denoising.Stock(patches.pictures, torch.device("cpu"), 1)
    shots = denoising.mixture.FAMILIES["white"].source(stock.scenes(3, {"photographs": 1}, 0))
    moved = shots.both(lambda v: 50 * v - 7)._replace(sigma=50 * shots.sigma)
    net, losses = RECIPES["denoiser"].build().requires_grad_(False), []
    for batch in (shots, moved):
        torch.manual_seed(0)
        losses.append(float(denoising.denoising_error(net, denoising.prepared(batch))))
    assert losses[0] == pytest.approx(losses[1], abs=1e-3)
