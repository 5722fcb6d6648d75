"""Reading and writing scans. Only this package knows a file format."""

from __future__ import annotations

from mri_lra.errors import InputError
from mri_lra.io.discovery import StrPath, discover
from mri_lra.io.export import files_written, write_like
from mri_lra.scan import Scan

__all__ = ["discover", "files_written", "read", "write_like"]


def read(path: StrPath) -> list[Scan]:
    """Every MR stack under `path`. Raises InputError if there is none, or one is damaged."""
    contents = discover(path)
    for series in contents.series:
        if series.damage:
            raise InputError(series.damage)
    contents.require_stacks()
    return [stack.load() for series in contents.series for stack in series.stacks]
