"""The choice of torch's build, with a stand-in for the environment's Python."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PINNED = ["torch==2.14.1", "torchvision==0.29.1"]
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the choice is made only on Linux")


def program(name, body):
    Path(name).write_text(f"#!/bin/sh\n{body}\n")
    Path(name).chmod(0o755)
    return os.path.abspath(name)


@pytest.fixture
def tool(monkeypatch):
    """On a machine with no NVIDIA card and no torch."""
    spec = importlib.util.spec_from_file_location("cpu_torch", ROOT / ".ci/cpu_torch.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    monkeypatch.setenv("PATH", os.getcwd())
    monkeypatch.setattr(module, "NVIDIA_DEVICES", ["nvidiactl"])
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    return module


def calls(tool, requirements=PINNED, failing="nothing"):
    Path("calls").write_text("")
    body = f'echo "$* retries=$UV_HTTP_RETRIES" >> calls; test "$2" != {failing}'
    tool.main(requirements, program("python", body))
    return Path("calls").read_text().splitlines()


def test_with_no_card_the_cpu_build_is_installed(tool, capsys):
    _, last = calls(tool)
    assert f"--torch-backend cpu {' '.join(PINNED)} torch torchvision retries=0" in last
    assert "usual" not in capsys.readouterr().out


@pytest.mark.parametrize(("failing", "count"), [("pip", 1), ("uv", 2)])
def test_a_build_that_cannot_be_fetched_is_tried_once_and_left_to_pip(tool, capsys, failing, count):
    assert len(calls(tool, failing=failing)) == count
    assert "the usual, larger one" in capsys.readouterr().out


@pytest.mark.parametrize("sign", ["nvidia-smi", "nvidiactl"])
def test_a_card_gets_the_usual_build(tool, sign):
    program(sign, "")
    assert calls(tool) == []


def test_a_torch_that_was_chosen_or_is_installed_stays(tool, monkeypatch):
    for chosen in (["torch==2.14.1+cu130"], ["torch.whl"], ["torch", "--index-url", "mine"]):
        assert calls(tool, chosen) == []
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: name == "torch")
    assert calls(tool) == []


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize("choice", [[], ["CPU_TORCH=0"]])
def test_make_tries_it_before_pip_unless_told_not_to(tmp_path, choice):
    command = ["make", "-n", "install", f"VENV={tmp_path}/new", *choice]
    shown = subprocess.check_output(command, cwd=ROOT, text=True, env={"PATH": os.environ["PATH"]})
    before, _ = shown.split("pip install")
    assert ("cpu_torch.py torch==" in before) == (not choice)
