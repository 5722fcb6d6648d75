"""Read each series' Occasion, whatever its format, and sort series into visits to a scanner."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, time

from mri_lra.core.scan import Scan
from mri_lra.errors import InputError
from mri_lra.io import sidecars
from mri_lra.io.contents import Group
from mri_lra.io.dicom.load import DicomSource
from mri_lra.io.dicom.occasion import dicom_occasion
from mri_lra.io.occasion import SAME_VISIT_SECONDS, Occasion, seconds_apart, sidecar_occasion


def scan_occasion(scan: Scan) -> Occasion:
    if isinstance(scan.source, DicomSource):
        return dicom_occasion(scan.source.grid.first)
    return sidecar_occasion(sidecars.fields(getattr(scan.source, "sidecars", {})) or {})


def _group_occasion(group: Group) -> Occasion:
    """Without reading a file's voxels. A fault is reported later, when they are read."""
    series = group.series
    with suppress(InputError):
        if frame := next((frame for one in series.instances for frame in one.frames), None):
            return dicom_occasion(frame)
        if series.paths:
            return sidecar_occasion(sidecars.fields(sidecars.read(series.paths[0])) or {})
        return scan_occasion(group.stacks[0].load())
    return Occasion()


def into_visits(groups: Sequence[Group]) -> list[list[Group]]:
    """The groups that may hold one another's repeats and noise scans, and so are read together."""
    occasions = {id(group): _group_occasion(group) for group in groups}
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
