"""The ``mri-lra`` command. Each subcommand parses, calls and prints, and imports lazily."""

from __future__ import annotations

import atexit
import gc
import io
import os
import sys
from contextlib import suppress
from importlib import import_module
from typing import Annotated

import typer

from mri_lra._version import __version__
from mri_lra.cli import node
from mri_lra.cli.common import SIGNALLED, CommandParser, GroupParser

_COMMANDS = (
    *("denoise", "noise", "snr", "qa", "compare", "info", "methods"),
    *("batch", "bids", "study"),
)
_ALLOCATIONS_PER_COLLECTION = 20_000

app = typer.Typer(
    name="mri-lra",
    cls=GroupParser,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"mri-lra {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Denoise MR scans and measure their SNR. Research software, not a medical device."""


for _name in _COMMANDS:
    _module = import_module(f"mri_lra.cli.{_name}")
    app.command(_name, cls=getattr(_module, "Parser", CommandParser))(_module.command)
app.add_typer(node.app, name="node")


def main() -> None:
    """Run the command line."""
    # A Windows pipe cannot encode every name that a header may hold.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    # Importing and unloading Numba's objects would spend a fifth of a short run in the collector.
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    atexit.register(gc.freeze)
    try:
        app(prog_name="mri-lra")
    except SystemExit as stop:
        if isinstance(stop.code, int) and stop.code > SIGNALLED:
            # Partial files are gone by now, and Python would wait for a thread that compiles.
            with suppress(OSError):
                sys.stdout.flush()
            os._exit(stop.code)
        raise
