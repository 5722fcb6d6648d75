"""``mri-lra bids``"""

from __future__ import annotations

from typing import Annotated, Any

import typer

from mri_lra.cli.batch import show
from mri_lra.cli.common import COHORT_FLAGS, CommandParser, progress_bar, with_flags
from mri_lra.options import OPTIONS

_LEVELS = ("participant", "group")
_SESSION_FLAGS = ("--session-label", "--session_label")


class Parser(CommandParser):
    """Reads ``--session_label a b`` after the level as ``--session_label a --session_label b``."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words: list[str] = []
        for word in args:
            has_level = any(earlier in _LEVELS for earlier in words)
            if has_level and not word.startswith("-") and _ends_with_a_session(words):
                words.append(_SESSION_FLAGS[0])
            words.append(word)
        return super().parse_args(ctx, words)


def _ends_with_a_session(words: list[str]) -> bool:
    flag, equals, _ = words[-1].partition("=")
    return (
        flag in _SESSION_FLAGS if equals else any(word in _SESSION_FLAGS for word in words[-2:-1])
    )


@with_flags(*COHORT_FLAGS)
def command(
    bids_dir: Annotated[str, typer.Argument(metavar="BIDS_DIR", help="The dataset's root.")],
    output: Annotated[
        str,
        typer.Argument(
            metavar="OUTPUT_DIR", help="The result's root, such as derivatives/mri_lra."
        ),
    ],
    level: Annotated[
        str,
        typer.Argument(
            metavar="participant|group",
            help="participant denoises; group then writes the cohort page and the summaries.",
        ),
    ],
    json: bool,
    quiet: bool,
    # An option takes one value, so the labels after the first arrive as arguments.
    more_labels: Annotated[list[str] | None, typer.Argument(metavar="LABEL", hidden=True)] = None,
    labels: Annotated[
        list[str] | None,
        typer.Option(
            "--participant-label",
            metavar="LABEL...",
            help="Only these participants, with or without sub-. Default: all. "
            "Also spelled --participant_label.",
        ),
    ] = None,
    app_labels: Annotated[
        list[str] | None, typer.Option("--participant_label", hidden=True)
    ] = None,
    sessions: Annotated[
        list[str] | None,
        typer.Option(
            _SESSION_FLAGS[0],
            metavar="LABEL...",
            help="Only these sessions, with or without ses-. Default: all. "
            "Also spelled --session_label.",
        ),
    ] = None,
    layout: Annotated[
        str | None,
        typer.Option(
            "--layout",
            metavar="derivative|raw",
            help="derivative, the default, holds only the results. raw is the whole dataset under "
            "its own names, for fMRIPrep or QSIPrep to take in its place.",
        ),
    ] = None,
    # Further spellings stand apart, as the help would cut a row of them short.
    app_sessions: Annotated[list[str] | None, typer.Option(_SESSION_FLAGS[1], hidden=True)] = None,
    cpus: Annotated[
        int | None,
        typer.Option(
            "--n_cpus", metavar="N", help="Same as --threads. Also spelled --n-cpus or --nprocs."
        ),
    ] = None,
    app_cpus: Annotated[int | None, typer.Option("--n-cpus", "--nprocs", hidden=True)] = None,
    skip_validator: Annotated[
        bool,
        typer.Option(
            "--skip_bids_validator",
            help="Accepted as other BIDS Apps do. The input is never validated. "
            "Also spelled --skip-bids-validator or --skip-bids-validation.",
        ),
    ] = False,
    app_skip_validator: Annotated[
        bool, typer.Option("--skip-bids-validator", "--skip-bids-validation", hidden=True)
    ] = False,
    **keywords: Any,
) -> None:
    """Denoise a BIDS dataset into a derivatives dataset or a raw one, as a BIDS App."""
    if level not in _LEVELS:
        raise typer.BadParameter(f"the level is {level!r}. Give participant or group.")
    labels = [*(labels or ()), *(app_labels or ())]
    if more_labels and not labels:
        raise typer.BadParameter(f"put --participant-label before {more_labels[0]!r}.")
    chosen: dict[str, Any] = {
        "participant_label": [*labels, *(more_labels or ())] or None,
        "session_label": [*(sessions or ()), *(app_sessions or ())] or None,
    }
    if layout is not None:
        chosen["layout"] = layout
    if keywords["threads"] is None:
        keywords["threads"] = OPTIONS["threads"].checked(
            "n_cpus", app_cpus if cpus is None else cpus
        )
    from mri_lra.cohort import run_bids, summarise_bids

    dry_run, force = keywords["dry_run"], keywords["force"]
    if level == "group":
        result = summarise_bids(bids_dir, output, **chosen, dry_run=dry_run, force=force)
    else:
        with progress_bar("Scans", quiet) as progress:
            result = run_bids(bids_dir, output, **chosen, progress=progress, **keywords)
    show(result, json=json, quiet=quiet, dry_run=dry_run and level == "participant")
