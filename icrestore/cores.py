"""How many CPU cores this process may use, and how many threads it should start."""

import contextlib
import ctypes
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

MEMBERSHIP = Path("/proc/self/cgroup")
CGROUPS = Path("/sys/fs/cgroup")
THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")  # torch obeys either
# Read on import, because `limit_threads` writes these variables later.
_USERS_CHOICE = {name: os.environ[name] for name in THREAD_VARIABLES if os.environ.get(name)}


def _limit_files() -> Iterator[list[Path]]:
    """The files that hold a quota and its period, for this process's cgroups and those above.

    A parent's quota binds too. A container may also see its own group mounted as the root.
    """
    for line in os.fsdecode(MEMBERSHIP.read_bytes()).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:  # version 2
                yield [CGROUPS / folder / "cpu.max"]
            elif "cpu" in controllers.split(","):
                for mount in {controllers, "cpu"}:
                    names = ("cpu.cfs_quota_us", "cpu.cfs_period_us")
                    yield [CGROUPS / mount / folder / name for name in names]


def _quotas() -> Iterator[int]:
    """In cores, rounded up. A group with no quota says `max` in version 2, and -1 in version 1."""
    with contextlib.suppress(OSError):
        for files in _limit_files():
            with contextlib.suppress(OSError, ValueError):
                quota, period = map(int, b" ".join(file.read_bytes() for file in files).split())
                if quota > 0 and period > 0:
                    yield math.ceil(quota / period)


def available() -> int:
    """The machine's cores, cut down by the process's affinity and by a container's quota."""
    affinity = getattr(os, "sched_getaffinity", None)  # macOS and Windows lack it
    return min([len(affinity(0)) if affinity else os.cpu_count() or 1, *_quotas()])


@contextlib.contextmanager
def shared_by(jobs: int) -> Iterator[None]:
    """Each process started within gets the user's count of threads, or else an equal share."""
    before = {name: os.environ[name] for name in THREAD_VARIABLES if name in os.environ}
    share = dict.fromkeys(THREAD_VARIABLES, str(max(1, available() // jobs)))
    os.environ.update(_USERS_CHOICE or share)
    try:
        yield
    finally:
        for name in THREAD_VARIABLES:
            os.environ.pop(name, None)
        os.environ.update(before)


def limit_threads() -> None:
    """Keeps torch within the available cores, without importing it. For programs only.

    With the whole machine available, torch's default of one thread a physical core stands.
    """
    count = available()
    if _USERS_CHOICE or count >= (os.cpu_count() or 1):
        return
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(count)))
    if (torch := sys.modules.get("torch")) and torch.get_num_threads() > count:
        torch.set_num_threads(count)


def keep_freed_memory() -> None:
    """glibc hands large blocks back to the kernel, and every layer would fault them in again."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(-3, 32 * 2**20)  # M_MMAP_THRESHOLD
        mallopt(-1, 512 * 2**20)  # M_TRIM_THRESHOLD
