"""Read the Occasion of a scan or a series, whatever its format."""

from __future__ import annotations

from contextlib import suppress

from mri_lra.core.scan import Scan
from mri_lra.errors import InputError
from mri_lra.io import sidecars
from mri_lra.io.contents import Group
from mri_lra.io.dicom.load import DicomSource
from mri_lra.io.dicom.occasion import dicom_occasion, instance_occasion
from mri_lra.io.occasion import Occasion, sidecar_occasion


def scan_occasion(scan: Scan) -> Occasion:
    if isinstance(scan.source, DicomSource):
        return dicom_occasion(scan.source.grid.first)
    return sidecar_occasion(sidecars.fields(getattr(scan.source, "sidecars", {})) or {})


def group_occasion(group: Group) -> Occasion:
    """Without reading a file's voxels. A fault is reported later, when they are read."""
    series = group.series
    with suppress(InputError):
        if frame := next((frame for one in series.instances for frame in one.frames), None):
            return dicom_occasion(frame)
        if series.damage and series.instances:
            return instance_occasion(series.instances[0])
        if series.paths:
            return sidecar_occasion(sidecars.fields(sidecars.read(series.paths[0])) or {})
        return scan_occasion(group.stacks[0].load())
    return Occasion()
