"""Decode JPEG and JPEG-LS with SimpleITK, for which pydicom has no decoder by default."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

from numpy.typing import NDArray
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset

from mri_lra.io.dicom.files import syntax_of
from mri_lra.io.faults import silenced

_PIXEL_MODULE = (
    *("Rows", "Columns", "NumberOfFrames", "BitsAllocated", "BitsStored", "HighBit"),
    *("PixelRepresentation", "PixelData"),
)


def decode(dataset: Dataset) -> NDArray[Any]:
    import SimpleITK as sitk

    with tempfile.TemporaryDirectory() as folder, silenced(b"premature end", b"bad huffman code"):
        path = Path(folder, "pixels.dcm")
        _bare_pixels(dataset).save_as(path, enforce_file_format=True)
        return sitk.GetArrayFromImage(sitk.ReadImage(str(path), imageIO="GDCMImageIO"))


def _bare_pixels(dataset: Dataset) -> Dataset:
    """The pixels alone, so that SimpleITK neither rescales nor inverts, and sees no patient."""
    bare = Dataset()
    bare.file_meta = FileMetaDataset()
    bare.file_meta.TransferSyntaxUID = syntax_of(dataset)
    bare.SOPClassUID = uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
    bare.SOPInstanceUID = uid.generate_uid(None)
    bare.SamplesPerPixel = 1
    bare.PhotometricInterpretation = "MONOCHROME2"
    for keyword in _PIXEL_MODULE:
        if keyword in dataset:
            bare.add(dataset[keyword])
    return bare
