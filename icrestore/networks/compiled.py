"""Builds `winograd.c` for this processor on first use, and keeps it as Python keeps bytecode.

It only saves time. Without a C compiler, or with ICRESTORE_COMPILE=0, torch computes the same.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

from icrestore.errors import IcrestoreError
from icrestore.io import store
from icrestore.io.atomic import write_atomically

SOURCE = Path(__file__).with_name("winograd.c")
COMMON = ("-O3", "-ffp-contract=fast", "-shared", "-fPIC")
# Named, and not "native": the machines of a cluster may share one installation.
INSTRUCTIONS = {"AVX512": ("-mavx512f", "-mavx512vl", "-mfma"), "AVX2": ("-mavx2", "-mfma")}
PATIENCE = 60  # seconds; it takes about two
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
    about = SOURCE.read_bytes() + repr((flags, platform.machine(), platform.libc_ver())).encode()
    name = f"winograd-{hashlib.sha256(about).hexdigest()[:16]}.so"
    places = SOURCE.parent / "__pycache__" / name, store.cache_folder() / name
    for place in places:
        with contextlib.suppress(OSError):
            if _is_whole(place):
                return ctypes.CDLL(str(place))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        target = Path(folder, name)
        command = [_compiler(), *flags, "-o", str(target), str(SOURCE)]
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
    """The compiled convolutions, or None. On Linux they share torch's own OpenMP threads."""
    if os.environ.get("ICRESTORE_COMPILE") == "0" or sys.platform == "win32":
        return None
    flags = (*COMMON, *INSTRUCTIONS.get(torch.backends.cpu.get_cpu_capability(), ()))
    for threading in (("-fopenmp",), ()) if sys.platform == "linux" else ((),):
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            return built((*flags, *threading))
    return None
