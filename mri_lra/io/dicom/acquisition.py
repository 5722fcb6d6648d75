"""Acquisition parameters under their BIDS names and units. Nothing here identifies a patient."""

from __future__ import annotations

import re
from typing import Any

from mri_lra.core.outcome import Reason
from mri_lra.io import image_type as terms
from mri_lra.io.dicom import ge, vendors
from mri_lra.io.dicom.attributes import Attributes
from mri_lra.io.dicom.frames import Frame
from mri_lra.io.dicom.grids import FrameGrid

_TEXTS = {
    "Modality": ("Modality",),
    "Manufacturer": ("Manufacturer",),
    "ManufacturersModelName": ("ManufacturerModelName",),
    "SoftwareVersions": ("SoftwareVersions",),
    "ReceiveCoilName": ("ReceiveCoilName",),
    "BodyPart": ("BodyPartExamined",),
    "PatientPosition": ("PatientPosition",),
    "SeriesDescription": ("SeriesDescription",),
    "ProtocolName": ("ProtocolName",),
    "MRAcquisitionType": ("MRAcquisitionType",),
    "ScanningSequence": ("ScanningSequence",),
    "SequenceVariant": ("SequenceVariant",),
    "ScanOptions": ("ScanOptions",),
    "SequenceName": ("SequenceName", "PulseSequenceName"),
    "ParallelAcquisitionTechnique": ("ParallelAcquisitionTechnique",),
}
_NUMBERS = {
    "SeriesNumber": ("SeriesNumber",),
    "MagneticFieldStrength": ("MagneticFieldStrength",),
    "ImagingFrequency": ("ImagingFrequency", "TransmitterFrequency"),
    "EchoNumber": ("EchoNumbers",),
    "FlipAngle": ("FlipAngle",),
    "EchoTrainLength": ("EchoTrainLength",),
    "NumberOfAverages": ("NumberOfAverages",),
    "PixelBandwidth": ("PixelBandwidth",),
    "SliceThickness": ("SliceThickness",),
    "SpacingBetweenSlices": ("SpacingBetweenSlices",),
    "PercentSampling": ("PercentSampling",),
    "PercentPhaseFOV": ("PercentPhaseFieldOfView",),
    "PhaseEncodingSteps": ("NumberOfPhaseEncodingSteps", "MRAcquisitionPhaseEncodingStepsInPlane"),
    "ParallelReductionFactorInPlane": ("ParallelReductionFactorInPlane",),
    "ParallelReductionFactorOutOfPlane": ("ParallelReductionFactorOutOfPlane",),
}
_MILLISECONDS = {
    "EchoTime": ("EffectiveEchoTime", "EchoTime"),
    "InversionTime": ("InversionTimes", "InversionTime"),
}
# The chemical shift between water and fat, by which Philips states its bandwidth.
_FAT_SHIFT_PPM = 3.4


def read_acquisition(
    attributes: Attributes, grid: FrameGrid, timing: dict[str, Any]
) -> dict[str, Any]:
    """The parameters of a stack, from its first frame. Axes are those of ``Scan.data``."""
    found: dict[str, Any] = {key: attributes.text(*names) for key, names in _TEXTS.items()}
    found |= {key: attributes.number(*names) for key, names in _NUMBERS.items()}
    found |= {key: (attributes.number(*names) or 0) / 1000 for key, names in _MILLISECONDS.items()}
    found["ImageType"] = _image_type(attributes, grid.first)
    found |= timing
    found |= {key: value for key, value in _acceleration(attributes).items() if not found.get(key)}
    found |= _encoding(attributes, grid, found.get("ParallelReductionFactorInPlane"))
    found |= {trait.key: trait.value for trait in grid.first.traits if trait.key}
    return {key: _tidy(value) for key, value in found.items() if value}


def _tidy(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return int(value) if value.is_integer() else float(f"{value:.9g}")


def _image_type(attributes: Attributes, frame: Frame) -> list[str]:
    """With the component spelled out, so that a converted file is classified like its source."""
    words = [str(word) for word in attributes.values("FrameType") or attributes.values("ImageType")]
    said = terms.classify(words).term == frame.term
    words += [] if said or not frame.term else [frame.term]
    # The word MAP would turn a difference image into a quantitative map.
    named = frame.kind.name in words or frame.skip_reason is Reason.DIFFERENCE
    return words if named else [*words, frame.kind.name]


def _encoding(
    attributes: Attributes, grid: FrameGrid, acceleration: float | None
) -> dict[str, Any]:
    matrix = attributes.numbers("AcquisitionMatrix", 4) or (0.0,) * 4
    found: dict[str, Any] = {
        "FrequencyEncodingSteps": max(matrix[:2])
        or attributes.number("MRAcquisitionFrequencyEncodingSteps"),
        "AcquisitionMatrixPE": max(matrix[2:])
        or attributes.number("MRAcquisitionPhaseEncodingStepsInPlane"),
    }
    direction = attributes.text("InPlanePhaseEncodingDirection")[:3]
    if direction not in ("ROW", "COL"):
        return found
    axis, lines = ("i", grid.shape[0]) if direction == "ROW" else ("j", grid.shape[1])
    found |= {
        "InPlanePhaseEncodingDirectionDICOM": direction,
        "PhaseEncodingAxis": axis,
        "ReconMatrixPE": lines,
    }
    # A guess would ruin distortion correction, so an unstated polarity is left out.
    if (positive := _phase_is_positive(attributes)) is not None:
        found["PhaseEncodingDirection"] = axis if positive else f"{axis}-"
    return found | _readout(attributes, lines, found["AcquisitionMatrixPE"] or 0, acceleration)


def _phase_is_positive(attributes: Attributes) -> bool | None:
    siemens = vendors.csa_numbers(attributes, "PhaseEncodingDirectionPositive")
    if siemens := siemens or attributes.numbers(vendors.XA_PHASE_POSITIVE) or ():
        return bool(siemens[0])
    if (negative := attributes.number(vendors.UIH_PHASE_NEGATIVE)) in (0, 1):
        return not negative
    return ge.phase_is_positive(attributes)


def _readout(
    attributes: Attributes, lines: int, acquired: float, acceleration: float | None
) -> dict[str, float]:
    """The echo spacing and readout time that topup needs, for an image of `lines` lines."""
    prefix, spacing = "", ge.echo_spacing(attributes, acquired, acceleration)
    echo_planar = "EP" in attributes.values("ScanningSequence") and lines > 1
    if hertz := attributes.number(vendors.SIEMENS_PHASE_BANDWIDTH, vendors.XA_PHASE_BANDWIDTH):
        spacing = 1 / (hertz * lines)
    elif echo_planar and attributes.text("Manufacturer").upper().startswith("UIH"):
        tile = attributes.within(vendors.UIH_TILES)
        milliseconds = attributes.number("AcquisitionDuration") or tile.number(
            "AcquisitionDuration"
        )
        spacing = (milliseconds or 0) / 1000 / (lines - 1)
    elif (shift := attributes.number(vendors.PHILIPS_FAT_SHIFT)) and lines > 1:
        megahertz = attributes.number("ImagingFrequency", "TransmitterFrequency") or 0
        echoes = attributes.number("EchoTrainLength") or 0
        if megahertz > 0 and echoes > 1 and attributes.number(vendors.PHILIPS_EPI_FACTOR) != 1:
            # Philips has not confirmed this rule, and dcm2niix names its result likewise.
            readout = shift / (megahertz * _FAT_SHIFT_PPM) * echoes / (echoes + 1)
            prefix, spacing = "Estimated", readout / (lines - 1)
    if not spacing or not 0 < spacing < 1:
        return {}
    return {
        f"{prefix}EffectiveEchoSpacing": spacing,
        f"{prefix}TotalReadoutTime": spacing * (lines - 1),
    }


def _acceleration(attributes: Attributes) -> dict[str, float]:
    """Parallel imaging, which classic files state only in private elements."""
    found = {}
    fractions = attributes.numbers(vendors.GE_ACCELERATION, 2) or ()
    for plane, fraction in zip(("InPlane", "OutOfPlane"), fractions, strict=False):
        if 0.01 < fraction <= 1:
            found[f"ParallelReductionFactor{plane}"] = round(1 / fraction, 3)
    siemens = attributes.text(
        vendors.SIEMENS_ACCELERATION, vendors.XA_ACCELERATION, vendors.XA_SERIES_ACCELERATION
    )
    uih = attributes.text(vendors.UIH_ACCELERATION)
    if factor := re.search(r"\bp(\d+)", siemens) or re.search(r"F:(\d+(\.\d+)?)", uih):
        found["ParallelReductionFactorInPlane"] = float(factor[1])
    if (factor := re.search(r"\bs(\d+)", siemens)) and int(factor[1]) > 1:
        found["MultibandAccelerationFactor"] = float(factor[1])
    return found
