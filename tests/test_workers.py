import itertools
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster
from PIL import Image

from icrestore import workers
from icrestore.cli import batch

QUICK = "--kernel shake1 --noise gaussian --sigma-g 5"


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


def test_workers_on_one_host_get_different_gpus():
    assert workers.ranks(["tcp://a:2", "tcp://b:1", "tcp://a:1"]) == {
        "tcp://a:1": 0,
        "tcp://a:2": 1,
        "tcp://b:1": 0,
    }
