import numpy as np
import pytest


@pytest.fixture
def restore(cli):
    """Restores with little work, and so little noise that the pixels hardly change."""

    def call(words, *more, code=0):
        quick = "--kernel none --noise gaussian --sigma-g 0.05 --iterations 1"
        return cli(f"restore {words} {quick}", *more, code=code)

    return call


@pytest.fixture(scope="session")
def stack():
    """Smooth planes, each far from the others and from its own mirror images."""
    z, c, y, x = np.indices((2, 2, 12, 20))
    noise = np.random.default_rng(0).integers(0, 20, z.shape)
    return (200 + 1200 * z + 600 * c + 50 * y + 30 * x + noise).astype(np.uint16)
