"""Training pictures in one small file, for a machine that has no copy of their folder.

A pack is a ZIP archive of AVIF files, at the highest quality that fits. Reading one needs only
Pillow.
"""

import bisect
import io
import zipfile
from pathlib import Path

import numpy as np
from PIL import Image

from icrestore.errors import IcrestoreError
from icrestore.io.atomic import write_atomically

LARGEST = 34_000_000  # bytes
QUALITIES = range(50, 100, 3)
SAMPLED = 16  # the quality is chosen on one picture in so many


def _encoded(picture: np.ndarray, quality: int) -> bytes:
    stream = io.BytesIO()
    is_grey = (picture == picture[..., :1]).all()
    chroma = "4:0:0" if is_grey else "4:4:4"
    Image.fromarray(picture).save(stream, "avif", quality=quality, subsampling=chroma, speed=8)
    return stream.getvalue()


def write(pictures: list[np.ndarray], path: Path, largest: int = LARGEST) -> int:
    """Packs 8-bit RGB pictures, and returns the quality that they were given."""
    sample = pictures[::SAMPLED]
    share = sum(p.size for p in sample) / sum(p.size for p in pictures)

    def expected_size(quality: int) -> int:
        return round(sum(len(_encoded(picture, quality)) for picture in sample) / share)

    for quality in QUALITIES[: bisect.bisect(QUALITIES, largest, key=expected_size)][::-1]:
        with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
            for index, picture in enumerate(pictures):
                archive.writestr(f"{index:06}.avif", _encoded(picture, quality))
        if packed.tell() <= largest:
            with write_atomically(path) as stream:
                stream.write(packed.getvalue())
            return quality
    raise IcrestoreError(f"the pictures do not fit in {largest / 1e6:g} MB: give fewer of them")


def read(path: Path) -> list[np.ndarray]:
    try:
        with zipfile.ZipFile(path) as archive:
            files = (io.BytesIO(archive.read(name)) for name in archive.namelist())
            return [np.asarray(Image.open(file).convert("RGB")) for file in files]
    except (OSError, zipfile.BadZipFile) as error:
        raise IcrestoreError(f"{path} is not a pack of pictures ({error})") from error
