"""The acquisition parameters that readers give and that everything else may ask for."""

from typing import TypedDict, get_type_hints

Text = str | list[str]  # DICOM allows several values in most fields


class Acquisition(TypedDict, total=False):
    """Under their BIDS names and units. A key is absent if the header lacks it.

    None identifies a patient, a site or a date. `EchoTime` is a list where a sidecar gives one
    for each volume.
    """

    Modality: Text
    Manufacturer: Text
    ManufacturersModelName: Text
    SoftwareVersions: Text
    ReceiveCoilName: Text
    CoilCombinationMethod: Text
    BodyPart: Text
    PatientPosition: Text
    SeriesDescription: Text
    ProtocolName: Text
    ImageType: Text
    MRAcquisitionType: Text
    ScanningSequence: Text
    SequenceVariant: Text
    ScanOptions: Text
    SequenceName: Text
    PulseSequenceName: Text
    ParallelAcquisitionTechnique: Text
    InPlanePhaseEncodingDirectionDICOM: Text
    PhaseEncodingAxis: Text
    PhaseEncodingDirection: Text
    CoilElement: Text
    MagneticFieldStrength: float
    ImagingFrequency: float
    SeriesNumber: float
    EchoNumber: float
    RepetitionTime: float
    RepetitionTimeExcitation: float
    InversionTime: float
    FlipAngle: float
    EchoTrainLength: float
    NumberOfAverages: float
    PixelBandwidth: float
    SliceThickness: float
    SpacingBetweenSlices: float
    PercentSampling: float
    PercentPhaseFOV: float
    PhaseEncodingSteps: float
    FrequencyEncodingSteps: float
    BaseResolution: float
    AcquisitionMatrixPE: float
    ReconMatrixPE: float
    PartialFourier: float
    ParallelReductionFactorInPlane: float
    ParallelReductionFactorOutOfPlane: float
    MultibandAccelerationFactor: float
    EffectiveEchoSpacing: float
    TotalReadoutTime: float
    EchoTime: float | list[float]
    SliceTiming: list[float]
    bvals: list[float]


_TYPES = get_type_hints(Acquisition)
TEXT_KEYS = frozenset(key for key, kind in _TYPES.items() if kind == Text)
NUMBER_KEYS = frozenset(key for key, kind in _TYPES.items() if kind is float)
LIST_KEYS = frozenset({"EchoTime", "SliceTiming"})


def sequence_tr(acquisition: Acquisition) -> float:
    """The sequence's TR in seconds, or 0. A series' RepetitionTime is from volume to volume."""
    return acquisition.get("RepetitionTimeExcitation") or acquisition.get("RepetitionTime", 0)
