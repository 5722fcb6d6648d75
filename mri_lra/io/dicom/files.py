"""Parse one DICOM file and decode its pixels, without trusting the sizes that it declares."""

from __future__ import annotations

import copy
import os
import tempfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom import encaps, uid
from pydicom.dataelem import RawDataElement
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.pixels import get_decoder, pixel_array
from pydicom.uid import (
    UID,
    DeflatedExplicitVRLittleEndian,
    ExplicitVRBigEndian,
    ExplicitVRLittleEndian,
    ImplicitVRLittleEndian,
)

from mri_lra.io.files import limits
from mri_lra.io.files.faults import parsing, unusable
from mri_lra.io.files.tree import InputFile
from mri_lra.io.formats.itk_process import read_apart

Origin = InputFile | Dataset
HEAD_BYTES = 1024
LAST_IDENTITY_TAG = 0x00200013  # InstanceNumber
_UNDEFINED_LENGTH = 0xFFFFFFFF
_FIRST_GROUPS = (b"\x00\x00", b"\x02\x00", b"\x08\x00", b"\x00\x08")
_STORAGE_CLASS_ROOT = b"1.2.840.10008.5.1.4."
_ALWAYS_LOSSY = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit)
_MAYBE_LOSSY = (uid.JPEGLSNearLossless, uid.JPEG2000, uid.HTJ2K)
LOSSY_SYNTAXES = (*_ALWAYS_LOSSY, *_MAYBE_LOSSY)
_PIXEL_MODULE = (
    *("Rows", "Columns", "NumberOfFrames", "BitsAllocated", "BitsStored", "HighBit"),
    "PixelRepresentation",
)
# The decoder reports this damage only by printing, and then returns wrong pixels.
_FAILURES = (b"premature end", b"bad huffman code")
_FALLBACK_SYNTAXES = (
    *uid.JPEGTransferSyntaxes,
    *uid.JPEGLSTransferSyntaxes,
    *uid.JPEG2000TransferSyntaxes,
)


def name_of(origin: Origin) -> str:
    """A name for messages. A dataset's own text would list the patient."""
    return str(origin) if isinstance(origin, InputFile) else "dataset"


def looks_like_dicom(head: bytes) -> bool:
    """The DICM marker, or else an opening element and a SOP class, as in files with no preamble."""
    return head[128:132] == b"DICM" or (head[:2] in _FIRST_GROUPS and _STORAGE_CLASS_ROOT in head)


def read_header(origin: Origin) -> tuple[Dataset, int]:
    """The elements before the pixels, and how many bytes are left for those."""
    if isinstance(origin, Dataset):
        dataset = read_whole(origin)
        return dataset, len(dataset.get("PixelData") or b"")
    with origin.open(header_only=True) as stream:
        if _is_deflated(stream):
            dataset = read_whole(origin)
            return dataset, len(dataset.get("PixelData") or b"")
        dataset = pydicom.dcmread(
            stream, defer_size=limits.MOST_HEADER_BYTES, force=True, stop_before_pixels=True
        )
        start = stream.tell()
        # The pixel element's own tag and length take at least 8 bytes.
        return _with_syntax(dataset), max(0, stream.seek(0, os.SEEK_END) - start - 8)


def read_identity(entry: InputFile) -> Dataset:
    """The elements up to the instance number, which may be sound in a file damaged further on."""
    with entry.open(header_only=True) as stream:
        if _is_deflated(stream):
            return Dataset()
        return pydicom.filereader.read_partial(
            stream,
            lambda tag, _, length: tag > LAST_IDENTITY_TAG or _is_oversized(length),
            force=True,
        )


def _is_oversized(length: int) -> bool:
    return limits.MOST_HEADER_BYTES < length < _UNDEFINED_LENGTH


def require_modest_elements(name: str, dataset: Dataset) -> None:
    """Raise if `read_header` passed over an element because of the size that it claims."""
    for element in dataset.values():
        if isinstance(element, RawDataElement) and element.value is None:
            limits.require_header(name, element.length)


def read_whole(origin: Origin) -> Dataset:
    """A dataset that the caller may edit."""
    if isinstance(origin, Dataset):
        return _with_syntax(copy.deepcopy(origin))
    with origin.open() as stream:
        if _is_deflated(stream):
            _require_bounded_inflation(origin, stream)
        return _with_syntax(pydicom.dcmread(stream, force=True))


def syntax_of(dataset: Dataset) -> UID:
    return dataset.file_meta.TransferSyntaxUID


def _is_deflated(stream: BinaryIO) -> bool:
    head = stream.read(HEAD_BYTES)
    stream.seek(0)
    return DeflatedExplicitVRLittleEndian.encode() in head


def _require_bounded_inflation(entry: InputFile, stream: BinaryIO) -> None:
    """pydicom inflates a whole dataset at once, so count its bytes first."""
    file_size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    pydicom.filereader.read_preamble(stream, force=True)
    meta = pydicom.filereader.read_dataset(
        stream, False, True, stop_when=lambda tag, *_: tag.group != 2
    )
    inflater, size = zlib.decompressobj(-zlib.MAX_WBITS), 0
    while meta.get("TransferSyntaxUID") == DeflatedExplicitVRLittleEndian and not inflater.eof:
        if not (packed := stream.read(2**14)):
            break
        size += len(inflater.decompress(packed))
        entry.require_expansion(file_size, size)
    stream.seek(0)


def _with_syntax(dataset: Dataset) -> Dataset:
    """Make the file meta name the encoding that the elements really have."""
    if getattr(dataset, "file_meta", None) is None:
        dataset.file_meta = FileMetaDataset()
    declared = dataset.file_meta.get("TransferSyntaxUID")
    raw = next((e for e in dataset.values() if isinstance(e, RawDataElement) and e.tag.group), None)
    implicit = bool(raw and raw.is_implicit_VR)
    little = raw is None or raw.is_little_endian
    if not declared or (raw and declared in (ImplicitVRLittleEndian, ExplicitVRLittleEndian)):
        explicit = ExplicitVRLittleEndian if little else ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian if implicit else explicit
    if raw:
        dataset.set_original_encoding(implicit, little)
    return dataset


def is_lossy(dataset: Dataset) -> bool:
    syntax, flag = syntax_of(dataset), dataset.get("LossyImageCompression")
    return flag == "01" or syntax in _ALWAYS_LOSSY or (syntax in _MAYBE_LOSSY and flag != "00")


def stored_pixels(name: str, dataset: Dataset) -> NDArray[Any]:
    """The stored values as a new native array, shaped ``(frame, row, column)``."""
    with parsing(name, "the pixel data"):
        count = int(dataset.get("NumberOfFrames") or 1)
        pixels = _decode(name, dataset).reshape(-1, dataset.Rows, dataset.Columns)[:count]
        pixels = pixels.reshape(count, dataset.Rows, dataset.Columns)
        kind = "i" if dataset.get("PixelRepresentation") else "u"
        return np.array(pixels, f"{kind}{dataset.BitsAllocated // 8}")


def _decode(name: str, dataset: Dataset) -> NDArray[Any]:
    syntax = syntax_of(dataset)
    if syntax not in _FALLBACK_SYNTAXES:
        if syntax.is_compressed and syntax != uid.RLELossless:
            raise unusable(name, f"{syntax.name} cannot be decoded.", "Export it uncompressed.")
        return pixel_array(dataset, raw=True)
    if get_decoder(syntax).is_available:
        try:
            return pixel_array(dataset, raw=True)
        except RuntimeError:
            # Pillow claims 12-bit JPEG but cannot decode it. Any other failure is damage.
            if syntax != uid.JPEGExtended12Bit:
                raise
    # pydicom has no decoder for JPEG and JPEG-LS by default, but SimpleITK has.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "pixels.dcm")
        _bare_pixels(dataset).save_as(path, enforce_file_format=True)
        return read_apart(path, "GDCMImageIO", len(dataset.PixelData), _FAILURES)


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
    # Packed anew, so that the decoder never acts on a damaged fragment length.
    count = int(dataset.get("NumberOfFrames") or 1)
    frames = list(encaps.generate_frames(dataset.PixelData, number_of_frames=count))
    bare.add_new("PixelData", "OB", encaps.encapsulate(frames))
    return bare
