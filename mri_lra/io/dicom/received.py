"""What places an object that has come over the network, read without its pixels."""

from __future__ import annotations

import zlib
from contextlib import suppress
from dataclasses import dataclass
from io import BytesIO

from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.filereader import read_dataset
from pydicom.uid import UID

from mri_lra.errors import InputError
from mri_lra.io.dicom.attributes import Attributes
from mri_lra.io.dicom.files import LAST_IDENTITY_TAG
from mri_lra.io.dicom.frames import Instance, identify
from mri_lra.io.files.faults import parsing

_MOST_IDENTITY_BYTES = 2**22  # chosen: long lists of referenced images take up to a megabyte
_COUNTERS = ("InstanceNumber", "EchoNumbers", "AcquisitionNumber")
_LONGEST_TEXT = 64  # published: the most that these elements may hold


@dataclass(frozen=True)
class Received:
    """An object's place and labels. Whatever a damaged header does not give is empty.

    `counters` tell it from other images to which an anonymiser gave the same UID.
    """

    instance: Instance
    counters: tuple[float | None, ...] = ()
    description: str = ""
    protocol: str = ""
    station: str = ""
    body_part: str = ""


def read_received(encoded: memoryview, syntax: UID) -> Received:
    """`encoded` is a data set without a file's preamble and meta group. It may be cut short."""
    instance = Instance(origin=Dataset())
    with suppress(InputError), parsing("the object", "the DICOM header"):
        dataset = _identity(encoded, syntax)
        identify(instance, dataset)
        header = Attributes([dataset])
        labels = map(header.text, ("ProtocolName", "StationName", "BodyPartExamined"))
        texts = (text[:_LONGEST_TEXT] for text in (instance.description, *labels))
        return Received(instance, tuple(map(header.number, _COUNTERS)), *texts)
    return Received(instance)


def _identity(encoded: memoryview, syntax: UID) -> Dataset:
    known = syntax.is_transfer_syntax
    head = bytes(encoded[:_MOST_IDENTITY_BYTES])
    if known and syntax.is_deflated:
        head = zlib.decompressobj(-zlib.MAX_WBITS).decompress(head, _MOST_IDENTITY_BYTES)
    dataset = read_dataset(
        BytesIO(head),
        is_implicit_VR=known and syntax.is_implicit_VR,
        is_little_endian=not known or syntax.is_little_endian,
        stop_when=lambda tag, *_: tag > LAST_IDENTITY_TAG,
    )
    dataset.file_meta = FileMetaDataset()
    return dataset
