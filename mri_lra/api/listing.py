"""What ``mri-lra info`` shows: each thing in an input, what would be done with it, and why."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from mri_lra.io.contents import Contents, Series, Stack
from mri_lra.io.selection import Selectors, select


def list_contents(contents: Contents, selectors: Selectors) -> list[dict[str, Any]]:
    """A row of JSON values for each stack, and for each series' other objects or damage.

    Studies are numbered from 1, which tells patients apart without naming them.
    """
    uids = dict.fromkeys(s.instances[0].study_uid for s in contents.series if s.instances)
    studies = {uid: number for number, uid in enumerate(uids, 1)}
    rows = []
    for series, chosen in select(contents, selectors).items():
        shared = {
            "name": series.name,
            "study": studies[series.instances[0].study_uid] if series.instances else None,
            "series": series.number,
            "description": series.description,
            "format": series.format,
            "first_file": str(series.instances[0].origin if series.instances else series.paths[0]),
            **dict.fromkeys(("kind", "shape", "spacing")),
        }
        in_folder = series.format != "dicom" and contents.path.is_dir()
        rows += [shared | row for row in _rows(series, chosen, in_folder)]
    return rows


def _rows(series: Series, chosen: Sequence[Stack], in_folder: bool) -> Iterator[dict[str, Any]]:
    if series.damage:
        yield {"action": "fail", "reason": series.damage}
        return
    aside = "carry" if any(stack.skip_reason is None for stack in chosen) else "skip"
    for stack in chosen:
        yield {
            "name": stack.name,
            "series": stack.number,
            "kind": str(stack.kind),
            "shape": list(stack.shape),
            "spacing": [round(step, 4) for step in stack.spacing],
            "action": aside if stack.skip_reason else "denoise",
            "reason": stack.skip_reason or "; ".join(_remarks(stack, in_folder)),
        }
    for reason, count in Counter(series.others).items():
        yield {"action": aside, "reason": f"{reason} ({count} files)" if count > 1 else reason}


def _remarks(stack: Stack, in_folder: bool) -> Iterator[str]:
    yield f"{stack.kind} image"
    if stack.already_denoised:
        yield "already denoised once"
    if not stack.regular:
        yield "uneven slices, so DICOM output only"
    if in_folder:
        yield "name the file itself, or use batch"
