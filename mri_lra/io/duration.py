"""How long a scan took, where its header says so."""

from __future__ import annotations

import re
from math import inf

from mri_lra.core.scan import Scan
from mri_lra.io import sidecars
from mri_lra.io.dicom import vendors
from mri_lra.io.dicom.attributes import frame_attributes
from mri_lra.io.dicom.files import name_of, read_header
from mri_lra.io.dicom.frames import Frame
from mri_lra.io.dicom.load import DicomSource
from mri_lra.io.files.faults import parsing


def stated_seconds(scan: Scan) -> float | None:
    """It is never worked out from TR and the matrix, which leave out most ways to speed a scan."""
    # United Imaging fills the standard element with milliseconds, at times of one readout only.
    if re.match("uih|united imaging", str(scan.acquisition.get("Manufacturer")), re.IGNORECASE):
        return None
    if isinstance(scan.source, DicomSource):
        seconds = _in_dicom(scan.source.grid.first)
    else:
        keys = sidecars.fields(getattr(scan.source, "sidecars", {})) or {}
        seconds = keys.get("AcquisitionDuration")
    return float(seconds) if isinstance(seconds, int | float) and 0 < seconds < inf else None


def _in_dicom(frame: Frame) -> float | None:
    origin = frame.instance.origin
    with parsing(name_of(origin), "the DICOM header"):
        header = next(frame_attributes(read_header(origin)[0], [frame.index]))
        if seconds := header.number("AcquisitionDuration"):
            return seconds
        if microseconds := header.number(vendors.GE_DURATION):
            return microseconds / 1e6
        # Siemens' other forms, such as "TA 00.01", may be the time of one slice.
        clock = re.fullmatch(r"TA (\d+):(\d\d)", header.text(vendors.SIEMENS_DURATION))
        return 60 * int(clock[1]) + int(clock[2]) if clock else None
