"""Runs independent tasks here, in local worker processes, or on a Dask cluster."""

import asyncio
import contextlib
import functools
import itertools
import logging
import os
import pickle
import queue
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

from icrestore import cores
from icrestore.errors import IcrestoreError, SettingError, need

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
QUEUED_PER_WORKER = 3
POLL_SECONDS = 1.0  # between looks at the cluster's state
ANSWER_SECONDS = 10.0  # for the scheduler to answer
GRACE_SECONDS = 5.0  # before a stall is reported: Dask restarts a worker in less
REMINDER_SECONDS = 300.0  # before it is reported again
_GPUS = "icrestore-gpus"  # on the scheduler: the workers' claims, and the lock on them
_LOST_SCHEDULER = "the Dask scheduler was lost: start it again, then repeat the command"
_ONE_AT_A_TIME = threading.Lock()  # torch has its own threads, and a worker has one model and GPU
_log = logging.getLogger(__name__)  # with no handler set, a warning goes to standard error


@functools.cache
def _own_gpu(count: int) -> int:
    """Claims the GPU that the fewest live workers hold. It is kept for life, as the models are.

    Workers compete only if they share a host and number its GPUs alike.
    """
    distributed = need("distributed", "cluster")
    client, me = distributed.get_client(), distributed.get_worker().address
    pool = f"{me.rpartition(':')[0]} {os.environ.get('CUDA_VISIBLE_DEVICES', '')}"
    with distributed.Lock(_GPUS):
        others = client.nthreads().keys() - {me}
        claims = client.get_metadata([_GPUS, pool], {})
        claims = {address: gpu for address, gpu in claims.items() if address in others}
        gpu = min(range(count), key=list(claims.values()).count)
        client.set_metadata([_GPUS, pool], claims | {me: gpu})
    return gpu


def _on_worker(function: Callable[[Task], Outcome], task: Task) -> Outcome:
    import torch  # noqa: PLC0415

    with _ONE_AT_A_TIME:
        if torch.cuda.is_available() and (count := torch.cuda.device_count()) > 1:
            torch.cuda.set_device(_own_gpu(count))  # each time, since it holds for one thread
        return function(task)


def _sealed(function: Callable[..., object], *arguments: object) -> bytes:
    """A call that `pickle.loads` makes.

    Dask unpickles a task on the scheduler, and on a worker before it runs. Sealed, it needs neither
    icrestore nor torch on the scheduler, and a worker's failed import is the task's own error.
    """

    class Call:
        def __reduce__(self) -> tuple[Any, ...]:
            return function, arguments

    return need("cloudpickle", "cluster").dumps(Call())


def _is_news(record: logging.LogRecord) -> bool:
    """Dask logs a long traceback when a client is closed while it looks for a lost scheduler."""
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))


@contextlib.contextmanager
def _client(jobs: int, scheduler: str | None) -> Iterator[Any]:
    distributed = need("distributed", "cluster")
    logging.getLogger("distributed.client").addFilter(_is_news)
    with contextlib.ExitStack() as stack:
        target = scheduler
        if target is None:
            stack.enter_context(cores.shared_by(jobs))
            # By default Dask sets MKL_NUM_THREADS to 1, which torch prefers to OMP_NUM_THREADS.
            spawn: dict[str, Any] = {"distributed.nanny.pre-spawn-environ": {}}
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
            client = distributed.Client(target, timeout=ANSWER_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise SettingError(
                f"no Dask scheduler answers at {scheduler}: check the address"
            ) from error
        yield stack.enter_context(client)


def _stall(workers: Mapping[str, Mapping[str, Any]], scheduler: str | None) -> str | None:
    """What keeps tasks from running, and its fix."""
    if not workers and scheduler is None:
        return "the worker processes have stopped: if none comes back, use fewer --jobs"
    if not workers:
        return (
            f"the Dask scheduler at {scheduler} has no workers: unless some are on their way, "
            "start them with `dask worker`"
        )
    if paused := sorted(address for address in workers if workers[address]["status"] == "paused"):
        return (
            f"Dask has paused {len(paused)} of {len(workers)} workers for their memory use, first "
            f"{paused[0]}: start them again with --memory-limit 0"
        )
    return None


class _Watch:
    """Counts the workers, and reports a stall. A cluster may yet grow, so none ends the run."""

    def __init__(self, client: Any, scheduler: str | None) -> None:
        self._client, self._scheduler = client, scheduler
        self._next_look, self._next_report = 0.0, time.monotonic() + GRACE_SECONDS
        self._reported: str | None = None
        self.workers = 0

    def look(self) -> None:
        if time.monotonic() < self._next_look:
            return
        client = self._client
        if client.status != "running":
            raise IcrestoreError(_LOST_SCHEDULER)
        try:  # `scheduler_info` has no timeout, and in some versions lists only five workers
            state = client.sync(client.scheduler.identity, callback_timeout=ANSWER_SECONDS)
            self.workers, stall = len(state["workers"]), _stall(state["workers"], self._scheduler)
        except OSError:
            stall = "the Dask scheduler does not answer: check its machine and the network"
        now = time.monotonic()
        self._next_look = now + POLL_SECONDS
        if stall is None or self._reported not in (None, stall):
            self._reported, self._next_report = None, now + GRACE_SECONDS
        elif now >= self._next_report:
            _log.warning("waiting: %s", stall)
            self._reported, self._next_report = stall, now + REMINDER_SECONDS


def _reason(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())}".removesuffix(": ")


def _check_installed(client: Any, function: Callable[..., object]) -> None:
    """Ends the run if a worker cannot load `function`, since it would fail task after task."""
    answers = client.run(pickle.loads, _sealed(callable, (_on_worker, function)), on_error="return")
    for address, answer in sorted(answers.items()):
        if isinstance(answer, ImportError | AttributeError):
            raise IcrestoreError(
                f"the Dask worker at {address} cannot load icrestore ({_reason(answer)}): install "
                "this version of it for every worker"
            )


def _outcome(future: Any, function: Callable[..., object], seconds: float) -> Any:
    """Raises TimeoutError if it does not arrive, as when it was lost with its worker."""
    try:
        return future.result(seconds)
    except IcrestoreError as error:
        return error
    except need("distributed", "cluster").KilledWorker as error:
        return IcrestoreError(
            f"every worker that tried it died, last {error.last_worker.address}: if memory ran "
            "out, use fewer workers or --jobs, and start `dask worker` with --memory-limit 0"
        )
    except Exception as error:
        if future.cancelled():
            raise IcrestoreError(_LOST_SCHEDULER) from error
        if isinstance(error, TimeoutError) and future.status != "error":
            raise
        if isinstance(error, ImportError | AttributeError):  # how another version fails to load
            _check_installed(future.client, function)
        return IcrestoreError(f"its worker failed ({_reason(error)}): see that worker's log")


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
        watch = _Watch(client, scheduler)
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        waiting: dict[Any, Task] = {}
        remaining, patience = iter(tasks), ANSWER_SECONDS
        while True:
            watch.look()
            room = QUEUED_PER_WORKER * max(watch.workers, 1) - len(waiting)
            for task in itertools.islice(remaining, max(room, 0)):
                call = _sealed(_on_worker, function, task)
                future = client.submit(pickle.loads, call, key=f"icrestore-{uuid.uuid4().hex}")
                waiting[future] = task
                future.add_done_callback(finished.put)
            if not waiting:
                return
            try:
                future = finished.get(timeout=POLL_SECONDS)
                outcome = _outcome(future, function, patience)
            except queue.Empty:
                continue
            except TimeoutError:
                patience += ANSWER_SECONDS  # in case the link is only slow
                future.add_done_callback(finished.put)
                continue
            yield waiting.pop(future), outcome
