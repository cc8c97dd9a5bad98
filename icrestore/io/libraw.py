"""Opens a file in LibRaw, through rawpy (the `raw` extra), and keeps the library quiet."""

import contextlib
import io
import os
import threading
from collections.abc import Iterator
from typing import Any

from icrestore.errors import need

_STDERR = 2
_LOCK = threading.RLock()  # standard error is the whole process's


def rawpy() -> Any:
    return need("rawpy", "raw")


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """LibRaw prints its complaints from C, and then reports them as errors too."""
    with _LOCK, contextlib.ExitStack() as undo, open(os.devnull, "wb") as nowhere:
        with contextlib.suppress(OSError):  # there may be no standard error
            saved = os.dup(_STDERR)
            undo.callback(os.close, saved)
            undo.callback(os.dup2, saved, _STDERR)
            os.dup2(nowhere.fileno(), _STDERR)
        yield


@contextlib.contextmanager
def opened(data: bytes) -> Iterator[Any]:
    """A `RawPy` that has read the header, but not the pixels."""
    library = rawpy()
    try:
        with library.RawPy() as raw:
            with quietly():
                raw.open_buffer(io.BytesIO(data))
            yield raw
    except library.LibRawUnsufficientMemoryError as error:
        raise MemoryError from error
    except library.LibRawError as error:  # its text is bytes
        words = (part.decode() if isinstance(part, bytes) else str(part) for part in error.args)
        raise ValueError(" ".join(words)) from error


def linear(raw: Any, **options: Any) -> Any:
    """LibRaw's own development, to 16 bits, with no curve and no brightening."""
    with quietly():
        return raw.postprocess(gamma=(1, 1), no_auto_bright=True, output_bps=16, **options)
