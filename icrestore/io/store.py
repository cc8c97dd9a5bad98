"""Finds the files that ship with icrestore, and fetches those that may not."""

import hashlib
import http.client
import os
import sys
import urllib.request
from pathlib import Path

from icrestore.errors import IcrestoreError
from icrestore.io.atomic import write_atomically


def bundled(folder: str) -> Path:
    """`kernels` or `weights`: inside an installed package, or beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder


def data_folder() -> Path | None:
    return Path(folder) if (folder := os.environ.get("ICRESTORE_DATA")) else None


def cache_folder() -> Path:
    if folder := os.environ.get("ICRESTORE_CACHE"):
        return Path(folder)
    from platformdirs import user_cache_path  # noqa: PLC0415  training runs without it

    return user_cache_path("icrestore")


def fetch(name: str, url: str, sha256: str | None = None) -> Path:
    """The file at `name` under ICRESTORE_DATA, else in the cache, downloading it there once."""
    cached = cache_folder() / name
    if (data := data_folder()) and (data / name).is_file():
        return data / name
    if not cached.is_file():
        try:
            _download(url, cached, sha256)
        except (OSError, http.client.HTTPException) as error:
            raise IcrestoreError(
                f"could not download {url} ({getattr(error, 'reason', error)}): fetch it elsewhere "
                f"and save it as {cached}, or as {name} under ICRESTORE_DATA"
            ) from error
    return cached


def _download(url: str, target: Path, sha256: str | None) -> None:
    from rich.console import Console  # noqa: PLC0415  training runs without rich
    from rich.progress import DownloadColumn, Progress  # noqa: PLC0415

    columns = (*Progress.get_default_columns(), DownloadColumn())
    quiet = not sys.stderr.isatty()
    with (
        urllib.request.urlopen(url, timeout=20) as response,
        write_atomically(target) as stream,
        Progress(*columns, console=Console(stderr=True), transient=True, disable=quiet) as bar,
    ):
        size, digest = int(response.headers.get("Content-Length", 0)), hashlib.sha256()
        task = bar.add_task(target.name, total=size or None)
        while block := response.read(2**18):
            digest.update(block)
            bar.advance(task, stream.write(block))
        if stream.tell() < size or response.headers.get_content_type() == "text/html":
            raise OSError("the answer was not the whole file")
        if sha256 and digest.hexdigest() != sha256:
            raise OSError("its SHA-256 is not the expected one")
