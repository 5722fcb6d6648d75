"""The flags, messages and exit statuses that mean the same on every command."""

from __future__ import annotations

import json
import logging
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from mri_lra.errors import MriLraError, MriLraWarning, OptionError
from mri_lra.options import Progress

SCHEMA_VERSION = 1
FAILED, WRONG_USAGE, INTERRUPTED = 1, 2, 130

_PANEL = "Running"
JsonFlag = Annotated[
    bool,
    typer.Option("--json", help="Print the result as one JSON object.", rich_help_panel=_PANEL),
]
QuietFlag = Annotated[
    bool,
    typer.Option(
        "--quiet",
        "-q",
        help="Show no progress and no summary of work done.",
        rich_help_panel=_PANEL,
    ),
]
ForceFlag = Annotated[
    bool,
    typer.Option(
        "--force", help="Replace existing output files; never an input.", rich_help_panel=_PANEL
    ),
]
ThreadsOption = Annotated[
    int | None,
    typer.Option(
        "--threads",
        min=1,
        metavar="N",
        help="The most threads to use. Default: the cores allotted to this process.",
        rich_help_panel=_PANEL,
    ),
]


def printable(text: object) -> str:
    """Text from a header or a file name, with terminal control characters made harmless."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in str(text))


def tell(text: object) -> None:
    """Write a line to stderr."""
    print(printable(text), file=sys.stderr)


def print_json(result: Mapping[str, Any]) -> None:
    print(json.dumps({"schema_version": SCHEMA_VERSION, **result}, indent=2, allow_nan=False))


def print_table(columns: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a table whose cells are plain text, never markup."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column in columns:
        table.add_column(column, overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 160).print(table)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    tell(f"warning: {message}")


@contextmanager
def running(quiet: bool) -> Iterator[None]:
    """Run a command's body: warnings and notices go to stderr, and a failure is one message."""
    logger, notices = logging.getLogger("mri_lra"), _Notices()
    level = logger.level
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    logger.addHandler(notices)
    try:
        with warnings.catch_warnings():
            # Other libraries' warnings can quote header values, patient identifiers included.
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", MriLraWarning)
            warnings.showwarning = _show_warning
            yield
    except MriLraError as error:
        tell(f"error: {error}")
        raise typer.Exit(WRONG_USAGE if isinstance(error, OptionError) else FAILED) from None
    except MemoryError:
        tell("error: out of memory. Close other programs, or ask for a larger allocation.")
        raise typer.Exit(FAILED) from None
    except KeyboardInterrupt:
        tell("Interrupted.")
        raise typer.Exit(INTERRUPTED) from None
    finally:
        logger.removeHandler(notices)
        logger.setLevel(level)


@contextmanager
def progress_bar(label: str, quiet: bool) -> Iterator[Progress | None]:
    """A ``progress(done, total)`` callback that draws on stderr, if that is a terminal."""
    if quiet or not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
