import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import icrestore
from icrestore.cli.reference import reference
from icrestore.paper.demo import demo
from icrestore.psf import shapes

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "weights/README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("script", blocks("docs/recipes.md", "sh"), ids=lambda text: text[10:40])
def test_recipes(small, script):
    Image.fromarray((small * 255).astype("u1")).save("photo.jpg")
    counts = np.random.default_rng(0).poisson(small.transpose(2, 0, 1) * 500).astype("u2")
    Path("frames").mkdir()
    for name in ("frames/a.tif", "frames/b.tif"):
        tifffile.imwrite(name, counts, imagej=True, metadata={"axes": "ZYX"})
    tifffile.imwrite("psf.tif", shapes.gaussian(1))
    fits.writeto("galaxy.fits", counts[0] - 130.0)
    before = set(Path().rglob("*"))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(
        ["bash", "-eo", "pipefail", "-c", script], env=os.environ | {"PATH": path}, check=True
    )
    assert set(Path().rglob("*")) > before


def test_python_examples():
    namespace = {}
    exec("\n".join(blocks("docs/python.md", "python")), namespace)
    assert isinstance(namespace["ours"], icrestore.Result)


def test_the_command_reference_is_current():
    assert (ROOT / "docs/commands.md").read_text("utf-8") == reference(), "run make reference"


def test_the_demo():
    assert float(re.search(r"gain of ([\d.]+)", demo(Path("demo.png")))[1]) > 5
    assert Image.open("demo.png").width > 600


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
