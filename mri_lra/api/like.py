"""Put a volume file's voxels into the DICOM stack that it was converted from."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_lra.api.plan import NOTHING_TO_DENOISE, Plan, plan_run
from mri_lra.core.geometry import reoriented
from mri_lra.core.notice import spelled
from mri_lra.core.scan import Scan
from mri_lra.errors import InputError
from mri_lra.io import StrPath, discover
from mri_lra.io.contents import Contents, Group, Selectors, Series, Stack, listing
from mri_lra.io.dicom.alignment import aligned, fits_plainly_better
from mri_lra.io.files.names import DICOM

# What tells apart stacks that share a grid, where the volume's sidecar gives it.
_TELLING_KEYS = (
    "EchoTime",
    "EchoNumber",
    "InversionTime",
    "FlipAngle",
    "CoilElement",
    "SeriesNumber",
)


def plan_like(volume: Contents, like: StrPath, selectors: Selectors) -> Plan:
    """A run that puts a volume file's voxels into the DICOM stack that has the same grid."""
    if len(volume.series) != 1 or volume.series[0].format is DICOM:
        raise InputError(
            f"{volume.path}: {spelled('like')} is for a volume file as input. Drop it."
        )
    plan_run(volume).require_work(NOTHING_TO_DENOISE)
    contents = discover(like)
    if any(series.format is not DICOM for series in contents.series):
        raise InputError(
            f"{like}: it is not DICOM. Give {spelled('like')} the series that the input came from."
        )
    contents.require_stacks()
    scan, plan = volume.stacks[0].load(), plan_run(contents, selectors)
    plan.require_work(NOTHING_TO_DENOISE)
    if np.iscomplexobj(scan.data):
        raise InputError(f"{volume.path}: DICOM cannot hold complex voxels. Give their magnitude.")
    matches = [
        (group.series, stack, *placed)
        for group in plan.groups
        for stack in group.stacks
        if (placed := _placed(stack, scan))
    ]
    for key in _TELLING_KEYS:
        value = scan.acquisition.get(key)
        matches = [m for m in matches if value and m[2].acquisition.get(key) == value] or matches
    matches = [
        match
        for match in matches
        if not any(_prefers(scan, other[2], match[2]) for other in matches if other is not match)
    ] or matches
    if len(matches) > 1:
        raise InputError(
            f"{like}: {len(matches)} stacks have the geometry of {volume.path} "
            f"({listing(stack.name for _, stack, _, _ in matches)}). Choose one with "
            f"{spelled('series')}."
        )
    if not matches:
        plan.require_undamaged()
        raise InputError(
            f"{volume.path}: its size, position or orientation differs from every stack in "
            f"{like}. Give {spelled('like')} the series that it was converted from."
        )
    series, stack, target, voxels = matches[0]
    _require_no_better_sibling(scan, target, series, stack)
    filled = _filled(target, voxels, scan)
    return Plan(contents, [Group(series, [replace(stack, load=lambda: filled)])])


def _placed(stack: Stack, scan: Scan) -> tuple[Scan, NDArray[Any]] | None:
    """`stack` loaded, and `scan`'s voxels on its grid; None if their grids differ."""
    if not (stack.regular and scan.oriented) or np.prod(stack.shape) != scan.data.size:
        return None
    target = stack.load()
    voxels = reoriented(scan, target)
    return None if voxels is None or voxels.shape != target.volumes.shape else (target, voxels)


def _prefers(scan: Scan, source: Scan, rival: Scan) -> bool:
    voxels = reoriented(scan, source)
    turned = reoriented(rival, source)
    if voxels is None or turned is None:
        return False
    return fits_plainly_better(voxels, source, replace(rival, data=turned))


def _require_no_better_sibling(scan: Scan, target: Scan, series: Series, chosen: Stack) -> None:
    """A series' echoes or polarities are alike enough to pass every other check."""
    for stack in series.stacks:
        placed = stack.name != chosen.name and _placed(stack, scan)
        if placed and _prefers(scan, placed[0], target):
            raise InputError(
                f"{scan.name}: its pixels are those of {stack.name}, not of {chosen.name}. "
                f"Choose that stack with {spelled('series')}, and check that the sidecar belongs "
                "to it."
            )


def _filled(target: Scan, voxels: NDArray[Any], scan: Scan) -> Scan:
    """`target` holding `scan`'s `voxels`, once they have been checked against its own."""
    voxels, notes = aligned(voxels, scan, target)
    assert target.source and scan.source
    return replace(
        target,
        data=np.asfortranarray(voxels).reshape(target.data.shape, order="F"),
        already_denoised=scan.already_denoised,
        source=replace(target.source, history=scan.source.history),
        warnings=(*scan.notices, *notes),
    )
