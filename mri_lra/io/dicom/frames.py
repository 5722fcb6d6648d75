"""From one file's header to light records of the slices that it holds."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset

from mri_lra.core.notice import Notice
from mri_lra.core.provenance import PROVENANCE_KEY, denoising_line
from mri_lra.core.scan import Kind
from mri_lra.core.storage import Storage
from mri_lra.io import image_type as terms
from mri_lra.io.dicom import ge, vendors
from mri_lra.io.dicom.attributes import Attributes, frame_attributes
from mri_lra.io.dicom.clocks import Clocks, read_clocks, time_of_day
from mri_lra.io.dicom.diffusion import Gradient, Vector, read_gradient
from mri_lra.io.dicom.files import Origin, name_of, syntax_of
from mri_lra.io.dicom.tiles import Tile, read_tiles
from mri_lra.io.files import limits
from mri_lra.io.files.faults import damaged, unusable

MR_CLASSES = (
    uid.MRImageStorage,
    uid.EnhancedMRImageStorage,
    uid.LegacyConvertedEnhancedMRImageStorage,
)
# Siemens XA gives each run a thousand series numbers.
RUN_STEP = 1000
_XA_SOFTWARE = re.compile(r"\bXA\d")
_GE_COMPONENTS = {1: "PHASE", 2: "REAL", 3: "IMAGINARY"}
_CONTRASTS = {
    **dict.fromkeys(("W", "WATER"), "water"),
    **dict.fromkeys(("F", "FAT"), "fat"),
    **dict.fromkeys(("IP", "IN_PHASE"), "inphase"),
    **dict.fromkeys(("OP", "OUT_PHASE", "OPP_PHASE", "OUT_OF_PHASE"), "outphase"),
}
# What puts the repeats of a position in acquisition order, the most telling first.
_VOLUME_KEYS = (
    ("TemporalPositionIndex", "TemporalPositionIdentifier"),
    (vendors.PHILIPS_DIFFUSION_ORDER,),
    (vendors.PHILIPS_B_NUMBER,),
    (vendors.PHILIPS_GRADIENT_NUMBER,),
    (vendors.PHILIPS_PHASE_NUMBER,),
    ("AcquisitionNumber",),
)
# Philips fills an unused mapping with the greatest single-precision number.
_UNSET_SLOPE = 1e38
# GE keeps the echo count in a user variable, which other sequences fill with other things.
_MOST_GE_ECHOES = 16


class Trait(NamedTuple):
    """What sets a stack apart: a word for its name, and an acquisition entry to set or drop."""

    label: str
    key: str = ""
    value: str | int | None = None
    weights: bool = False  # whether it changes only the contrast, as a flip angle does


@dataclass(eq=False, kw_only=True, slots=True)
class Instance:
    """One DICOM object. It has `frames`, or else a `skip_reason` or `damage`.

    It is `splittable` if its scanner spreads a run over several series. Once they are joined,
    `run_number` is the first of their numbers.
    """

    origin: Origin = field(repr=False)
    uid: str = ""
    study_uid: str = ""
    series_uid: str = ""
    series_number: int | None = None
    series_time: float | None = None
    splittable: bool = False
    run_number: int | None = None
    description: str = ""
    number: int = 0
    history: str = ""
    written_here: bool = False
    frames: list[Frame] = field(default_factory=list, repr=False)
    skip_reason: str | None = None
    damage: str | None = None

    @property
    def listed_number(self) -> int | None:
        """The series number that its stack goes by."""
        return self.run_number or self.series_number


@dataclass(eq=False, kw_only=True, slots=True)
class Frame:
    """One slice: a tile of frame `index` of an instance. `spacing` is along x, then y.

    `thickness` is the step through the slice, for a stack whose positions do not give one.
    """

    instance: Instance
    index: int
    tile: Tile
    orientation: Vector | None
    spacing: Vector
    thickness: float
    storage: Storage
    kind: Kind
    skip_reason: str | None
    term: str
    asl_role: str
    contrast: str
    echo: tuple[float, float]
    inversion_time: float
    gradient: Gradient | None
    volume_key: Vector
    dimensions: Vector
    slab: str
    stack_position: int
    clocks: Clocks
    flip_angle: float
    repetition_time: float
    coil: vendors.Coil
    ge_field_map: bool
    ge_echoes: int
    ge_raw_number: float
    traits: tuple[Trait, ...] = ()
    doubts: tuple[Notice, ...] = ()

    @property
    def order(self) -> tuple[Any, ...]:
        file = (self.instance.series_number or 0, self.instance.number)
        return self.volume_key, file, self.dimensions, self.index, self.tile.number


def identify(instance: Instance, dataset: Dataset) -> None:
    """Fill in what places an object in its series; this comes first so that damage has a name."""
    attributes = Attributes([dataset])
    instance.uid = attributes.text("SOPInstanceUID")
    instance.study_uid = attributes.text("StudyInstanceUID")
    instance.series_uid = attributes.text("SeriesInstanceUID")
    instance.description = attributes.text("SeriesDescription", "ProtocolName")
    number = attributes.number("SeriesNumber")
    instance.series_number = None if number is None else int(number)
    instance.number = int(attributes.number("InstanceNumber") or 0)
    instance.series_time = time_of_day(attributes, "SeriesTime")
    instance.splittable = sop_class_of(dataset) == uid.MRImageStorage and bool(
        "MFSPLIT" in attributes.values("ImageType")
        or _XA_SOFTWARE.search(attributes.text("SoftwareVersions"))
    )
    equipment = attributes.values("ContributingEquipmentSequence")
    instance.written_here = any(item.get("Manufacturer") == PROVENANCE_KEY for item in equipment)
    instance.history = denoising_line(
        [item.get("ContributionDescription") for item in equipment]
        + [attributes.text("DerivationDescription")]
    )


def sop_class_of(dataset: Dataset) -> uid.UID:
    return uid.UID(
        str(dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID", ""))
    )


def why_not_mr(dataset: Dataset) -> str | None:
    """Why an object holds no grey-scale MR image. Modality cannot tell: reports say MR too."""
    sop_class = sop_class_of(dataset)
    colour = not str(dataset.get("PhotometricInterpretation") or "MONO").startswith("MONO")
    if sop_class in (*MR_CLASSES, uid.EnhancedMRColorImageStorage):
        return "colour image" if colour or dataset.get("SamplesPerPixel") == 3 else None
    known = sop_class.name != sop_class
    return (
        f"not an MR image: {sop_class.name.removesuffix(' Storage') if known else 'private object'}"
    )


def read_frames(instance: Instance, dataset: Dataset, pixel_bytes: int) -> list[Frame]:
    name = name_of(instance.origin)
    count = _checked_frame_count(name, dataset, pixel_bytes)
    whole = Tile(0, 0, dataset.Rows, dataset.Columns, None)
    # Our own output is derived, but it is no map, whatever its protocol was called.
    description = "" if instance.history else instance.description
    frames = []
    for index, attributes in enumerate(frame_attributes(dataset, range(count))):
        orientation = _orientation(attributes)
        spacing = attributes.numbers("PixelSpacing", 2)
        spacing = (
            spacing[::-1] if spacing and 1e-6 < min(spacing) <= max(spacing) < 1e6 else (1.0, 1.0)
        )
        position = attributes.numbers("ImagePositionPatient", 3)
        placed = whole._replace(
            position=position if position and max(map(abs, position)) < 1e9 else None
        )
        shared: dict[str, Any] = _describe(attributes, description) | {
            "storage": _storage(dataset, attributes),
            "gradient": read_gradient(attributes, orientation),
        }
        if polarity := ge.pepolar(attributes):
            shared["traits"] = (Trait("reversed" if polarity.reversed else "forward"),)
            axis = int(attributes.text("InPlanePhaseEncodingDirection") != "ROW")
            mirrored = axis if polarity.reversed else None
            placed = placed._replace(mirrored_axis=mirrored, doubt=polarity.doubt)
        frames += [
            Frame(
                instance=instance,
                index=index,
                tile=tile,
                orientation=orientation if tile.position else None,
                spacing=spacing,
                doubts=(Notice.warning("geometry-guessed", tile.doubt),) if tile.doubt else (),
                **shared,
            )
            for tile in read_tiles(name, attributes, placed, orientation, spacing)
        ]
    return frames


def image_type(attributes: Attributes) -> list[str]:
    """Every word that says what a frame holds, from the standard's elements and the vendors'."""
    component = attributes.text("ComplexImageComponent")
    return terms.words(
        [
            *(attributes.values("FrameType") or attributes.values("ImageType")),
            *attributes.values("ImageType", vendor_copy=True),
            *attributes.values(vendors.XA_IMAGE_TYPE),
            _GE_COMPONENTS.get(int(attributes.number(vendors.GE_COMPONENT) or 0), component),
        ]
    )


def _checked_frame_count(name: str, dataset: Dataset, pixel_bytes: int) -> int:
    if not pixel_bytes or not dataset.get("Rows") or not dataset.get("Columns"):
        raise damaged(name, "it ends before its pixels")
    count = int(dataset.get("NumberOfFrames") or 1)
    pixels = dataset.Rows * dataset.Columns
    limits.require_voxels(name, (dataset.Columns, dataset.Rows, count))
    if pixels > limits.MOST_FRAME_PIXELS or count > limits.MOST_FRAMES:
        raise unusable(
            name,
            f"the header declares {count:,} frames of {pixels:,} pixels, past the limit of "
            f"{limits.MOST_FRAMES:,} and {limits.MOST_FRAME_PIXELS:,}.",
            "Export it again.",
        )
    if (
        dataset.BitsAllocated not in (8, 16, 32)
        or not 0 < dataset.BitsStored <= dataset.BitsAllocated
    ):
        raise damaged(name, "its BitsAllocated and BitsStored are not those of an MR image")
    # A compressed frame takes at least an item's tag and length.
    frame_bytes = 8 if syntax_of(dataset).is_compressed else pixels * dataset.BitsAllocated // 8
    limits.require_bytes(name, count * frame_bytes, pixel_bytes)
    # Whatever follows the pixels is read with them. No codec doubles their size.
    limits.require_header(name, pixel_bytes - 2 * count * pixels * dataset.BitsAllocated // 8)
    if len(dataset.get("PerFrameFunctionalGroupsSequence") or range(count)) != count:
        raise damaged(name, "its frames and their descriptions differ in number")
    return count


def _orientation(attributes: Attributes) -> Vector | None:
    cosines = attributes.numbers("ImageOrientationPatient", 6)
    if cosines is None:
        return None
    pair = np.reshape(cosines, (2, 3))
    return cosines if np.allclose(pair @ pair.T, np.eye(2), atol=0.02) else None


def _storage(dataset: Dataset, attributes: Attributes) -> Storage:
    slope = attributes.number("RescaleSlope") or 1.0
    intercept = attributes.number("RescaleIntercept") or 0.0
    mapped = attributes.number("RealWorldValueSlope") or 0.0
    if (slope, intercept) == (1, 0) and 0 < abs(mapped) < _UNSET_SLOPE:
        slope, intercept = mapped, attributes.number("RealWorldValueIntercept") or 0.0
    if scale := attributes.number(vendors.PHILIPS_SCALE_SLOPE):
        slope, intercept = 1 / scale, intercept / (slope * scale)
    dtype = np.dtype(
        f"{'i' if dataset.get('PixelRepresentation') else 'u'}{dataset.BitsAllocated // 8}"
    )
    return Storage(dtype, slope, intercept, int(dataset.BitsStored))


def _units(attributes: Attributes) -> list[str]:
    mapped = attributes.within("MeasurementUnitsCodeSequence")
    return [attributes.text("RescaleType"), mapped.text("CodeValue")]


def _ge_echoes(attributes: Attributes) -> int:
    count = attributes.number(vendors.GE_ECHO_COUNT) or 0.0
    if not (count.is_integer() and 1 < count <= _MOST_GE_ECHOES):
        return 1
    other = attributes.values("ScanningSequence") and "EP" not in attributes.text(
        "ScanningSequence"
    )
    diffusion = "epi2" in attributes.text(vendors.GE_SEQUENCE).lower()
    return 1 if other or diffusion else int(count)


def _describe(attributes: Attributes, description: str) -> dict[str, Any]:
    """What sorts a frame into its stack and volume."""
    words = image_type(attributes)
    meaning = terms.classify(
        words, _units(attributes), description, attributes.text("ImageComments", "FrameComments")
    )
    echo_time = attributes.number("EffectiveEchoTime", "EchoTime") or 0.0
    thickness = abs(
        attributes.number("SpacingBetweenSlices") or attributes.number("SliceThickness") or 1
    )
    return {
        "thickness": thickness if 1e-6 < thickness < 1e6 else 1.0,
        "kind": meaning.kind,
        "skip_reason": meaning.reason,
        "term": meaning.term,
        "asl_role": attributes.text(vendors.PHILIPS_LABEL_TYPE),
        "contrast": next((_CONTRASTS[word] for word in words if word in _CONTRASTS), ""),
        "echo": (round(echo_time, 2), attributes.number("EchoNumbers") or 0.0),
        "inversion_time": round(attributes.number("InversionTimes", "InversionTime") or 0.0, 1),
        "volume_key": tuple(attributes.number(*keys) or 0.0 for keys in _VOLUME_KEYS),
        "dimensions": attributes.numbers("DimensionIndexValues") or (),
        "slab": attributes.text("StackID"),
        "stack_position": int(attributes.number("InStackPositionNumber") or 0),
        "clocks": read_clocks(attributes),
        "flip_angle": round(attributes.number("FlipAngle") or 0.0, 2),
        "repetition_time": round(attributes.number("RepetitionTime") or 0.0, 1),
        "coil": vendors.read_coil(attributes),
        "ge_echoes": _ge_echoes(attributes),
        "ge_raw_number": attributes.number(vendors.GE_RAW_NUMBER) or 0.0,
        "ge_field_map": "b0map" in ge.sequence_name(attributes),
    }
