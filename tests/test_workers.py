import itertools
import json
import logging
import os
import re
import signal
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from PIL import Image

from icrestore import IcrestoreError, cores, workers
from icrestore.cli import batch

QUICK = "--kernel shake1 --noise gaussian --sigma-g 5"
ROOT = Path(__file__).parents[1]
NO_ICRESTORE = {"icrestore.py": "raise ModuleNotFoundError(\"No module named 'icrestore'\")"}
TWO_GPUS = {
    "torch.py": """
class cuda:
    chosen = []
    is_available, device_count, set_device = lambda: True, lambda: 2, chosen.append
"""
}


@pytest.fixture(scope="module")
def cluster():
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **quiet) as running:
        yield running


@pytest.fixture
def local(cli, png):
    Path("in").mkdir()
    for n in range(10):
        Image.open(png).rotate(10 * n).save(f"in/{n}.png")
    cli(f"restore in -o local {QUICK}")
    return results("local")


def results(folder):
    return np.array([Image.open(f"{folder}/{n}.png") for n in range(10)], int)


def test_jobs_equal_local_results(cli, local):
    Path("in/broken.png").write_text("no")
    assert len(cli(f"restore in -o out --jobs 2 --json {QUICK}", code=1).json) == 11
    assert np.abs(results("out") - local).max() <= 1


def test_killing_a_worker_loses_nothing(cli, local, cluster, monkeypatch):
    victims = [cluster.workers[0].pid]
    monkeypatch.setattr(
        batch, "_announce", lambda *_: victims and os.kill(victims.pop(), signal.SIGKILL)
    )
    cli(f"restore in -o out --scheduler {cluster.scheduler_address} {QUICK}")
    assert not victims
    assert np.abs(results("out") - local).max() <= 1


def test_the_queue_is_bounded(cluster):
    tasks = iter(range(100_000))
    outcomes = workers.run(abs, tasks, scheduler=cluster.scheduler_address)
    assert all(task == outcome for task, outcome in itertools.islice(outcomes, 5))
    outcomes.close()
    assert next(tasks) <= 5 + 2 * workers.QUEUED_PER_WORKER


class Recipe:
    """Runs the commands in docs/recipes.md on loopback. The scheduler has no icrestore."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def _start(self, command, more, modules):
        page = (ROOT / "docs/recipes.md").read_text("utf-8").replace("\\\n", "")
        line = re.search(rf"^dask {command} .*", page, re.MULTILINE)[0]
        assert re.search("--host (HOST|NODE) --dashboard-address 127.0.0.1:", line)
        line = re.sub("HOST|NODE", "127.0.0.1", re.sub(r"tcp://\S+", "", line))
        path = self.folder / str(len(self.processes))
        path.mkdir()
        for name, source in modules.items():
            (path / name).write_text(source)
        words = [*line.replace(":8787", ":0").split(), *more.split(), "--scheduler-file", "../at"]
        environment = os.environ | {"PYTHONPATH": f"{path}{os.pathsep}{ROOT}"}
        self.processes.append(
            psutil.Popen([sys.executable, "-m", *words], env=environment, cwd=path)
        )
        return self.processes[-1]

    def start_scheduler(self):
        self._start("scheduler", "--port 0", NO_ICRESTORE)
        self.client = Client(scheduler_file=str(self.folder / "at"), set_as_default=False)
        self.address = self.client.scheduler.address

    def start_worker(self, more="", modules=TWO_GPUS):
        return self._start("worker", f"--nworkers 1 --no-nanny {more}", modules)

    def wait_for(self, *statuses):
        while [w["status"] for w in self.client.scheduler_info()["workers"].values()] != [
            *statuses
        ]:
            time.sleep(0.05)

    def run(self, function, tasks):
        return dict(workers.run(function, tasks, scheduler=self.address))


@pytest.fixture
def recipe(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "GRACE_SECONDS", 0.2)
    monkeypatch.setattr(workers, "POLL_SECONDS", 0.05)
    previous = signal.signal(signal.SIGALRM, lambda *_: pytest.fail("the run hung"))
    signal.alarm(180)
    running = Recipe(tmp_path)
    try:
        running.start_scheduler()
        with running.client:
            yield running
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, previous)
        for process in running.processes:
            if process.poll() is None:
                process.kill()
                process.wait()


def test_a_worker_keeps_its_gpu_and_a_replacement_takes_the_free_one(recipe):
    def report(_):
        time.sleep(0.05)
        return os.getpid(), frozenset(sys.modules["torch"].cuda.chosen)

    def gpus():
        recipe.wait_for("running", "running")
        found = {}
        while len(found) < 2:
            found |= dict(recipe.run(report, range(6)).values())
        return found

    started = [recipe.start_worker(), recipe.start_worker()]
    before = gpus()
    first, second = sorted(started, key=lambda process: min(before[process.pid]))
    assert before == {first.pid: {0}, second.pid: {1}}
    sockets = [socket for process in recipe.processes for socket in process.net_connections()]
    assert {socket.laddr.ip for socket in sockets if socket.status == "LISTEN"} == {"127.0.0.1"}
    first.kill()
    recipe.wait_for("running")
    replacement = recipe.start_worker()
    assert gpus() == {replacement.pid: {0}, second.pid: {1}}


def test_a_stalled_run_says_why_and_goes_on_once_mended(recipe, monkeypatch):
    said = []

    def mend(_, stall):
        said.append(stall)
        if "paused" in stall:
            starved.kill()
        else:
            recipe.start_worker()

    starved = recipe.start_worker("--memory-limit 1MB")
    recipe.wait_for("paused")
    monkeypatch.setattr(workers._log, "warning", mend)
    assert recipe.run(abs, [-1, -2]) == {-1: 1, -2: 2}
    assert len(said) == 2
    assert re.search("paused 1 of 1 .* tcp://127.0.0.1.* --memory-limit 0", said[0])
    assert re.search("has no workers: .*dask worker", said[1])


def test_an_outcome_lost_with_the_last_worker_is_waited_for_aloud(recipe, monkeypatch):
    only = recipe.start_worker()
    recipe.wait_for("running")
    monkeypatch.setattr(workers, "ANSWER_SECONDS", 1)
    outcomes = workers.run(abs, [-1, -2], scheduler=recipe.address)
    first = next(outcomes)
    while any(recipe.client.processing().values()):
        time.sleep(0.05)
    only.kill()
    monkeypatch.setattr(workers._log, "warning", lambda *_: recipe.start_worker())
    assert dict([first, *outcomes]) == {-1: 1, -2: 2}


def test_a_worker_without_icrestore_and_a_lost_scheduler_end_the_run(recipe, monkeypatch, caplog):
    bare = recipe.start_worker(modules=NO_ICRESTORE)
    with pytest.raises(IcrestoreError, match=r"at tcp://127.*No module named 'icrestore'.*install"):
        recipe.run(abs, [1])
    bare.kill()
    monkeypatch.setattr(workers, "ANSWER_SECONDS", 2)
    monkeypatch.setattr(workers._log, "warning", lambda *_: recipe.processes[0].kill())
    monkeypatch.setattr(logging.getLogger("distributed.client"), "handlers", [caplog.handler])
    recipe.client.close()
    with pytest.raises(IcrestoreError, match="scheduler was lost"):
        recipe.run(abs, [1])
    assert "Traceback" not in caplog.text


def test_a_failed_task_shows_its_reason(cluster):
    outcomes = dict(workers.run(json.loads, ["1", "no"], scheduler=cluster.scheduler_address))
    assert outcomes["1"] == 1
    assert "JSONDecodeError: Expecting value" in str(outcomes["no"])


@pytest.mark.parametrize(
    ("chosen", "expected"), [({}, ["4", "4"]), ({"OMP_NUM_THREADS": "3"}, ["3", None])]
)
def test_local_workers_share_the_cores_unless_the_user_chose(monkeypatch, chosen, expected):
    Path("torch.py").write_text(TWO_GPUS["torch.py"].replace("True", "False"))
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(cores, "available", lambda: 8)
    monkeypatch.setattr(cores, "_USERS_CHOICE", chosen)
    monkeypatch.setenv("OMP_NUM_THREADS", "8")  # as `limit_threads` leaves it
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    seen = dict(workers.run(os.getenv, cores.THREAD_VARIABLES, jobs=2))
    assert [seen[name] for name in cores.THREAD_VARIABLES] == expected
    assert [os.getenv(name) for name in cores.THREAD_VARIABLES] == ["8", None]
