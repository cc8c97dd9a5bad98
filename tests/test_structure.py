import dataclasses
import re
from pathlib import Path

import pytest

import icrestore
from icrestore.engine.noise import NOISES, Gaussian

PACKAGE = Path(icrestore.__file__).parent
MAY_IMPORT = {
    "engine": set(),
    "io": set(),
    "fast": {"engine"},
    "estimate": {"engine"},
    "psf": {"engine", "io"},
    "networks": {"engine", "estimate", "fast", "io"},
    "report": {"engine", "io"},
    "pipeline": {"engine", "estimate", "fast", "io", "networks", "psf", "report"},
    "cli": {"io", "pipeline"},
    "training": {"engine", "estimate", "fast", "io", "networks", "psf"},
    "benchmarks": {"engine", "networks", "training"},
    "paper": {"cli", "engine", "io", "networks", "psf"},
}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    source = "".join(path.read_text("utf-8") for path in (PACKAGE / layer).rglob("*.py"))
    imported = set(re.findall(r"(?:from|import) icrestore\.(\w+)", source))
    assert imported & MAY_IMPORT.keys() <= MAY_IMPORT[layer] | {layer}
    assert layer != "io" or "import torch" not in source


def test_no_solver_asks_for_an_operators_type():
    source = "".join(path.read_text("utf-8") for path in (PACKAGE / "engine").rglob("*.py"))
    assert not re.search(r"isinstance\(.*(Operator|Convolution|Downsampling|Composition)", source)


def test_the_public_names():
    expected = "Gaussian IcrestoreError ImpulseGaussian LaplaceGaussian PoissonGaussian Result "
    expected += "Scores SpeckleGaussian corrupt evaluate restore restore_file"
    assert [getattr(icrestore, name).__name__ for name in icrestore.__all__] == expected.split()


def test_a_new_noise_model_is_one_class_and_one_line(cli, png, monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class Uniform(Gaussian):
        name = "uniform"

        def sample(self, z, generator):
            return z + z.clone().uniform_(-1, 1, generator=generator) * 3**0.5 * self.sigma_g / 255

    monkeypatch.setitem(NOISES, Uniform.name, Uniform)
    cli("corrupt a.png --noise uniform --sigma-g 20")
    for method in ("fast", "pgd"):
        (row,) = cli("restore a.corrupted.png --reference a.png --json --method", method).json
        assert (row["noise"], row["psnr"] > 29) == ("uniform", True)
