"""Edit a source dataset into one of a derived series. docs/dicom.md lists every change."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from pydicom.dataset import Dataset
from pydicom.uid import generate_uid

from mri_lra.core.provenance import PROVENANCE_KEY, Provenance
from mri_lra.io.dicom.attributes import Attributes
from mri_lra.io.dicom.frames import sop_class_of

_SUFFIX = "_LRA"
_RESEARCH_ONLY = " [for research use only]"
_LONGEST_DESCRIPTION = 64
_LONGEST_TEXT = 1024
_SMOOTHING = ("113087", "Smoothing")
_SOURCE_IMAGE = ("121322", "Source image for image processing operation")
_PROCESSING_EQUIPMENT = ("109102", "Processing Equipment")
# No longer true of an edited object.
_STALE = (
    *("DigitalSignaturesSequence", "MACParametersSequence", "DataSetTrailingPadding"),
    *("SmallestPixelValueInSeries", "LargestPixelValueInSeries", "InstanceCreatorUID"),
)


@dataclass(frozen=True)
class NewSeries:
    uid: str = field(default_factory=lambda: generate_uid(None))
    created: datetime = field(default_factory=datetime.now)


def move_to_series(
    dataset: Dataset, series: NewSeries, number: int, provenance: Provenance
) -> None:
    """Give an object its identity in the new series. This comes after `mark_derived`."""
    _set(dataset, "SOPClassUID", sop_class_of(dataset))
    _set(dataset, "SOPInstanceUID", generate_uid(None))
    _set(dataset, "SeriesInstanceUID", series.uid)
    _set(dataset, "SeriesNumber", number)
    description = Attributes([dataset]).text("SeriesDescription", "ProtocolName") or "MR"
    _set(dataset, "SeriesDescription", derived_description(description))
    _set(dataset, "InstanceCreationDate", f"{series.created:%Y%m%d}")
    _set(dataset, "InstanceCreationTime", f"{series.created:%H%M%S}")
    for keyword in ("ConcatenationUID", "SOPInstanceUIDOfConcatenationSource"):
        if keyword in dataset:  # the parts of a concatenation must agree on the new value
            _set(
                dataset, keyword, generate_uid(entropy_srcs=[series.uid, str(dataset.get(keyword))])
            )
    for keyword in _STALE:
        dataset.pop(keyword, None)
    # No model name or software version: converters take those for the scanner's.
    equipment = Dataset()
    equipment.Manufacturer = PROVENANCE_KEY
    equipment.PurposeOfReferenceCodeSequence = [_code(*_PROCESSING_EQUIPMENT)]
    equipment.ContributionDateTime = f"{series.created:%Y%m%d%H%M%S}"
    line = provenance.line[: _LONGEST_TEXT - len(_RESEARCH_ONLY)]
    equipment.ContributionDescription = line + _RESEARCH_ONLY
    _append(dataset, "ContributingEquipmentSequence", equipment)


def mark_derived(dataset: Dataset, frames: Mapping[int, Provenance]) -> None:
    """Say that `frames`, by index, were processed, and from which image."""
    dataset.pop("IconImageSequence", None)
    if dataset.get("PerFrameFunctionalGroupsSequence"):
        _mark_enhanced(dataset, frames)
        return
    kept = Attributes([dataset]).values("ImageType")[2:]
    _set(dataset, "ImageType", ["DERIVED", "SECONDARY", *kept])
    _describe_derivation(dataset, _source_image(dataset), next(iter(frames.values())))


def derived_description(text: str) -> str:
    """Converters match words at either end of a description, so a long one loses its middle."""
    # Some validators count bytes, so a description that passed them must still do so.
    in_bytes = len(text.encode()) <= _LONGEST_DESCRIPTION
    result, kept = text + _SUFFIX, _LONGEST_DESCRIPTION // 2
    while len(result.encode() if in_bytes else result) > _LONGEST_DESCRIPTION:
        result, kept = f"{text[:kept]}..{text[-kept:]}{_SUFFIX}", kept - 1
    return result


def _mark_enhanced(dataset: Dataset, frames: Mapping[int, Provenance]) -> None:
    groups = dataset.PerFrameFunctionalGroupsSequence
    shared = (dataset.get("SharedFunctionalGroupsSequence") or [Dataset()])[0]
    _unshare(shared, groups, "DerivationImageSequence")
    if len(frames) < len(groups):
        _unshare(shared, groups, "MRImageFrameTypeSequence")
    origins = set()
    for index, group in enumerate(groups):
        types = group.get("MRImageFrameTypeSequence") or shared.get("MRImageFrameTypeSequence")
        frame_type = Attributes(types or []).values("FrameType")
        if index in frames:
            if frame_type:
                _set(types[0], "FrameType", ["DERIVED", *frame_type[1:]])
            source, item = _source_image(dataset), Dataset()
            source.ReferencedFrameNumber = index + 1
            _describe_derivation(item, source, frames[index])
            _append(group, "DerivationImageSequence", item)
        elif "DerivationImageSequence" not in group:  # a group is in every frame or in none
            group.DerivationImageSequence = []
        origins.add("DERIVED" if index in frames or frame_type[:1] == ["DERIVED"] else "ORIGINAL")
    kept = Attributes([dataset]).values("ImageType")[1:]
    _set(dataset, "ImageType", ["DERIVED" if len(origins) == 1 else "MIXED", *kept])
    _append(dataset, "SourceImageEvidenceSequence", _evidence(dataset))


def _unshare(shared: Dataset, groups: list[Dataset], keyword: str) -> None:
    if keyword in shared:
        for group in groups:
            group.add(copy.deepcopy(shared[keyword]))
        del shared[keyword]


def _describe_derivation(target: Dataset, source: Dataset, provenance: Provenance) -> None:
    line = provenance.line[:_LONGEST_TEXT]
    earlier = Attributes([target]).text("DerivationDescription")[
        : max(0, _LONGEST_TEXT - len(line) - 2)
    ]
    _set(target, "DerivationDescription", provenance.after(earlier)[:_LONGEST_TEXT])
    _append(target, "DerivationCodeSequence", _code(*_SMOOTHING))
    _append(target, "SourceImageSequence", source)


def _reference(dataset: Dataset) -> Dataset:
    item = Dataset()
    item.ReferencedSOPClassUID = sop_class_of(dataset)
    item.ReferencedSOPInstanceUID = dataset.get("SOPInstanceUID")
    return item


def _source_image(dataset: Dataset) -> Dataset:
    item = _reference(dataset)
    item.SpatialLocationsPreserved = "YES"
    item.PurposeOfReferenceCodeSequence = [_code(*_SOURCE_IMAGE)]
    return item


def _evidence(dataset: Dataset) -> Dataset:
    series, study = Dataset(), Dataset()
    series.SeriesInstanceUID = dataset.get("SeriesInstanceUID")
    series.ReferencedSOPSequence = [_reference(dataset)]
    study.StudyInstanceUID = dataset.get("StudyInstanceUID")
    study.ReferencedSeriesSequence = [series]
    return study


def _code(value: str, meaning: str) -> Dataset:
    item = Dataset()
    item.CodeValue, item.CodingSchemeDesignator, item.CodeMeaning = value, "DCM", meaning
    return item


def _set(dataset: Dataset, keyword: str, value: Any) -> None:
    """Replace the whole element, as the old one may have a wrong VR or an unreadable value."""
    dataset.pop(keyword, None)
    setattr(dataset, keyword, value)


def _append(dataset: Dataset, keyword: str, item: Dataset) -> None:
    _set(dataset, keyword, [*(dataset.get(keyword) or []), item])
