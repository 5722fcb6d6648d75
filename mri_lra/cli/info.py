"""``mri-lra info``"""

from __future__ import annotations

from typing import Any

import typer

from mri_lra.cli.common import FAILED, InputArgument, print_json, print_table, printable, with_flags


@with_flags("series", "kind")
def command(
    source: InputArgument, series: list[str] | None, kind: Any, json: bool, quiet: bool
) -> None:
    """List the stacks in an input, and what `denoise` would do with each and why."""
    from mri_lra.api.plan import list_contents
    from mri_lra.io import discover

    contents = discover(source, volumes=True)
    if not contents.series:
        contents.require_stacks()
    rows = list_contents(contents.taken_as(kind, series), series)
    if json:
        ignored = [file.summary("file") for file in contents.ignored]
        print_json({"stacks": rows, "ignored": ignored})
    else:
        columns = ("Stack", "Size", "Voxel (mm)", "Action", "Why")
        if len({row["study"] for row in rows} - {None}) > 1:
            print_table(("Study", *columns), [(row["study"] or "", *_cells(row)) for row in rows])
        else:
            print_table(columns, [_cells(row) for row in rows])
        for file in () if quiet else contents.ignored:
            print(printable(f"Ignored: {file.name} ({file.reason})"))
    if any(row["action"] == "fail" for row in rows):
        raise typer.Exit(FAILED)


def _cells(row: dict[str, Any]) -> tuple[str, ...]:
    size = "x".join(map(str, row["shape"] or ()))
    voxel = " x ".join(f"{step:.3g}" for step in row["spacing"] or ())
    return row["name"], size, voxel, row["action"], row["reason"]
