"""``mri-lra node``: run a DICOM node, and look after it."""

from __future__ import annotations

import signal
import threading
from pathlib import Path
from typing import Annotated

import typer

from mri_lra.cli.common import (
    FAILED,
    CommandParser,
    GroupParser,
    print_json,
    printable,
    running,
    show_table,
)
from mri_lra.core.signals import TERMINATIONS, handling

_FINISHED_SHOWN = 20

app = typer.Typer(
    cls=GroupParser,
    no_args_is_help=True,
    help="Receive studies over DICOM, denoise or measure them, and send the results on.",
)
Config = Annotated[
    Path,
    typer.Argument(
        metavar="CONFIG",
        help="The node's configuration file, or the output folder of a node that has none.",
        readable=False,
    ),
]
SeriesId = Annotated[
    int, typer.Argument(metavar="ID", help="The series' id, as `status` lists it.")
]


@app.command(cls=CommandParser)
def run(
    config: Annotated[
        str | None,
        typer.Argument(
            metavar="[CONFIG]",
            help="A TOML file. Without it, the node listens as MRI_LRA on 127.0.0.1:11112.",
            show_default=False,
        ),
    ] = None,
    output: Annotated[
        str | None,
        typer.Option(
            "--output", "-o", metavar="FOLDER", help="Write the results here, and send nothing."
        ),
    ] = None,
) -> None:
    """Run the node until SIGTERM or Ctrl-C. It logs to stderr, and resumes where it stopped."""
    stop = threading.Event()
    # A signal that is ignored, as under nohup, stays so.
    numbers = [n for n in (signal.SIGINT, *TERMINATIONS) if signal.getsignal(n) != signal.SIG_IGN]
    with running(quiet=False), handling(numbers, lambda *_: stop.set()):
        from mri_lra.node import run_node

        run_node(config, output=output, stop=stop)


@app.command(cls=CommandParser)
def status(
    config: Config,
    last: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=0, help="List so many finished series. Default: 20; in JSON, 2000."
        ),
    ] = None,
    json: Annotated[
        bool, typer.Option("--json", help="Print the result as one JSON object.")
    ] = False,
) -> None:
    """Show where each series stands. The exit status is 1 if the node is down or one is stuck."""
    with running(quiet=False):
        from mri_lra.node.status import LISTED, counts_text, node_status, series_table

        usual = LISTED if json else _FINISHED_SHOWN
        found = node_status(config, last=usual if last is None else last)
        if json:
            print_json(found.summary())
        else:
            if found.series:
                show_table(series_table(found))
                print(f"{found.omitted} more are not listed; see --last.\n" * bool(found.omitted))
            print(f"{'The node is running. ' * found.running}{counts_text(found)}")
            for level, texts in (("problem", found.problems), ("warning", found.warnings)):
                for text in texts:
                    print(printable(f"{level}: {text}"))
            print(printable(f"Status page, with the reports: {found.page}"))
    if not found.ok:
        raise typer.Exit(FAILED)


@app.command(cls=CommandParser)
def release(config: Config, id: SeriesId) -> None:
    """Let a held series go on as it is, or have a skipped one worked on after all."""
    with running(quiet=False):
        from mri_lra.node import release_series

        print(f"Series {id} is now {release_series(config, id)}.")


@app.command(cls=CommandParser)
def retry(config: Config, id: SeriesId) -> None:
    """Try a series again now. A result that was offered to the destination keeps its UIDs."""
    with running(quiet=False):
        from mri_lra.node import retry_series

        print(f"Series {id} is now {retry_series(config, id)}.")


@app.command(cls=CommandParser)
def drop(config: Config, id: SeriesId) -> None:
    """Give up an unfinished series, and delete its images from the spool."""
    with running(quiet=False):
        from mri_lra.node import drop_series

        print(f"Series {id} was dropped, and is listed as {drop_series(config, id)}.")


@app.command(cls=CommandParser)
def init() -> None:
    """Print a commented configuration."""
    from mri_lra.node import example_config

    print(example_config(), end="")
