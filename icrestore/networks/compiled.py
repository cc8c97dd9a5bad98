"""Builds the C files for this processor on first use, and keeps that as Python keeps bytecode.

It only saves time. Without a C compiler, or with ICRESTORE_COMPILE=0, torch does their work.
"""

import contextlib
import ctypes
import functools
import hashlib
import itertools
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from icrestore.engine.precision import processor_has
from icrestore.errors import IcrestoreError
from icrestore.io import store
from icrestore.io.atomic import write_atomically

SOURCES = sorted(Path(__file__).parent.glob("*.c"))
COMMON = ("-O3", "-ffp-contract=fast", "-shared", "-fPIC")
# Named, and not "native": the machines of a cluster may share one installation.
INSTRUCTIONS = {"AVX512": ("-mavx512f", "-mavx512vl", "-mfma"), "AVX2": ("-mavx2", "-mfma")}
PATIENCE = 60  # seconds; it takes about three
DIGEST = hashlib.sha256().digest_size


def _compiler() -> str:
    if sys.platform == "darwin":  # without the developer tools, `cc` opens a window to offer them
        subprocess.run(["xcode-select", "-p"], check=True, capture_output=True)
    if not (found := shutil.which("cc")):
        raise FileNotFoundError("cc")
    return found


def _is_whole(path: Path) -> bool:
    """A file that was cut short would crash the loader, so each ends in its own digest."""
    content = path.read_bytes()
    return hashlib.sha256(content[:-DIGEST]).digest() == content[-DIGEST:]


def built(flags: tuple[str, ...]) -> ctypes.CDLL:
    about = b"".join(source.read_bytes() for source in SOURCES)
    about += repr((flags, platform.machine(), platform.libc_ver())).encode()
    name = f"compiled-{hashlib.sha256(about).hexdigest()[:16]}.so"
    places = SOURCES[0].parent / "__pycache__" / name, store.cache_folder() / name
    for place in places:
        with contextlib.suppress(OSError):
            if _is_whole(place):
                return ctypes.CDLL(str(place))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        target = Path(folder, name)
        command = [_compiler(), *flags, "-o", str(target), *map(str, SOURCES)]
        subprocess.run(command, check=True, capture_output=True, timeout=PATIENCE)
        content = target.read_bytes()
        for place in places:
            with contextlib.suppress(OSError, IcrestoreError):
                with write_atomically(place) as stream:
                    stream.write(content + hashlib.sha256(content).digest())
                return ctypes.CDLL(str(place))
        return ctypes.CDLL(str(target))


@functools.cache
def library() -> ctypes.CDLL | None:
    """The compiled code, or None. On Linux it shares torch's own OpenMP threads."""
    if os.environ.get("ICRESTORE_COMPILE") == "0" or sys.platform == "win32":
        return None
    flags = (*COMMON, *INSTRUCTIONS.get(torch.backends.cpu.get_cpu_capability(), ()))
    wanted = {"-fopenmp": sys.platform == "linux"}
    wanted["-mavx512vnni"] = "-mavx512f" in flags and processor_has("avx512_vnni")
    # A compiler may lack either.
    for extras in itertools.product(*([(f,), ()] for f, is_so in wanted.items() if is_so)):
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            return built(sum(extras, flags))
    return None


def call(name: str, arrays: Iterable[Tensor | int | None], *numbers: Any) -> None:
    """Calls a compiled function. Its arrays come first, each a tensor, an address or null."""
    addresses = (a.data_ptr() if isinstance(a, Tensor) else a for a in arrays)
    getattr(library(), name)(*map(ctypes.c_void_p, addresses), *numbers)


class View(NamedTuple):
    """A tensor's last two axes, turned as by `rot90`. torch has no negative strides for that."""

    start: int  # the address of its first value
    rows: int
    columns: int
    down: int  # the strides, in values
    across: int

    @classmethod
    def of(cls, x: Tensor, quarters: int) -> "View":
        start, (rows, columns), (down, across) = x.data_ptr(), x.shape[-2:], x.stride()[-2:]
        for _ in range(quarters % 4):
            start += (columns - 1) * across * x.element_size()
            rows, columns, down, across = columns, rows, -across, down
        return cls(start, rows, columns, down, across)
