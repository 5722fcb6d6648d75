"""Decide, from headers alone, what a run will do with each thing in its input."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from mri_lra.api.inputs import as_scan
from mri_lra.errors import InputError
from mri_lra.io import StrPath, discover
from mri_lra.io.contents import Contents, Series, Source, Stack
from mri_lra.io.destinations import Job
from mri_lra.io.geometry import reoriented
from mri_lra.io.selection import Selectors, listing, select
from mri_lra.scan import Scan


@dataclass
class Plan:
    """The jobs, and by name what is left alone (with why) and what is damaged (with the error)."""

    contents: Contents
    jobs: list[Job] = field(default_factory=list)
    skipped: list[tuple[str, str]] = field(default_factory=list)
    failures: list[tuple[str, str]] = field(default_factory=list)

    def require_work(self) -> None:
        if not (self.jobs or self.failures):
            reasons = listing(f"{name}: {reason}" for name, reason in self.skipped)
            raise InputError(
                f"{self.contents.path}: it holds nothing that may be denoised ({reasons}). "
                "Give a magnitude MR image."
            )


def plan_run(contents: Contents, selectors: Selectors) -> Plan:
    contents.require_stacks()
    plan = Plan(contents)
    for series, chosen in select(contents, selectors).items():
        stacks = [stack for stack in chosen if stack.skip_reason is None]
        carried = [stack for stack in chosen if stack.skip_reason]
        if series.damage:
            plan.failures.append((series.name, series.damage))
            continue
        if stacks:
            plan.jobs.append(Job(series, stacks, carried))
        plan.skipped += [(stack.name, stack.skip_reason or "") for stack in carried]
        plan.skipped += [(series.name, reason) for reason in dict.fromkeys(series.others)]
    return plan


def without_own_output(contents: Contents, output: Path) -> Contents:
    """Leave out what an earlier run wrote into an output folder that lies inside the input."""
    folder = Path(os.path.realpath(output))
    if Path(os.path.realpath(contents.path)) not in folder.parents or not os.path.isdir(folder):  # noqa: PTH112
        return contents

    def is_ours(series: Series) -> bool:
        inside = (folder in Path(os.path.realpath(path)).parents for path in series.paths)
        return all(instance.written_here for instance in series.instances) and all(inside)

    return replace(contents, series=tuple(s for s in contents.series if not is_ours(s)))


def plan_like(volume: Contents, like: StrPath, selectors: Selectors) -> Plan:
    """A run that puts a volume file's voxels into the DICOM stack that has the same grid."""
    if len(volume.series) != 1 or volume.series[0].format == "dicom":
        raise InputError(f"{volume.path}: --like is for a NIfTI, NRRD or MetaImage input. Drop it.")
    plan_run(volume, None).require_work()
    contents = discover(like)
    if any(series.format != "dicom" for series in contents.series):
        raise InputError(
            f"{like}: it is not DICOM. Give --like the series that the input came from."
        )
    scan, plan = as_scan(volume.path), plan_run(contents, selectors)
    plan.require_work()
    if np.iscomplexobj(scan.data):
        raise InputError(f"{volume.path}: DICOM cannot hold complex voxels. Give their magnitude.")
    matches = [
        (job.series, stack, filled)
        for job in plan.jobs
        for stack in job.stacks
        if (filled := _filled(stack, scan))
    ]
    echo_time = scan.acquisition.get("EchoTime")
    matches = [m for m in matches if m[2].acquisition.get("EchoTime") == echo_time] or matches
    if len(matches) > 1:
        raise InputError(
            f"{like}: {len(matches)} stacks have the geometry of {volume.path} "
            f"({listing(stack.name for _, stack, _ in matches)}). Choose one with --series."
        )
    if not matches:
        raise InputError(
            plan.failures[0][1]
            if plan.failures
            else f"{volume.path}: its size, position or orientation differs from every stack in "
            f"{like}. Give --like the series that it was converted from."
        )
    series, stack, filled = matches[0]
    return Plan(contents, [Job(series, [replace(stack, load=lambda: filled)])])


def _filled(stack: Stack, scan: Scan) -> Scan | None:
    """`stack` holding `scan`'s voxels, or None if their grids differ."""
    if not (stack.regular and scan.oriented) or np.prod(stack.shape) != scan.data.size:
        return None
    target = stack.load()
    voxels = reoriented(scan, target)
    if voxels is None or voxels.shape != target.volumes.shape:
        return None
    assert isinstance(target.source, Source) and isinstance(scan.source, Source)
    return replace(
        target,
        data=np.asfortranarray(voxels).reshape(target.data.shape, order="F"),
        already_denoised=scan.already_denoised,
        source=replace(target.source, history=scan.source.history),
        warnings=scan.warnings,
    )
