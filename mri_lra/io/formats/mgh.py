"""FreeSurfer's MGH and MGZ: a fixed header, the voxels, scan parameters, and then tags."""

from __future__ import annotations

import math
import struct
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.freesurfer import mghformat
from nibabel.openers import ImageOpener

from mri_lra.core.geometry import is_usable, spacing_affine
from mri_lra.core.outcome import Reason
from mri_lra.core.scan import Scan, Source
from mri_lra.core.storage import Storage
from mri_lra.errors import InputError, OptionError
from mri_lra.io.files import limits
from mri_lra.io.files.faults import parsing
from mri_lra.io.formats.block import read_block, require_room
from mri_lra.io.formats.volume import Content, VolumeHeader, time_step

_START = mghformat.DATA_OFFSET
_FIELD_BYTES, _FOOTER_BYTES = mghformat.header_dtype.itemsize, mghformat.footer_dtype.itemsize
_STORED_TYPES = (np.uint8, np.int16, np.int32, np.float32)
_COMMAND_TAG = 3
_INTENTS = {1: Reason.LABELS, 2: Reason.MAP, 3: Reason.VECTORS, 4: Reason.VECTORS}
# Each scan parameter's field, and its unit (a millisecond or a radian) in the units of BIDS.
_PARAMETERS = {
    "RepetitionTime": ("tr", 1e-3),
    "EchoTime": ("te", 1e-3),
    "InversionTime": ("ti", 1e-3),
    "FlipAngle": ("flip_angle", math.degrees(1)),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class MghSource(Source):
    """`tags` are the bytes at the file's end, such as the Talairach transform's path."""

    format = "mgh"
    header: Any
    tags: bytes


def open_file(path: Path) -> VolumeHeader:
    with parsing(path, "the MGH header"), ImageOpener(str(path)) as stream:
        fields = stream.read(_FIELD_BYTES)
        _, intent, version = struct.unpack_from(">BhB", fields)
        if version != 1:
            raise InputError(f"{path}: it is not an MGH image. Check the suffix and content.")
        header = mghformat.MGHHeader(fields, check=False)
        shape, storage = tuple(map(int, header.get_data_shape())), Storage(header.get_data_dtype())
        limits.require_voxels(path, shape)
        size = math.prod(shape) * storage.dtype.itemsize
        require_room(path, _START, size)
        stream.seek(_START + size)
        end = stream.read(limits.MOST_HEADER_BYTES + 1)
        limits.require_header(path, len(end))
        header = mghformat.MGHHeader(
            fields + end[:_FOOTER_BYTES].ljust(_FOOTER_BYTES, b"\0"), False
        )
        affine, tags = np.array(header.get_affine(), np.float64), end[_FOOTER_BYTES:]
    oriented = fields[28:30] != b"\0\0" and is_usable(affine)  # nibabel overwrites this flag
    return VolumeHeader(
        shape=shape,
        affine=affine if oriented else spacing_affine(header["delta"]),
        oriented=oriented,
        voxels=partial(read_block, path, _START, shape, storage),
        source=MghSource(
            header=header, tags=tags, storage=storage, extras=("FreeSurfer's tags",) if tags else ()
        ),
        skip_reason=_INTENTS.get(intent),
        acquisition=scan_parameters(header),
        history=str([text.decode(errors="replace") for text in tags.split(b"\0") if text]),
    )


def scan_parameters(header: Any) -> dict[str, float]:
    values = {key: float(header[field]) * unit for key, (field, unit) in _PARAMETERS.items()}
    return {key: float(f"{value:.6g}") for key, value in values.items() if 0 < value < math.inf}


def files_written(path: Path) -> list[Path]:
    return [path]


def write(scan: Scan, path: Path, content: Content) -> None:
    """Write `scan`, editing a copy of its header if it has one."""
    stored, source = content.stored, scan.source
    dtype = next((kind for kind in _STORED_TYPES if np.can_cast(stored.dtype, kind)), None)
    if dtype is None:
        raise OptionError(f"{path.name}: MGH cannot hold {stored.dtype} voxels. Write NIfTI.")
    if isinstance(source, MghSource):
        header, tags = source.header.copy(), source.tags
        header["dims"] = scan.volumes.shape
    else:
        header, tags = mghformat.MGHImage(scan.volumes.astype(dtype), scan.affine).header, b""
        for key, (field, unit) in _PARAMETERS.items():
            value = scan.acquisition.get(key)
            header[field] = value / unit if isinstance(value, int | float) else 0
        if scan.volumes.shape[3] > 1:  # FreeSurfer's only place for the time step
            header["tr"] = 1000 * (time_step(scan) or 0)
    header["goodRASFlag"] = scan.oriented
    header.set_data_dtype(dtype)
    if content.provenance:
        line = content.provenance.line.encode() + b"\0"
        tags += struct.pack(">iq", _COMMAND_TAG, len(line)) + line
    with ImageOpener(str(path), "wb") as stream:
        stream.write(header.binaryblock[:_FIELD_BYTES].ljust(_START, b"\0"))
        stream.write(stored.astype(header.get_data_dtype()).tobytes(order="F"))
        stream.write(header.binaryblock[_FIELD_BYTES:] + tags)
