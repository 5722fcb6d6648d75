"""Folders that should hold a scan, to judge by their files' names, but hold none."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from mri_lra.core.outcome import Outcome, Reason

# A counter, a date, a UID or a hexadecimal key, with the separators within it.
_NUMBER = re.compile(r"(?:[0-9a-f]{8,}|\d+)(?:[-._]?(?:[0-9a-f]{4,}|\d+))*")
_FOLDERS_NAMED = 3  # subject, study and series


def folders_of_lookalikes(
    dicom: Sequence[Path], others: Iterable[Path], ignored: Iterable[Outcome]
) -> dict[Path, list[Outcome]]:
    """By folder, the empty or garbage files that are named like the `dicom` files elsewhere.

    A folder that holds one of those, or one of the `others` that the batch takes, is not listed.
    """
    patterns = {pattern for path in dicom for pattern in _patterns(path)}
    accounted = {path.parent for path in (*dicom, *others)}
    found = defaultdict(list)
    for file in ignored:
        path = Path(file.name)
        unusable = file.why in (Reason.EMPTY, Reason.NOT_DICOM) and path.parent not in accounted
        if unusable and _patterns(path) & patterns:
            found[path.parent].append(file)
    return found


def _patterns(path: Path) -> set[str]:
    """The name without its numbers, and that again without the name of a folder that holds it."""
    name = path.name.casefold()
    folders = (folder.casefold() for folder in path.parent.parts[-_FOLDERS_NAMED:])
    return {_NUMBER.sub("#", text) for text in (name, *(name.replace(f, "/") for f in folders))}
