"""When two scans have the same protocol. The three rules differ on purpose.

A repeat for subtraction must agree exactly. A QA trend allows for a scanner's rounding from week to
week. A cohort's label, which anonymised headers must give too, holds only what decides the SNR.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping
from math import isclose
from typing import Any

import numpy as np

from mri_lra.core.acquisition import sequence_tr
from mri_lra.core.scan import Kind, Scan
from mri_lra.io.occasion import stated

Setting = float | str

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
# Derived: voxels that are 10% larger can differ by a sixth once a label rounds them, as 1 and 1.2.
_NEARLY_SAME_VOXEL = 0.17
_VOXEL_LABEL = re.compile(r"(.*), ([\d.]+)×([\d.]+)×([\d.]+) mm")
_PLANES = ("sagittal", "coronal", "axial")
# Two stacks repeat each other only if their headers agree on all of these.
_PROTOCOL = (
    *("RepetitionTime", "EchoTime", "InversionTime", "FlipAngle", "PixelBandwidth"),
    *("NumberOfAverages", "ReceiveCoilName", "ScanningSequence", "SequenceName", "ImageType"),
    *("ParallelReductionFactorInPlane", "PhaseEncodingAxis"),
)
# Repeats must agree on these too. They split no QA trend, since converters write them differently.
_ENCODING = ("PhaseEncodingDirection", "bvals")
_CONTRAST = re.compile(
    r"(?<![a-z])(flair|mp2?rage|t2star|t[12]w?(?!\d)|pdw?|dwi|dti|bold|swi|stir)(?![a-z])",
    re.IGNORECASE,
)


def can_have_repeat(scan: Scan) -> bool:
    """A series holds its own repeats, and without TR and TE there is nothing to go by."""
    is_timed = scan.acquisition.get("RepetitionTime") and scan.acquisition.get("EchoTime")
    return bool(is_timed) and scan.volumes.shape[3] == 1


def same_protocol(first: Scan, second: Scan) -> bool:
    alike = (first.kind, first.slice_thickness) == (second.kind, second.slice_thickness)
    return alike and _agree(first, second, _PROTOCOL) and same_encoding(first, second)


def same_encoding(first: Scan, second: Scan) -> bool:
    return _agree(first, second, _ENCODING)


def _agree(first: Scan, second: Scan, keys: Iterable[str]) -> bool:
    return all(first.acquisition.get(key) == second.acquisition.get(key) for key in keys)


def settings_of(scan: Scan) -> dict[str, Setting]:
    header = {**scan.acquisition, "RepetitionTime": sequence_tr(scan.acquisition) or None}
    found = {name: as_setting(header.get(key)) for key, name in _SETTINGS.items()}
    normal = np.abs(scan.affine[:3, scan.slice_axis])
    in_plane = np.delete(scan.spacing, scan.slice_axis)
    found |= {
        "image type": as_setting(header.get("ImageType")),
        "plane": _PLANES[int(normal.argmax())] if scan.oriented else "",
        _MATRIX: "×".join(map(str, np.delete(scan.volumes.shape[:3], scan.slice_axis))),
        _PIXEL: as_setting(float(np.sqrt(in_plane.prod()))),
        _THICKNESS: as_setting(scan.slice_thickness or header.get("SliceThickness")),
    }
    return {name: value for name, value in found.items() if value}


def as_setting(value: Any) -> Setting:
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


def protocol_label(scan: Scan, given: str | None, trait: str) -> str:
    """`given` replaces the header's name, and `trait` tells the stacks of one series apart."""
    facts = scan.acquisition
    name = given or facts.get("SeriesDescription") or facts.get("ProtocolName")
    echo, tesla = facts.get("EchoNumber"), facts.get("MagneticFieldStrength")
    trait = trait or (f"e{echo}" if isinstance(echo, int) and echo > 1 and not given else "")
    parts = (
        _tidy(name or "") or " ".join(_CONTRAST.findall(scan.name)).upper() or "unnamed",
        trait or ("" if scan.kind == Kind.MAGNITUDE else str(scan.kind)),
        f"{_nominal(tesla):g} T" if isinstance(tesla, int | float) and 0 < tesla < 100 else "",
        "×".join(f"{step:.2g}" for step in scan.spacing) + " mm",
    )
    return ", ".join(filter(None, parts))


def nearly_same(label: str, other: str) -> bool:
    """Whether two labels differ only in case and a little in voxel size.

    One axis may differ by any amount, as it does when a slice is missing. The sizes are read from
    the labels because a cohort's stored rows hold nothing else.
    """
    first, second = (_VOXEL_LABEL.fullmatch(text.casefold()) for text in (label, other))
    if not (first and second and first[1] == second[1]):
        return False
    steps = zip(first.groups()[1:], second.groups()[1:], strict=True)
    return sum(isclose(float(a), float(b), rel_tol=_NEARLY_SAME_VOXEL) for a, b in steps) >= 2


def _tidy(name: object) -> str:
    """Names that look the same must not split a protocol in two."""
    return " ".join(unicodedata.normalize("NFC", str(name)).split())


def _nominal(tesla: float) -> float:
    """Some 3 T scanners state their true field, 2.89 T."""
    return round(tesla * 2) / 2 if tesla >= 1 else round(tesla, 2)
