"""What a header says about the scanner and the protocol, and when two protocols are the same."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from math import isclose
from typing import Any

import numpy as np

from mri_lra._version import __version__
from mri_lra.core.scan import Scan, sequence_tr
from mri_lra.io.occasion import Occasion, stated
from mri_lra.phantom.records import Reading, Setting

# The header's keys that bear on a figure, and the names under which they are stored and shown.
_SETTINGS = {
    "ScanningSequence": "sequence",
    "SequenceName": "sequence name",
    "MRAcquisitionType": "acquisition",
    "RepetitionTime": "TR (s)",
    "EchoTime": "TE (s)",
    "InversionTime": "TI (s)",
    "FlipAngle": "flip angle",
    "EchoTrainLength": "echo train",
    "PixelBandwidth": "bandwidth (Hz/pixel)",
    "NumberOfAverages": "averages",
    "PercentSampling": "sampling (%)",
    "AcquisitionMatrixPE": "phase steps",
    "ParallelReductionFactorInPlane": "acceleration",
    "ParallelReductionFactorOutOfPlane": "slice acceleration",
    "InPlanePhaseEncodingDirectionDICOM": "phase direction",
}
_MATRIX, _PIXEL, _THICKNESS = "matrix", "pixel (mm)", "thickness (mm)"
# A noise scan may have another TR or flip angle, since neither changes the noise.
RECEIVER_SETTINGS = (
    *(_SETTINGS[key] for key in ("PixelBandwidth", "NumberOfAverages")),
    *(_SETTINGS["ParallelReductionFactorInPlane"], _MATRIX, _PIXEL),
)
# Scanners round a bandwidth or a shortest TE a little differently from day to day.
_SAME_NUMBER = 0.01
_PLANES = ("sagittal", "coronal", "axial")


def settings_of(scan: Scan) -> dict[str, Setting]:
    header = {**scan.acquisition, "RepetitionTime": sequence_tr(scan.acquisition) or None}
    found = {name: _setting(header.get(key)) for key, name in _SETTINGS.items()}
    normal = np.abs(scan.affine[:3, scan.slice_axis])
    in_plane = np.delete(scan.spacing, scan.slice_axis)
    found |= {
        "image type": _setting(header.get("ImageType")),
        "plane": _PLANES[int(normal.argmax())] if scan.oriented else "",
        _MATRIX: "×".join(map(str, np.delete(scan.volumes.shape[:3], scan.slice_axis))),
        _PIXEL: _setting(float(np.sqrt(in_plane.prod()))),
        _THICKNESS: _setting(scan.slice_thickness or header.get("SliceThickness")),
    }
    return {name: value for name, value in found.items() if value}


def _setting(value: Any) -> Setting:
    if isinstance(value, int | float):
        return float(f"{value:.4g}")
    return stated(" ".join(map(str, value)) if isinstance(value, list) else value)


def differing(
    first: Mapping[str, Setting], second: Mapping[str, Setting], names: Iterable[str] | None = None
) -> list[str]:
    """The names of the settings that differ, among `names` or among all."""
    return [
        name
        for name in names or {**first, **second}
        if not _same(first.get(name), second.get(name))
    ]


def _same(first: Setting | None, second: Setting | None) -> bool:
    if isinstance(first, int | float) and isinstance(second, int | float):
        return isclose(first, second, rel_tol=_SAME_NUMBER)
    return first == second


def describe(scan: Scan, occasion: Occasion) -> Reading:
    """A reading that has the header's facts, and no figure from the pixels yet."""
    header = scan.acquisition

    def text(key: str) -> str:
        return str(_setting(header.get(key)))

    element = text("CoilElement")
    coil = occasion.coil or text("ReceiveCoilName")
    if occasion.elements not in ("", coil) and not element:
        coil = f"{coil} ({occasion.elements})" if coil else occasion.elements
    day = occasion.day.isoformat() if occasion.day else None
    clock = occasion.clock.isoformat() if occasion.day and occasion.clock is not None else None
    number, description = header.get("SeriesNumber"), text("SeriesDescription")
    # Sorted values are the same in whichever direction a converter has stored the axes.
    values = np.sort(np.abs(scan.volumes[..., 0]).astype(np.float32), axis=None)
    digest = hashlib.sha256(f"{day} {clock} {occasion.serial}".encode() + values.tobytes())
    return Reading(
        fingerprint=digest.hexdigest()[:20],
        date=day,
        time=clock,
        date_problem=occasion.date_problem,
        site=occasion.site,
        station=occasion.station,
        serial=occasion.serial,
        manufacturer=text("Manufacturer"),
        model=text("ManufacturersModelName"),
        field_strength=header.get("MagneticFieldStrength") or None,
        software=text("SoftwareVersions"),
        coil=coil,
        protocol=text("ProtocolName"),
        series=f"{'' if number is None else number} {description}".strip() or stated(scan.name),
        settings=settings_of(scan),
        element=element,
        centre_frequency=header.get("ImagingFrequency") or None,
        transmit_gain=occasion.transmit_gain,
        transmit_gain_unit=str(occasion.gain_unit or ""),
        made_by=__version__,
    )


def scanner_of(reading: Reading) -> tuple[str, ...]:
    """A serial number outlasts a new station name, and an upgrade that renames the model."""
    if reading.serial:
        return reading.manufacturer.casefold()[:2], reading.serial
    return reading.site, reading.station, reading.model
