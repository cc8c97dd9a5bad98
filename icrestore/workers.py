"""Runs independent tasks here, in local worker processes, or on a Dask cluster."""

import contextlib
import itertools
import logging
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from icrestore.errors import IcrestoreError, SettingError, need

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
QUEUED_PER_WORKER = 3
_ONE_AT_A_TIME = threading.Lock()  # torch has its own threads, and a worker has one model and GPU


def ranks(addresses: Iterable[str]) -> dict[str, int]:
    """Numbers the workers on each host from 0."""
    hosts = itertools.groupby(sorted(addresses), lambda address: address.rpartition(":")[0])
    return {address: rank for _, group in hosts for rank, address in enumerate(group)}


def _on_worker(function: Callable[[Task], Outcome], task: Task, known: dict[str, int]) -> Outcome:
    import torch  # noqa: PLC0415
    from distributed import get_worker  # noqa: PLC0415

    with _ONE_AT_A_TIME:
        if torch.cuda.is_available():
            rank = known.get(get_worker().address, os.getpid())
            torch.cuda.set_device(rank % torch.cuda.device_count())
        return function(task)


@contextlib.contextmanager
def _client(jobs: int, scheduler: str | None) -> Iterator[Any]:
    distributed = need("distributed", "cluster")
    with contextlib.ExitStack() as stack:
        target = scheduler
        if target is None:
            threads = str(max(1, (os.cpu_count() or 1) // jobs))
            shares = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), threads)
            spawn = {"distributed.nanny.pre-spawn-environ": shares}
            stack.enter_context(need("dask", "cluster").config.set(spawn))
            cluster = distributed.LocalCluster(
                n_workers=jobs,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            target = stack.enter_context(cluster)
        try:
            client = distributed.Client(target, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise SettingError(
                f"no Dask scheduler answers at {scheduler}: check the address"
            ) from error
        yield stack.enter_context(client)


def run(
    function: Callable[[Task], Outcome],
    tasks: Iterable[Task],
    jobs: int = 1,
    scheduler: str | None = None,
) -> Iterator[tuple[Task, Outcome | IcrestoreError]]:
    """Yields each task with its outcome, as they finish. Only a few are ever queued.

    Dask runs a lost worker's task again elsewhere. One that fails there too yields an error.
    """
    if jobs == 1 and scheduler is None:
        yield from ((task, function(task)) for task in tasks)
        return
    with _client(jobs, scheduler) as client:
        finished = need("distributed", "cluster").as_completed(loop=client.loop)
        waiting: dict[str, Task] = {}
        remaining = iter(tasks)
        while True:
            known = ranks(client.nthreads())
            room = QUEUED_PER_WORKER * max(len(known), 1) - len(waiting)
            for task in itertools.islice(remaining, max(room, 0)):
                future = client.submit(_on_worker, function, task, known, pure=False)
                waiting[future.key] = task
                finished.add(future)
            if not waiting:
                return
            future = next(finished)
            try:
                outcome = future.result()
            except Exception as error:
                cause = f"its worker failed ({type(error).__name__})"
                outcome = IcrestoreError(f"{cause}: see that worker's log")
            yield waiting.pop(future.key), outcome
