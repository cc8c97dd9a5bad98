"""Makes a library's error fit into a one-line message."""

import re

LONGEST = 120  # characters
_ESCAPES = r"(?:\\x[0-9a-fA-F]{2}|\\u[0-9a-fA-F]{4})"
_BYTES = rf"""\bb(['"])(?=(?:(?!\1).)*?{_ESCAPES})(?:\\.|(?!\1)[^\\])*\1?"""


def brief(error: Exception) -> str:
    """Its text, with dots for any binary data that it quotes."""
    text = " ".join(str(error)[: 100 * LONGEST].split())
    text = re.sub(rf"{_BYTES}|{_ESCAPES}", "\0", text)
    text = re.sub("\0+", "...", "".join(c if c.isprintable() else "\0" for c in text))
    if len(text) > LONGEST:
        text = text[: LONGEST - 3] + "..."
    return text if text.strip(". ") else type(error).__name__
