"""The node's log. It names a series by its id alone, and so holds nothing about a patient."""

from __future__ import annotations

import time

from mri_lra.core.announcing import announce
from mri_lra.core.formatting import without_controls
from mri_lra.core.notice import Notice
from mri_lra.node.journal import Entry, Journal, State


def log(text: str) -> None:
    line = f"{time.strftime('%Y-%m-%d %H:%M:%S')} {without_controls(text)}"
    announce(Notice.note("node", line))


def move(
    journal: Journal, entry: Entry, state: State, reason: str | None = None, **changes: object
) -> bool:
    """Put a series into `state`, and say so. False if something else has moved it meanwhile."""
    moved = journal.update(entry, state=state, reason=reason, **changes)
    if moved and (state, reason) != (entry.state, entry.reason):
        log(f"series {entry.id}: {state}{f' ({reason})' if reason else ''}")
    return moved
