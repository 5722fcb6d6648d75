"""Siemens XA exports a run as classic images with one series for each time point.

The parts are numbered 18001, 18002 and so on. They are read as one series, and written back as
parts that converters will join again.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence

from mri_lra.io.dicom.frames import RUN_STEP, Instance


def run_key(instance: Instance) -> Hashable | None:
    """What the parts of one run share, or None if the object is numbered as no part is."""
    if not instance.splittable or (instance.series_number or 0) <= RUN_STEP:
        return None
    return instance.study_uid, (instance.series_number or 0) // RUN_STEP, instance.description


def join_runs(groups: Sequence[list[Instance]]) -> list[list[Instance]]:
    """The objects of each series, with the parts of each run as one, in their order."""
    candidates = defaultdict(list)
    for index, group in enumerate(groups):
        candidates[run_key(group[0]) or index].append(group)
    joined = []
    for parts in candidates.values():
        if len(parts) > 1 and _is_one_run(parts):
            parts.sort(key=lambda part: part[0].series_number or 0)
            joined.append([instance for part in parts for instance in part])
            for instance in joined[-1]:
                instance.run_number = parts[0][0].series_number
        else:
            joined += parts
    return joined


def _is_one_run(parts: list[list[Instance]]) -> bool:
    """Repeats of a protocol may share a thousand too, but each starts its own count and clock."""
    if len({part[0].series_number for part in parts}) < len(parts):  # exported twice
        return False
    starts = {part[0].series_time for part in parts}
    if len(starts) == 1 and all(starts):
        return True
    counts = [
        {(frame.volume_key, frame.kind, frame.echo) for one in part for frame in one.frames}
        for part in parts
    ]
    return sum(map(len, counts)) == len(set().union(*counts))
