"""What a report calls things. It never names a folder, since folders often name patients."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import takewhile

from mri_lra.core.scan import Scan

_NAMED = 3


def public_name(scan: Scan) -> str:
    """The name of a volume's file, or else of the stack: DICOM files' names say nothing."""
    source = scan.source
    if source is None or source.format == "dicom":
        return scan.name
    return next((path.name for path in source.paths if path.name.startswith(scan.name)), scan.name)


def common_name(names: Sequence[str]) -> str:
    """One name for several stacks, such as ``5_gre (8 stacks)`` for ``5_gre_e1`` and its like."""
    names = list(dict.fromkeys(names))
    words = zip(*(name.split("_") for name in names), strict=False)
    stem = "_".join(each[0] for each in takewhile(lambda each: len(set(each)) == 1, words))
    if len(names) > 1 and stem:
        return f"{stem} ({len(names)} stacks)"
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more
