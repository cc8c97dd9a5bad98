"""The `icrestore` program: its commands, and its exit codes."""

import gc
import logging
import signal
import sys
from typing import Annotated

import typer

import icrestore
from icrestore import cores
from icrestore.cli import console
from icrestore.cli.corrupt import corrupt
from icrestore.cli.evaluate import evaluate
from icrestore.cli.restore import restore
from icrestore.errors import SettingError, describe

_LOGGING = ("tifffile", "imagecodecs", "liffile", "czifile", "nibabel.global", "pydicom")

app = typer.Typer(
    name="icrestore",
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["--help", "-h"]},
)
for command in (corrupt, restore, evaluate):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"icrestore {icrestore.__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool,
        typer.Option("--version", help="Print the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Restore blurred, downsampled pictures with mixed noise, such as Poisson-Gaussian."""


def run(arguments: list[str], program: typer.Typer = app, name: str = "icrestore") -> int:
    """0: all done. 1: some picture failed. 2: bad usage. 130: interrupted."""
    try:
        return int(program(arguments or ["--help"], prog_name=name, standalone_mode=False) or 0)
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except typer.TyperException as error:
        message = getattr(error, "format_message", error.__str__)()
        console.say(f"error: {message.rstrip('.')}: see --help")
        return 2
    except Exception as error:
        console.say(f"error: {describe(error)}")
        return 2 if isinstance(error, SettingError) else 1


def launch(program: typer.Typer, name: str) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that partial files are removed
    for library in _LOGGING:  # what they log about a file, its error says
        logging.getLogger(library).setLevel(logging.CRITICAL)
    cores.keep_freed_memory()
    cores.limit_threads()
    code = run(sys.argv[1:], program, name)
    if code == 130:
        console.say("interrupted: what was finished is kept")
    gc.freeze()  # or Python searches all of torch's objects for cycles before it exits
    sys.exit(code)


def main() -> None:
    launch(app, "icrestore")
