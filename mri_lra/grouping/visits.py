"""Which series were made in one visit to a scanner."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from datetime import date, datetime, time
from math import inf

from mri_lra.io.contents import Group
from mri_lra.io.occasion import Occasion
from mri_lra.io.occasion_reader import group_occasion

# Chosen: scans of one visit follow each other within this time, or share a study and a day.
SAME_VISIT_SECONDS = 3600


def seconds_apart(first: Occasion, second: Occasion) -> float | None:
    """None without both times. Scans without a date are taken to be of one day."""
    if first.clock is None or second.clock is None:
        return None
    start = datetime.combine(first.day or date.min, first.clock)
    return abs((datetime.combine(second.day or date.min, second.clock) - start).total_seconds())


def into_visits(groups: Sequence[Group]) -> list[list[Group]]:
    """The groups that may hold one another's repeats and noise scans, and so are read together."""
    occasions = {id(group): group_occasion(group) for group in groups}
    studies = Counter(occasion.study for occasion in occasions.values())

    def place(group: Group) -> tuple[str, str, str]:
        """The scanner and, without a date, the study or else the folder."""
        found, paths = occasions[id(group)], group.series.paths
        folder = str(paths[0].parent) if paths else ""
        return found.serial, found.station, "dated" if found.day else found.study or folder

    def order(group: Group) -> tuple[object, ...]:
        found = occasions[id(group)]
        return place(group), found.day or date.min, found.clock or time(), found.study

    def follows(before: Group, after: Group) -> bool:
        first, second = occasions[id(before)], occasions[id(after)]
        if place(before) != place(after):
            return False
        if first.study == second.study and first.day == second.day:
            return True
        # Some exports make each series a study. Patients' studies must not chain up in memory.
        joined = first.study == second.study or studies[first.study] == 1
        apart = seconds_apart(first, second)
        return joined and apart is not None and apart <= SAME_VISIT_SECONDS

    visits: list[list[Group]] = []
    for group in sorted(groups, key=order):
        if visits and follows(visits[-1][-1], group):
            visits[-1].append(group)
        else:
            visits.append([group])
    return visits


def same_visit(first: Occasion, second: Occasion) -> bool:
    """Whether two acquisitions at one scanner were made in one sitting."""
    apart, same_day = seconds_apart(first, second), first.day == second.day
    if first.study and first.study == second.study:
        return same_day or (apart or inf) <= SAME_VISIT_SECONDS
    if first.study and not (first.day and apart):
        return False  # two studies, and no times that show them to be one sitting
    return same_day if apart is None else apart <= SAME_VISIT_SECONDS
