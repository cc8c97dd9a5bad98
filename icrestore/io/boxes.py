"""The boxes that AVIF and JPEG XL files are made of (ISO base media)."""

import struct
from collections.abc import Iterator


def boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The type and contents of each."""
    start = 0
    while start + 8 <= len(data):
        (size, kind), header = struct.unpack_from(">I4s", data, start), 8
        if size == 1:
            size, header = struct.unpack_from(">Q", data, start + 8)[0], 16
        size = size or len(data) - start
        if not header <= size <= len(data) - start:
            raise ValueError("cut short")
        yield kind, data[start + header : start + size]
        start += size
