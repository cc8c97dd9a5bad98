import dataclasses
import json
import os
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
from hypothesis import settings
from PIL import Image

from icrestore.cli.app import run

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Each test has its own folder, download cache and seed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ICRESTORE_CACHE", str(tmp_path / ".cache"))
    torch.manual_seed(0)
    torch.set_flush_denormal(False)  # training turns it on


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("ICRESTORE_DATA"):
        pytest.skip("needs the public data: set ICRESTORE_DATA")
    return Path(os.environ["ICRESTORE_DATA"])


@pytest.fixture(scope="session")
def photo():
    return skimage.data.astronaut()[20:276, 100:356].astype(np.float32) / 255


@pytest.fixture(scope="session")
def small(photo):
    return photo[60:124, 80:152]


@pytest.fixture
def png(small):
    Image.fromarray(np.rint(small * 255).astype(np.uint8)).save("a.png")
    return Path("a.png")


@dataclasses.dataclass
class Ran:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return [json.loads(line, parse_constant=pytest.fail) for line in self.out.splitlines()]


@pytest.fixture
def cli(capsys):
    """Runs the program in this process. The first argument is split at spaces; the rest are not."""

    def call(words, *more, code=0):
        ran = Ran(run([*words.split(), *map(str, more)]), *capsys.readouterr())
        assert ran.code == code, ran.err
        assert "unexpected" not in ran.err
        return ran

    return call
