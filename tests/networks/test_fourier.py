import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from icrestore.engine.data_step import data_step
from icrestore.engine.operators import blur_operator, laplacian
from icrestore.networks import compiled, fourier

pytestmark = pytest.mark.skipif(compiled.library() is None, reason="needs a C compiler")
sides = st.sampled_from([8, 16, 24, 32, 40, 56, 64, 72, 120, 168, 200, 280, 392])


def parts(count, channels, h, w):
    kernel = torch.rand(count, 1, 5, 7)
    blur = blur_operator(kernel / kernel.sum((2, 3), keepdim=True), (h, w), 1)
    residual = 0.1 * torch.randn(count, channels, h, w)
    weight = 200 * torch.rand_like(residual) * (torch.rand(h, w) > 0.2)
    sizes = torch.tensor([0.02, 0.003, 0.003])[:channels, None, None]
    return blur, residual, weight, sizes / (laplacian(residual) + 0.05)[None]


@given(st.integers(1, 3), st.sampled_from([1, 3]), sides, sides, st.integers(1, 9))
def test_the_data_step_is_torchs(count, channels, h, w, steps):
    inputs = *parts(count, channels, h, w), steps
    found, expected = data_step(*inputs, shortcut=fourier.solve), data_step(*inputs)
    assert not torch.equal(found, expected)
    torch.testing.assert_close(found, expected, atol=2e-5, rtol=0)


@pytest.mark.parametrize("tolerance", [1e-5, 1e-3, 10])
def test_it_stops_where_torch_does(tolerance):
    inputs = *parts(1, 3, 48, 56), 40, None, tolerance
    found = data_step(*inputs, shortcut=fourier.solve)
    torch.testing.assert_close(found, data_step(*inputs), atol=2e-6, rtol=0)
    assert (found - data_step(*inputs[:-1])).abs().max() > 2e-5


def test_a_residual_of_zero_changes_nothing():
    blur, residual, *others = parts(1, 3, 16, 16)
    assert not data_step(blur, 0 * residual, *others, 5, shortcut=fourier.solve).any()


def test_chromas_that_differ_are_left_to_torch():
    blur, residual, weight, prior = parts(1, 3, 24, 16)
    inputs = blur, residual, weight, prior * torch.tensor([1, 1, 2])[:, None, None], 5
    assert torch.equal(data_step(*inputs, shortcut=fourier.solve), data_step(*inputs))


@pytest.mark.parametrize(
    "shape", [(1, 3, 20, 16), (1, 3, 16, 88), (1, 2, 16, 16), (1, 1, 8, 2304), (1, 1, 8, 8, 8)]
)
def test_so_are_sizes_that_it_has_no_transform_for(shape):
    assert not fourier.suits(torch.empty(shape))


def test_threads_change_nothing():
    inputs, before = (*parts(1, 3, 120, 168), 8), torch.get_num_threads()
    systems = []
    data_step(*inputs, shortcut=lambda *system: systems.append(system))
    expected = fourier.solve(*systems[0])
    try:
        torch.set_num_threads(3)
        assert torch.equal(fourier.solve(*systems[0]), expected)
    finally:
        torch.set_num_threads(before)
