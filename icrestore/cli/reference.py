"""Prints docs/commands.md from the commands' own --help."""

import os
import subprocess
import sys


def reference() -> str:
    plain = os.environ | {"TYPER_USE_RICH": "0", "COLUMNS": "80"}
    parts = ["# Commands", "Generated from `--help` by `make reference`."]
    for command in ([], ["corrupt"], ["restore"], ["evaluate"]):
        call = [sys.executable, "-m", "icrestore", *command, "--help"]
        text = subprocess.run(call, env=plain, check=True, capture_output=True, text=True).stdout
        parts += [f"## {' '.join(['icrestore', *command])}", f"```text\n{text.strip()}\n```"]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    print(reference(), end="")
