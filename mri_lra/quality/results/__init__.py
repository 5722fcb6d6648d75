"""The results of measuring SNR, and of checking a denoised scan."""

from mri_lra.quality.results.base import Finding
from mri_lra.quality.results.denoising import (
    Advice,
    Conclusion,
    Denoising,
    DenoisingVerdict,
    RoiChange,
    TissueChange,
    VolumeCheck,
    conclusion_of,
)
from mri_lra.quality.results.snr import (
    ALL_ROIS,
    Contrast,
    GroupSnr,
    Measurement,
    Point,
    RoiSummary,
    SnrResult,
    StackSnr,
)

__all__ = [
    "ALL_ROIS",
    "Advice",
    "Conclusion",
    "Contrast",
    "Denoising",
    "DenoisingVerdict",
    "Finding",
    "GroupSnr",
    "Measurement",
    "Point",
    "RoiChange",
    "RoiSummary",
    "SnrResult",
    "StackSnr",
    "TissueChange",
    "VolumeCheck",
    "conclusion_of",
]
