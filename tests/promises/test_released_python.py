"""A program written against the Python interface of 0.1.0. Add to it; do not change it."""

import dataclasses
import inspect
import math
import pickle

import deepinv
import numpy as np
import pytest
import torch

import icrestore
from icrestore import (
    Gaussian,
    IcrestoreError,
    LaplaceGaussian,
    PoissonGaussian,
    Result,
    Scores,
    corrupt,
    evaluate,
    interop,
    restore,
)

NOISES = [Gaussian(8), LaplaceGaussian(5, 6), PoissonGaussian(5, 80)]
HOW = {"kernel": "gaussian:1", "noise": NOISES[1]}
AXES = {"axes": None, "reference_axes": None}
CAMERA = {"noise": None, "gain": None, "read_noise": None, "scale": 1}
UNSET = (
    "offset channel_noise correlation method denoiser preset iterations fidelity lambda_g lambda_l "
    "lambda_p rho1 rho2 gamma eta operator reference progress"
)
RESTORE = {"kernel": "auto", "boundary": "auto", "device": "auto", "strength": 1.0}
RESTORE |= {"certificate": False, "certified": False, **dict.fromkeys(UNSET.split())}
CORRUPT = {"kernel": "none", "seed": 0, "offset": 0.0, "axes": None, "dtype": None}
RESULT = (
    "image history method seconds noise kernel kernel_name scale boundary offset channel_noise "
    "correlation estimated scores certificate notes"
)


@pytest.fixture
def clean(small):
    return small[16:40, 20:52]


@pytest.fixture
def y(clean):
    return corrupt(clean, **HOW)


@pytest.fixture
def x(clean):
    return torch.tensor(clean).permute(2, 0, 1)[None]


@pytest.fixture
def blur(x):
    return deepinv.physics.BlurFFT(x.shape[1:], torch.full((1, 1, 3, 3), 1 / 9))


def test_names():
    names = "Gaussian LaplaceGaussian PoissonGaussian Result Scores IcrestoreError"
    assert {*names.split(), "restore", "corrupt", "evaluate"} <= set(icrestore.__all__)
    assert {*icrestore.__all__, "__version__"} <= set(dir(icrestore))
    assert {"DataFidelity", "Denoiser"} <= set(interop.__all__)
    assert isinstance(icrestore.__version__, str)


@pytest.mark.parametrize(
    ("function", "positional", "defaults"),
    [
        (restore, "image", RESTORE | CAMERA | AXES),
        (corrupt, "image", CORRUPT | CAMERA),
        (evaluate, "image reference", AXES),
        (Gaussian, "sigma_g", {}),
        (LaplaceGaussian, "sigma_g sigma_l", {}),
        (PoissonGaussian, "sigma_g sigma_p", {}),
        (Scores, "psnr ssim", {}),
        (Result, RESULT, {"notes": ()}),
        (interop.DataFidelity, "noise brightness", {"brightness": 0.5}),
        (interop.DataFidelity.prox, "self x y physics gamma", {"gamma": 1.0}),
        (interop.Denoiser, "name", {"name": "gs"}),
        (interop.Denoiser.forward, "self x sigma", {}),
        (interop.Denoiser.potential, "self x sigma", {}),
    ],
    ids=lambda value: getattr(value, "__qualname__", ""),
)
def test_arguments_keep_their_names_places_and_defaults(function, positional, defaults):
    signature, names = inspect.signature(function), positional.split()
    assert {name: signature.parameters[name].default for name in defaults} == defaults
    required = {name: name for name in names if name not in defaults}
    assert signature.bind(*names).arguments == {name: name for name in names}
    assert signature.bind(**required).arguments == required
    assert signature.bind(**required, **defaults).arguments == required | defaults


def test_the_fields_of_a_result(y, clean):
    result = restore(y, boundary="circular", reference=clean, **HOW)
    assert (result.method, result.noise, result.kernel_name) == ("fast", NOISES[1], "gaussian:1")
    assert (result.scale, result.boundary, result.offset) == (1, "circular", 0)
    assert (result.channel_noise, result.correlation, result.certificate) == (None, None, None)
    assert (result.estimated, result.notes) == ((), ())
    assert (result.kernel.ndim, result.kernel.sum()) == (2, pytest.approx(1))
    assert result.seconds > 0
    assert result.scores == evaluate(result.image, clean)
    assert result.scores.psnr > evaluate(y, clean).psnr
    assert [row["iteration"] for row in result.history] == [*range(1, result.iterations + 1)]
    assert all({"residual", "psnr"} <= row.keys() for row in result.history)


def test_a_result_is_a_frozen_dataclass(y, clean):
    result = restore(y, method="dys-gs-tv", iterations=2, certificate=True, reference=clean, **HOW)
    fields = {name: getattr(result, name) for name in RESULT.split()}
    changed = dataclasses.replace(result, kernel_name="mine", noise=Gaussian(1), history=[])
    assert (changed.kernel_name, changed.noise, changed.iterations) == ("mine", Gaussian(1), 0)
    for twin in (Result(*fields.values()), Result(**fields), pickle.loads(pickle.dumps(result))):
        np.testing.assert_equal({name: getattr(twin, name) for name in fields}, fields)
    plain = dataclasses.asdict(result)
    assert list(plain)[: len(fields)] == list(fields)
    assert plain["noise"].items() >= {"sigma_g": 5, "sigma_l": 6}.items()
    assert plain["certificate"].keys() >= {"lipschitz", "beta", "gamma", "eta", "alpha"}
    assert vars(result).keys() >= fields.keys()
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.scale = 2


@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        (Scores, {"psnr": 30.0, "ssim": 0.9}),
        (Gaussian, {"sigma_g": 8}),
        (LaplaceGaussian, {"sigma_g": 5, "sigma_l": 6}),
        (PoissonGaussian, {"sigma_g": 5, "sigma_p": 80}),
    ],
)
def test_values_are_frozen_dataclasses(kind, fields):
    value, first = kind(*fields.values()), next(iter(fields))
    assert {value, kind(**fields), pickle.loads(pickle.dumps(value))} == {value}
    assert dataclasses.asdict(value).items() >= fields.items()
    assert dataclasses.astuple(value)[: len(fields)] == tuple(fields.values())
    assert dataclasses.replace(value, **{first: 1}) == kind(**fields | {first: 1}) != value
    assert repr(value).startswith(f"{kind.__name__}({first}=")
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(value, first, 1)


@pytest.mark.parametrize(
    ("noise", "name", "variance", "total", "doubled"),
    [
        (NOISES[0], "gaussian", 64 / 255**2, 8 / 255, Gaussian(16)),
        (NOISES[1], "lg", 97 / 255**2, 11 / 255, LaplaceGaussian(10, 12)),
        (NOISES[2], "pg", 25 / 255**2 + 0.5 / 80, 5 / 255 + 80**-0.5, PoissonGaussian(10, 40)),
    ],
)
def test_what_a_noise_model_knows(noise, name, variance, total, doubled):
    z, photons = torch.full((20_000,), 0.5), name == "pg"
    sample = noise.sample(z=z, generator=torch.Generator().manual_seed(0))
    assert (type(noise).name, noise.uniform) == (name, not photons)
    assert (sample - z).square().mean().item() == pytest.approx(variance, rel=0.06)
    assert noise.variance(z=z)[0].item() == pytest.approx(variance)
    assert noise.gaussian_variance == pytest.approx((noise.sigma_g / 255) ** 2)
    assert noise.total == pytest.approx(total)
    assert noise.undershoot == pytest.approx(4 / 255 if photons else math.inf)
    assert noise.scaled(factor=2) == doubled
    assert noise.above(pedestal=0.2).variance(z - 0.2)[0].item() == pytest.approx(variance)
    residual, spread = noise.linearise(z=z, y=sample, doubt=torch.ones(1))
    assert torch.equal(residual.sign(), (sample - z).sign())
    assert (spread > 0).all()


@pytest.mark.parametrize("noise", NOISES, ids=repr)
def test_a_noise_models_fidelity(noise):
    fidelity = noise.fidelity(weight=1.0, brightness=0.5)
    z = torch.linspace(0.2, 0.8, 8, dtype=torch.float64, requires_grad=True)
    y = torch.full_like(z, 0.5)
    (slope,) = torch.autograd.grad(fidelity.value(z=z, y=y).sum(), z)
    z = z.detach()
    torch.testing.assert_close(fidelity.gradient(z=z, y=y), slope)
    assert fidelity.slack(z=z, y=y).shape == z.shape
    assert 0 < fidelity.curvature(z=z, y=y).max() <= fidelity.lipschitz(z=z, y=y)
    assert fidelity.lambda_g > 0


def test_corrupt_and_evaluate(clean):
    counts = (clean * 255).astype("u1")
    half = corrupt(counts, noise=Gaussian(0), scale=2, offset=51, dtype="float32")
    np.testing.assert_allclose(half, counts[::2, ::2] / 255 + 0.2, atol=1e-6)
    camera = corrupt(counts, gain=2, read_noise=4, seed=1)
    assert np.array_equal(camera, corrupt(counts, noise=PoissonGaussian(2, 510), seed=1))
    assert not np.array_equal(camera, corrupt(counts, gain=2, read_noise=4, seed=2))
    assert evaluate(clean, clean) == Scores(math.inf, pytest.approx(1))
    darker = clean.transpose(2, 0, 1) / 2
    scores = evaluate(darker, clean / 2 + 0.1, axes="SYX", reference_axes="YXS")
    assert scores.psnr == pytest.approx(20, abs=1e-3)


@pytest.mark.parametrize(
    ("convert", "axes"),
    [
        (lambda a: (a * 255).astype("u1"), None),
        (lambda a: (a[..., 0] * 65535).astype("u2"), None),
        (lambda a: np.stack([a, a]).astype("f8"), None),
        (lambda a: a.transpose(2, 0, 1), "CYX"),
        (lambda a: torch.tensor(a).permute(2, 0, 1)[None], None),
    ],
)
def test_what_comes_back_is_like_what_went_in(clean, convert, axes):
    image = convert(clean)
    for out in (corrupt(image, axes=axes, **HOW), restore(image, axes=axes, **HOW).image):
        assert (type(out), out.dtype, out.shape) == (type(image), image.dtype, image.shape)


def test_what_is_left_out_is_estimated(y):
    result = restore(y)
    assert result.boundary == "open"
    assert {"kernel", "noise"} <= set(result.estimated)
    assert restore(y, kernel=np.ones((3, 3)), noise="lg", iterations=1).noise.name == "lg"
    part = restore(y, kernel=torch.ones(3, 3), noise={"name": "pg", "sigma_g": 2}, iterations=1)
    assert (part.noise.sigma_g, "sigma_p" in part.estimated) == (2, True)


def test_a_cameras_settings(clean):
    how = {"offset": 0.01, "channel_noise": [1, 1.2, 1], "correlation": [0.1, 0.2]}
    result = restore(clean, kernel="none", scale=2, gain=255, read_noise=3, device="cpu", **how)
    assert (result.image.shape, result.noise) == ((48, 64, 3), PoissonGaussian(3, 255))
    assert (result.offset, result.channel_noise) == (0.01, (1, 1.2, 1))
    assert result.correlation[:2] == (0.1, 0.2)


def test_progress_and_a_certified_run(y):
    calls = []
    how = HOW | {"method": "dys-gs-tv", "iterations": 2, "certified": True}
    result = restore(y, progress=lambda share, row: calls.append((share, row)), **how)
    assert 0 < calls[0][0] < calls[-1][0] <= 1
    assert calls[-1][1].keys() >= {"iteration", "residual"}
    assert "energy" in result.history[-1]
    found = result.certificate
    assert min(found.lipschitz, found.beta, found.gamma, found.eta, found.alpha) > 0
    assert found.certified == ((found.descent_constant or 0) > 0)


def test_denoisers_may_be_functions(y):
    seen = set()

    def named(name):
        return lambda x, sigma: seen.add((name, x.ndim, sigma > 0)) or x

    restore(y, method="pgd", denoiser=named("one"), iterations=2, **HOW)
    restore(y, method="dys-gs-gs", denoiser=(named("a"), named("b")), iterations=2, **HOW)
    assert seen == {(name, 4, True) for name in ("one", "a", "b")}


def test_an_operator_from_deepinv(x, blur):
    result = restore(blur.A(x), operator=blur, noise=Gaussian(3), iterations=3, reference=x)
    assert (result.method, result.image.shape, result.iterations) == ("dys-gs-tv", x.shape, 3)
    assert result.scores.psnr > 20


@pytest.mark.parametrize("name", ["gs", "tv"])
def test_interop_inside_deepinv(x, blur, name):
    y = corrupt(blur.A(x), noise=Gaussian(20))
    fidelity, denoiser = interop.DataFidelity(Gaussian(20)), interop.Denoiser(name)
    assert isinstance(fidelity, deepinv.optim.DataFidelity)
    assert isinstance(denoiser, deepinv.models.Denoiser)
    assert (denoiser.name, denoiser.potential(y, torch.tensor([0.1])).shape) == (name, (1,))
    prior = deepinv.optim.PnP(denoiser)
    solver = deepinv.optim.PGD(fidelity, prior, stepsize=1.0, sigma_denoiser=0.08, max_iter=3)
    assert evaluate(solver(y, blur), x).psnr > evaluate(y, x).psnr


def test_interops_fidelity_is_scaled_like_l2_or_by_the_papers_weights(x, blur):
    y, l2, ours = blur.A(x) + 0.1, deepinv.optim.L2(), interop.DataFidelity(Gaussian(8))
    torch.testing.assert_close(ours(x, y, blur), l2(x, y, blur))
    torch.testing.assert_close(ours.grad(x, y, blur), l2.grad(x, y, blur))
    assert (ours.prox(x, y, blur, gamma=2.0) - l2.prox(x, y, blur, gamma=2.0)).abs().max() < 1e-3
    huber = interop.DataFidelity(NOISES[1], lambda_g=10, lambda_l=0.2)
    assert huber.grad(x, y, blur).mean().item() == pytest.approx(-0.2, rel=1e-3)
    weak, strong = (interop.DataFidelity(NOISES[2], 0.3, lambda_p=p)(x, y, blur) for p in (1, 2))
    assert weak < strong


@pytest.mark.parametrize(
    "call",
    [
        lambda y: restore(y, scale=9, **HOW),
        lambda y: restore(y, method="other", **HOW),
        lambda y: corrupt(y),
        lambda y: Gaussian(-1),
        lambda y: interop.Denoiser("other"),
    ],
)
def test_a_bad_setting_is_also_a_value_error(y, call):
    with pytest.raises(IcrestoreError) as caught:
        call(y)
    assert isinstance(caught.value, ValueError)


def test_bad_pictures_and_divergence_raise(y):
    with pytest.raises(IcrestoreError):
        evaluate(y, y[:5])
    with pytest.raises(IcrestoreError):
        restore(y, method="pgd", gamma=1e9, iterations=30, kernel="disk:1", noise=Gaussian(8))
