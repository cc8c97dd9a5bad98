import os
import subprocess
import sys
from pathlib import Path

import pytest

from icrestore import cores

V1 = "4:memory:/other\n3:cpu,cpuacct:/docker/a\n0::/\n"


def v1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        (None, {}, 16),
        ("0::/\n", {"cpu.max": "max 100000\n"}, 16),
        ("0::/\n", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/\n", {"cpu.max": "5000 100000\n"}, 1),
        ("0::/\n", {"cpu.max": "3200000 100000\n"}, 16),
        ("0::/\n", {"cpu.max": ""}, 16),
        ("0::/a/b:c\n", {"a/b:c/cpu.max": "200000 100000\n"}, 2),
        ("0::/a/b\n", {"a/b/cpu.max": "max 100000\n", "a/cpu.max": "400000 100000\n"}, 4),
        (V1, v1("cpu,cpuacct/docker/a", 200000) | v1("cpu,cpuacct", -1), 2),
        (V1, v1("cpu", 300000), 3),
        (V1, v1("cpu", -1) | v1("cpu/other", 100000), 16),
    ],
)
def test_affinity_and_quotas_limit_the_cores(monkeypatch, membership, files, expected):
    for name, text in (files | ({"membership": membership} if membership else {})).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    monkeypatch.setattr(cores, "MEMBERSHIP", Path("membership"))
    monkeypatch.setattr(cores, "CGROUPS", Path())
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    assert cores.available() == expected


PROGRAM = """
import sys
{first}
from icrestore import cores
from icrestore.cli import app
cores.available = lambda: 1
try:
    app.main()
finally:
    print("torch" in sys.modules, __import__("torch").get_num_threads())
"""


@pytest.mark.skipif(cores.available() < 2, reason="needs two cores")
@pytest.mark.parametrize(
    ("first", "chosen", "expected"),
    [
        ("", {}, "False 1"),
        ("import torch", {}, "True 1"),
        ("", {"OMP_NUM_THREADS": "2"}, "False 2"),
    ],
)
def test_the_program_keeps_torch_within_its_cores_unless_the_user_chose(first, chosen, expected):
    plain = {name: os.environ[name] for name in os.environ if name not in cores.THREAD_VARIABLES}
    plain["MKL_DYNAMIC"] = "false"  # or MKL counts two threads of one core as one
    command = [sys.executable, "-c", PROGRAM.format(first=first), "--help"]
    printed = subprocess.check_output(command, env=plain | chosen, text=True)
    assert printed.splitlines()[-1] == expected
