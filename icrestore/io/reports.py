"""Marks a plot, a kernel or a residual that is saved as a picture, so that no later run over its
folder takes it for an input. The mark goes where a result has its record."""

import re

_MARK = b'{"report":"%b"}'


def mark(what: str) -> bytes:
    return _MARK % what.encode()


def kind(stored: bytes | None) -> str | None:
    """What a file is, if that which it stores in place of a record is a mark."""
    found = re.fullmatch(rb'\{"report":"([a-z]+)"\}', stored or b"")
    return found[1].decode() if found else None
