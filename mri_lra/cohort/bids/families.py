"""The images of a BIDS dataset that differ only in echo, flip, inv or part.

Each keeps its own task and receipt. One process takes them all, and denoises them at once.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence

from mri_lra.cohort.bids.layout import BidsTask
from mri_lra.cohort.task import as_family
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
    return list(map(as_family, families.values()))


def _role(task: BidsTask) -> Hashable:
    """Two files with one role, such as a ``.nii`` and its ``.nii.gz``, are copies."""
    name = task.parsed
    return task.folder, name.family, name.suffix, name.weighting, name.entities.get("part", "mag")
