"""One picture restored once, and the store that keeps each such run as it finishes."""

import ast
import dataclasses
import functools
import hashlib
import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np

import icrestore
from icrestore.engine.noise import Noise
from icrestore.engine.solvers.methods import METHODS
from icrestore.errors import DivergenceError, IcrestoreError
from icrestore.io import formats, provenance, store
from icrestore.io.atomic import write_atomically
from icrestore.io.picture import Picture
from icrestore.layout import quantise
from icrestore.networks import compiled, published, registry
from icrestore.paper import data
from icrestore.psf import kernels

VERSION = 1
# Seconds for each million pixels on one core, with the bundled priors.
_FAST_COST, _CALL_COST = 12.0, 4.0


@dataclasses.dataclass(frozen=True)
class Run:
    picture: str
    kernel: str
    noise: Noise
    scale: int = 1
    settings: tuple[tuple[str, Any], ...] = ()  # further arguments of icrestore.restore
    crop: int | None = None
    shown: bool = False  # keep its picture, and its PSNR at each iteration

    def get(self, key: str, default: Any = None) -> Any:
        return dict(self.settings).get(key, default)

    def measure(self) -> tuple[np.ndarray, np.ndarray]:
        """The clean picture and its measurement, which is the same for every method."""
        x = data.picture(self.picture, self.crop)
        seed = zlib.crc32(repr((self.picture, self.kernel, self.noise, self.scale)).encode())
        return x, icrestore.corrupt(
            x, kernel=self.kernel, noise=self.noise, scale=self.scale, seed=seed
        )

    @property
    def warm(self) -> bool:
        """Whether it runs `fast`, for itself or for a start."""
        method = METHODS.get(self.get("method"))
        return method is None or (method.warm and not self.get("preset"))

    @property
    def cost(self) -> float:
        """A rough guess, in seconds on one core."""
        pixels = self.crop**2 if self.crop else 256**2 if self.picture in data.SET3C else 481 * 321
        calls = 0.0
        if method := METHODS.get(self.get("method")):
            usual = 400 if self.get("preset") else min(method.stop.limit, 25)
            calls = self.get("iterations", usual) * (method.denoisers.count("gs") + 0.2)
            calls *= 20 if self.get("denoiser") in published.NETWORKS else 1
        return pixels / 1e6 * (self.warm * _FAST_COST + calls * _CALL_COST)


@functools.cache
def _code() -> bytes:
    """The tuned settings live in the code, so a change to it is a change of setting."""
    root = Path(icrestore.__file__).parent
    sources = [
        p for part in ("engine", "networks", "pipeline") for p in root.glob(f"{part}/**/*.py")
    ]
    sources += [root / "evaluation.py", root / "degradation.py"]
    trees = (ast.dump(ast.parse(path.read_bytes())) for path in sorted(sources))
    in_c = (path.read_text() for path in compiled.SOURCES)
    return hashlib.sha256("".join([*trees, *in_c]).encode()).digest()


@functools.cache
def _inputs(picture: str, kernel: str) -> bytes:
    arrays = data.picture(picture), kernels.load(kernel)[0]
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()


def _weights(run: Run) -> list[Path]:
    names = registry.split(run.get("denoiser", "gs")) if run.get("method") in METHODS else []
    paths = [registry.bundled_path("fast")] * run.warm
    for name in names:
        if name in published.NETWORKS:
            file, url = published.NETWORKS[name].files[3]
            paths.append(store.fetch(f"weights/{file}", url))
        elif name != "tv":
            given = registry.kind_and_file(name)[1]
            paths.append(registry.bundled_path(name) if name in registry.DENOISERS else given)
    return paths


@dataclasses.dataclass(frozen=True)
class Store:
    """A run's file is named after everything that its result depends on."""

    folder: Path

    def path(self, run: Run) -> Path:
        parts = [repr(run).encode(), _code(), _inputs(run.picture, run.kernel)]
        parts += (provenance.shared_checksum(path).encode() for path in _weights(run))
        return self.folder / f"{hashlib.sha256(b''.join(parts)).hexdigest()[:24]}.json"

    def load(self, run: Run) -> dict[str, Any] | None:
        try:
            found = json.loads(self.path(run).read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        if found["version"] > VERSION:
            raise IcrestoreError(f"{self.path(run)} is from a newer icrestore: upgrade to read it")
        return found

    def image(self, run: Run) -> np.ndarray | None:
        path = self.path(run).with_suffix(".png")
        return formats.read(path).pixels if path.exists() else None

    def save(self, run: Run, found: dict[str, Any], image: np.ndarray | None) -> None:
        if image is not None:
            formats.write(self.path(run).with_suffix(".png"), Picture(image, "YXS"))
        with write_atomically(self.path(run)) as stream:
            stream.write(json.dumps({"version": VERSION, "run": repr(run), **found}).encode())


def perform(run: Run) -> tuple[dict[str, Any], np.ndarray | None]:
    """The run's figures, and its picture if that is shown. A run that diverges has no PSNR."""
    (x, y), rows = run.measure(), list[dict[str, float]]()
    try:
        result = icrestore.restore(
            y,
            kernel=run.kernel,
            noise=run.noise,
            scale=run.scale,
            boundary="circular",
            reference=x if run.shown else None,
            progress=(lambda _, row: rows.append(row)) if run.shown else None,
            **dict(run.settings),
        )
    except DivergenceError:
        return {"psnr": None, "history": rows}, None
    found = vars(icrestore.evaluate(result.image, x)) | {"history": rows}
    found |= {"iterations": result.iterations, "seconds": result.seconds}
    return found, quantise(255 * result.image, np.dtype(np.uint8)) if run.shown else None
