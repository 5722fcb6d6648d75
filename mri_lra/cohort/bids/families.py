"""The images of a BIDS dataset that differ only in echo, flip, inv or part.

Each keeps its own task and receipt. One process takes them all, and denoises them at once.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

from mri_lra.cohort.bids.layout import BidsTask
from mri_lra.core.outcome import Reason


def in_families(tasks: Sequence[BidsTask]) -> list[BidsTask]:
    """The first task of each family, with the others as its followers."""
    copies = Counter(map(_role, tasks))
    families: dict[Hashable, list[BidsTask]] = defaultdict(list)
    for task in tasks:
        takes_part = task.verdict is None or task.verdict.why is Reason.PHASE
        related = takes_part and copies[_role(task)] == 1
        key = task.folder, task.parsed.family, task.context
        families[key if related else task.name].append(task)
    leaders = []
    for family in families.values():
        first, *others = (_with_relatives(task, family) for task in family)
        leaders.append(replace(first, followers=tuple(others)))
    return leaders


def _role(task: BidsTask) -> Hashable:
    """Two files with one role, such as a ``.nii`` and its ``.nii.gz``, are copies."""
    name = task.parsed
    return task.folder, name.family, name.suffix, name.weighting, name.entities.get("part", "mag")


def _with_relatives(task: BidsTask, family: Sequence[BidsTask]) -> BidsTask:
    relatives = tuple(other for other in family if other is not task)
    return replace(task, relatives=relatives, related=tuple(one.sources[0] for one in relatives))
