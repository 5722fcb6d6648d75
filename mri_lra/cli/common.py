"""What every command shares: flags made from declarations, messages and exit statuses."""

from __future__ import annotations

import functools
import inspect
import json
import logging
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Annotated, Any, get_type_hints

import typer
from typer.core import TyperCommand, TyperGroup

from mri_lra.cli.signals import Terminated, raising_on_termination
from mri_lra.core.formatting import without_controls
from mri_lra.core.notice import spelling_flags
from mri_lra.core.progress import Progress
from mri_lra.core.table import Table
from mri_lra.errors import MriLraError, MriLraWarning, OptionError
from mri_lra.options import OPTIONS, Option

SCHEMA_VERSION = 1
_PANEL_ORDER = {"Method": -2, "Noise": -1, "Running": 1}  # any other heading comes between
FAILED, WRONG_USAGE = 1, 2
SIGNALLED = 128  # plus the signal's number, as shells report it
Command = Callable[..., None]


class _BareSwitches:
    """Typer 0.30 shows ``<bool>`` beside each switch that has no metavar, its own --help too."""

    def get_params(self, ctx: Any) -> Any:
        parameters = super().get_params(ctx)  # type: ignore[misc]
        for parameter in parameters:
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""
        return parameters


class CommandParser(_BareSwitches, TyperCommand):
    pass


class GroupParser(_BareSwitches, TyperGroup):
    pass


def printable(text: object) -> str:
    """Text from a header or a file name, with terminal control characters made harmless."""
    return without_controls(text, keep="\n")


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


def show_table(table: Table) -> None:
    print_table(table.titles, table.rows)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())


def _show_once(shown: set[str], message: Warning | str, *_: object, **__: object) -> None:
    if str(message) not in shown:
        shown.add(str(message))
        tell(f"warning: {message}")


@contextmanager
def running(quiet: bool) -> Iterator[None]:
    """Run a command's body: warnings and notices go to stderr, and a failure is one message."""
    logger, notices = logging.getLogger("mri_lra"), _Notices()
    level = logger.level
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    logger.addHandler(notices)
    try:
        with warnings.catch_warnings(), raising_on_termination(), spelling_flags():
            # Other libraries' warnings can quote header values, patient identifiers included.
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", MriLraWarning)
            warnings.showwarning = functools.partial(_show_once, set())
            yield
    except MriLraError as error:
        if os.environ.get("MRI_LRA_TRACEBACK"):
            traceback.print_exception(error)
        tell(f"error: {error}")
        raise typer.Exit(WRONG_USAGE if isinstance(error, OptionError) else FAILED) from None
    except MemoryError:
        tell("error: out of memory. Close other programs, or ask for a larger allocation.")
        raise typer.Exit(FAILED) from None
    except KeyboardInterrupt as stop:
        number = stop.number if isinstance(stop, Terminated) else signal.SIGINT
        with suppress(OSError):  # the terminal may have gone
            tell("Interrupted." if number == signal.SIGINT else "Terminated.")
        raise typer.Exit(SIGNALLED + number) from None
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


def flag(metavar: str, text: str, kind: type = str, group: str = "Files") -> Option:
    """A flag that takes a value, and is not one of `OPTIONS`."""
    return Option(None, text, kind, metavar=metavar, group=group)


def switch(text: str, group: str = "Running", default: bool = False) -> Option:
    return Option(default, text, bool, group=group)


InputArgument = Annotated[
    str,
    typer.Argument(
        metavar="INPUT", help="A NIfTI, NRRD, MHA or MGZ file, or DICOM as a file, folder or zip."
    ),
]
_SHARED = {
    **OPTIONS,
    "series": flag(
        "SERIES",
        "Only this series number, series UID, stack name or part of a description. May be "
        "repeated; `mri-lra info` lists them.",
        list,
    ),
    "keep_dtype": switch(
        "Write a volume in the input's stored type and scaling, not as float32. DICOM always does.",
        "Files",
    ),
    "reports": switch(
        "Write each scan's quality report. Its SNR is still measured.", "Files", True
    ),
    "noise_maps": switch("Write each scan's noise SD, from the model that was used.", "Files"),
    "config": flag(
        "FILE.toml",
        "Take the settings in this file's table named denoise. Flags override them.",
        group="Running",
    ),
    "dry_run": switch("List what would be done, and write nothing."),
    "scheduler": flag(
        "ADDRESS",
        "Run on the workers of this Dask scheduler, which must see the same files.",
        group="Running",
    ),
    "force": switch("Replace existing output files; never an input."),
    "json": switch("Print the result as one JSON object."),
    "quiet": switch("Show no progress and no summary of work done."),
}
COHORT_FLAGS = (
    *(*OPTIONS, "series", "keep_dtype", "reports", "noise_maps"),
    *("dry_run", "scheduler", "config", "force"),
)


def with_flags(*shared: str, **own: Option) -> Callable[[Command], Command]:
    """Give a command its `own` flags, some `shared` ones by name, ``--json`` and ``--quiet``.

    Their values reach it as the keywords of the same names in Python. It runs under `running`.
    """
    flags = own | {name: _SHARED[name] for name in (*shared, "json", "quiet")}

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(context: typer.Context, **given: Any) -> None:
            with running(given["quiet"]):
                values = {name: _keyword(name, flags[name], given[name]) for name in flags}
                keywords = given | values
                if (config := keywords.pop("config", None)) is not None:
                    from mri_lra.api.config import with_config

                    typed = {name: values[name] for name in flags if _was_typed(context, name)}
                    del typed["config"]
                    keywords |= with_config(config, flags, typed)
                command(**keywords)

        hints = get_type_hints(command, include_extras=True)
        parameters = [
            parameter.replace(kind=parameter.KEYWORD_ONLY, annotation=hints[name])
            for name, parameter in inspect.signature(command).parameters.items()
            if name not in flags and parameter.kind is not parameter.VAR_KEYWORD
        ]
        only = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter("context", only, annotation=typer.Context))
        for name in sorted(flags, key=lambda name: _PANEL_ORDER.get(flags[name].group, 0)):
            parameters.append(_parameter(name, flags[name]))
        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {entry.name: entry.annotation for entry in parameters}
        return wrapper

    return decorate


def _was_typed(context: typer.Context, name: str) -> bool:
    source = context.get_parameter_source(name)
    return source is not None and source.name == "COMMANDLINE"


def _parameter(name: str, option: Option) -> inspect.Parameter:
    """The option as Typer reads it. One that is on by default gets a ``--no-`` flag."""
    spelling, text, default = name.replace("_", "-"), option.help, option.default
    kind: Any = str if option.reads else option.kind
    if option.kind in (dict, list):
        kind, default = list[str], None
    elif default is True:
        spelling, text, default = f"no-{spelling}", f"Do not {text[0].lower()}{text[1:]}", False
    metavar = "|".join(option.choices) if option.choices and not option.reads else option.metavar
    names = ("--quiet", "-q") if name == "quiet" else (f"--{spelling}",)
    declared = typer.Option(
        *names, metavar=None if kind is bool else metavar, help=text, rich_help_panel=option.group
    )
    annotation = Annotated[kind | None, declared]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )


def _keyword(name: str, option: Option, given: Any) -> Any:
    if option.kind is dict:
        return dict(map(_setting, given or ()))
    return not given if option.default is True else option.checked(name, given)


def _setting(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name.strip() and equals):
        raise typer.BadParameter(f"{text!r} is not NAME=VALUE.", param_hint="--set")
    return name.strip(), value.strip()
