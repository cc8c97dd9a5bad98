import copy
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

import icrestore
from icrestore.engine.priors.unet import EMBEDDING, UNet, fold, unfold
from icrestore.engine.priors.volume_unet import VolumeUNet
from icrestore.networks import compiled, folding, fused, registry, winograd
from icrestore.paper.timing import on_torch_alone

needs_compiler = pytest.mark.skipif(compiled.library() is None, reason="needs a C compiler")
widths, sides = st.sampled_from([16, 48, 112]), st.integers(1, 41)


@pytest.fixture
def nets():
    plain = UNet(16, (16, 32, 48), 16, torch.relu_)
    for block in plain.blocks:
        torch.nn.init.normal_(block.film.weight, std=0.1)
    quick = copy.deepcopy(plain)
    fused.fuse(quick)
    return plain, quick, (torch.randn(2, 16, 20, 28), torch.randn(2, EMBEDDING))


@needs_compiler
@given(st.integers(1, 3), widths, widths, sides, sides, st.booleans(), st.booleans())
def test_it_convolves_as_torch_does(n, inputs, outputs, h, w, rectified, residual):
    x, weight = torch.randn(n, inputs, h, w), torch.randn(outputs, inputs, 3, 3) / inputs**0.5
    thresholds = torch.randn(n, 2 * outputs) if rectified else None
    added = torch.randn(n, outputs, h, w) if residual else None
    expected = F.conv2d(x, weight, padding=1) + (added if residual else 0)
    if rectified:
        gain, shift = thresholds[..., None, None].chunk(2, 1)
        expected = ((1 + gain) * expected + shift).relu()
    found = winograd.convolve(x, winograd.transformed(weight), thresholds, added)
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)


@needs_compiler
def test_threads_change_nothing():
    filters = winograd.transformed(torch.randn(48, 48, 3, 3))
    pictures, before = torch.randn(4, 1, 48, 90, 90), torch.get_num_threads()
    expected = [winograd.convolve(x, filters) for x in pictures]
    try:
        torch.set_num_threads(3)
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(lambda x: winograd.convolve(x, filters), pictures))
    finally:
        torch.set_num_threads(before)
    assert all(map(torch.equal, found, expected))


@needs_compiler
def test_a_fused_volume_network_computes_what_torch_does():
    plain, inputs = VolumeUNet(6, 4), (torch.randn(7, 6, 21, 30), torch.randn(1, EMBEDDING))
    fused.fuse(quick := copy.deepcopy(plain))
    with torch.no_grad():
        found, expected = quick(*inputs, {}), plain(*inputs, {})
    assert not torch.equal(found, expected)
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)
    assert torch.equal(quick(*inputs, {}), plain(*inputs, {}))  # for gradients, it is torch


@needs_compiler
@torch.no_grad()
def test_a_fused_network_follows_its_weights_and_can_be_copied(nets):
    plain, quick, inputs = nets
    assert isinstance(quick, fused.FusedUNet)
    assert quick.state_dict().keys() == plain.state_dict().keys()
    for _ in range(2):
        for net in (quick, copy.deepcopy(quick), pickle.loads(pickle.dumps(quick))):
            torch.testing.assert_close(net(*inputs)[0], plain(*inputs)[0], atol=1e-4, rtol=0)
        plain.head.weight.mul_(-2)
        quick.load_state_dict(plain.state_dict())


def test_gradients_and_other_precisions_are_left_to_torch(nets):
    plain, quick, inputs = nets
    for net in (plain, quick):
        net(*inputs)[0].square().sum().backward()
    assert torch.equal(quick.head.weight.grad, plain.head.weight.grad)
    with torch.no_grad():
        a, b = (net.double()(*(x.double() for x in inputs))[0] for net in (plain, quick))
    assert torch.equal(a, b)


@needs_compiler
@given(widths, sides, sides, st.sampled_from([0.1, 3.0, 300.0]))
def test_the_smooth_rectifier_and_its_slope_are_torchs(channels, h, w, size):
    x, weight = torch.randn(2, channels, h, w), torch.zeros(channels, channels, 3, 3)
    weight[..., 1, 1] = torch.eye(channels)
    thresholds, filters = size * torch.randn(2, 2 * channels), winograd.transformed(weight)
    y = winograd.convolve(x, filters).requires_grad_()
    gain, shift = thresholds[..., None, None].chunk(2, 1)
    expected = F.silu((1 + gain) * y + shift)
    slopes = winograd.allocate(x, channels)
    found = winograd.convolve(x, filters, thresholds, slopes=slopes)
    torch.testing.assert_close(found, expected, atol=1e-6 * (1 + size), rtol=1e-5)
    (slope,) = torch.autograd.grad(expected.sum(), y)
    torch.testing.assert_close(slopes, slope, atol=1e-4 * (1 + size), rtol=1e-4)
    torch.testing.assert_close(winograd.convolve(x, filters, slopes=slopes), y * slopes)


@needs_compiler
@pytest.mark.parametrize("channels", [1, 3])
def test_a_fused_denoiser_has_autograds_derivatives(channels):
    net = registry.DENOISERS["gs"](torch.device("cpu"))
    x, direction = torch.rand(2, 2, channels, 21, 30)

    def derivatives(learn_sigma):
        z, sigma = x.clone().requires_grad_(), torch.tensor(0.1, requires_grad=learn_sigma)
        wanted = (z, sigma) if learn_sigma else (z,)
        return net(x, 0.1), *torch.autograd.grad((net(z, sigma) * direction).sum(), wanted)

    assert isinstance(net.unet, fused.FusedUNet)
    for learn_sigma in (False, True):
        with on_torch_alone():
            expected = derivatives(learn_sigma)
        torch.testing.assert_close(derivatives(learn_sigma), expected, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("method", ["fast", "dys-gs-tv"])
@pytest.mark.parametrize("noise", [icrestore.Gaussian(0.5), icrestore.PoissonGaussian(5, 30)])
def test_a_restoration_is_the_same_on_torch_alone(small, noise, method):
    how = {"kernel": "shake1", "noise": noise}
    y = icrestore.corrupt(small, **how)
    how |= {"method": method, "iterations": 6}
    with on_torch_alone():
        expected = icrestore.restore(y, **how).image
    assert np.abs(icrestore.restore(y, **how).image - expected).max() < 0.1 / 255


def test_it_is_left_out_when_asked_or_without_a_compiler(monkeypatch, tmp_path):
    monkeypatch.setenv("ICRESTORE_COMPILE", "0")
    assert compiled.library.__wrapped__() is None
    monkeypatch.delenv("ICRESTORE_COMPILE")
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(compiled, "SOURCES", [tmp_path / "a.c"])
    compiled.SOURCES[0].write_text("")
    assert compiled.library.__wrapped__() is None


@needs_compiler
def test_it_is_kept_where_it_can_be_and_made_again_if_damaged(monkeypatch, tmp_path):
    monkeypatch.setattr(compiled, "SOURCES", [tmp_path / "a.c"])
    compiled.SOURCES[0].write_text("int answer(void) { return 42; }")
    (tmp_path / "__pycache__").touch()  # so that nothing can be written there
    assert compiled.built(compiled.COMMON).answer() == 42
    (kept,) = (tmp_path / ".cache").iterdir()
    whole = kept.read_bytes()
    shutil.rmtree(kept.parent)
    kept.parent.mkdir()
    kept.write_bytes(whole[:5000])
    assert compiled.built(compiled.COMMON).answer() == 42
    monkeypatch.setenv("PATH", "")
    assert kept.stat().st_size == len(whole)
    assert compiled.built(compiled.COMMON).answer() == 42


def test_folding_is_torchs_unshuffle():
    x = torch.randn(2, 3, 16, 24)
    assert torch.equal(fold(x, "replicate", 1), F.pixel_unshuffle(x.rot90(1, (2, 3)), 2))


@needs_compiler
@given(st.integers(1, 3), st.integers(1, 8), sides, sides, st.integers(-5, 5))
def test_compiled_folding_is_the_engines(n, channels, h, w, quarters):
    x = torch.randn(n, h, w, channels).permute(0, 3, 1, 2)
    blocks = fold(x, "replicate", quarters)
    assert torch.equal(folding.fold(x, "replicate", quarters), blocks)
    assert torch.equal(folding.unfold(blocks, quarters), unfold(blocks, quarters))
