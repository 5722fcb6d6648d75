"""Vet a MetaImage file before SimpleITK sees it.

Its reader can abort the process on a malformed header, and ignores a wrong zlib checksum.
"""

from __future__ import annotations

import os
import re
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from math import isfinite
from pathlib import Path

from mri_lra.errors import InputError
from mri_lra.io.files import limits
from mri_lra.io.files.faults import damaged

_LONGEST_LINE = 2**16
_MOST_AXES = 5
_TRUE = ("true", "t", "1")
_FIELD = re.compile(rb"([^\x00-\x1f=:]+)[=:]([^\x00-\x08]*)")
_PER_AXIS = ("DimSize", "ElementSpacing", "ElementSize", "Offset", "Position", "Origin")
_MATRICES = ("TransformMatrix", "Rotation", "Orientation")
_FLAGS = ("BinaryData", "BinaryDataByteOrderMSB", "ElementByteOrderMSB", "CompressedData")
_INTEGERS = ("CompressedDataSize", "HeaderSize", "ElementNumberOfChannels")


@dataclass(frozen=True)
class Payload:
    """The one file that holds the voxels, and where they start in it."""

    path: Path
    start: int
    binary: bool
    compressed: bool
    packed_size: int | None

    def require_room(self, promised: int) -> None:
        expansion = limits.DEFLATE_CEILING if self.compressed else 1
        limits.require_bytes(
            self.path, promised, (self.path.stat().st_size - self.start) * expansion
        )

    def require_intact(self, promised: int) -> None:
        """Inflate the voxels a piece at a time, to check their size and checksum."""
        if not self.compressed:
            return
        inflater, packed, size = zlib.decompressobj(zlib.MAX_WBITS | 32), 0, 0
        with self.path.open("rb") as stream:
            stream.seek(self.start)
            while size <= promised and not inflater.eof and (piece := stream.read(2**14)):
                size += len(inflater.decompress(piece))
                packed += len(piece) - len(inflater.unused_data)
            available = stream.seek(0, os.SEEK_END) - self.start
        if not (
            inflater.eof
            and size == promised
            and packed <= (self.packed_size or available) <= available
        ):
            raise damaged(self.path, "the voxel data is damaged or cut short")


def vet_header(path: Path) -> Payload | None:
    """Raise on a malformed header. Returns None if the voxels are spread over several files."""
    fields, length = _read_fields(path)
    _require_well_formed(path, fields)
    name = fields["ElementDataFile"]
    if name.startswith("LIST") or "%" in name:
        return None
    local = name in ("LOCAL", "Local", "local")
    return Payload(
        path=path if local else path.parent / name,
        start=max(int(fields.get("HeaderSize", 0)), 0) or (length if local else 0),
        binary=fields.get("BinaryData", "true").lower() in _TRUE,
        compressed=fields.get("CompressedData", "").lower() in _TRUE,
        packed_size=int(fields.get("CompressedDataSize", 0)) or None,
    )


def _read_fields(path: Path) -> tuple[dict[str, str], int]:
    """The header's fields, and its length in bytes."""
    fields: dict[str, str] = {}
    with path.open("rb") as stream:
        while "ElementDataFile" not in fields:
            line = stream.readline(_LONGEST_LINE)
            if field := _FIELD.fullmatch(line.strip()):
                fields[os.fsdecode(field[1].strip())] = os.fsdecode(field[2].strip())
            elif not line.isspace():
                raise InputError(
                    f"{path}: it is not a MetaImage, or its header is damaged. Export it again."
                )
        return fields, stream.tell()


def _require_well_formed(path: Path, fields: Mapping[str, str]) -> None:
    for key in ("NDims", "DimSize", "ElementType"):
        if key not in fields:
            raise damaged(path, f"its header has no {key}")
    axes = int(fields["NDims"])
    counts = {
        **dict.fromkeys((*_PER_AXIS, "CenterOfRotation"), axes),
        **dict.fromkeys(_MATRICES, axes**2),
        **dict.fromkeys(_INTEGERS, 1),
    }
    for key, value in fields.items():
        if key in counts:
            numbers = [float(word) for word in value.split()]
            sound = len(numbers) >= counts[key] and all(map(isfinite, numbers))
        elif key in _FLAGS:
            sound = value.lower() in ("true", "false", "t", "f", "1", "0")
        else:
            sound = key != "NDims" or 1 <= axes <= _MOST_AXES
        if not sound:
            raise damaged(path, f"its {key} is damaged")
    if fields.get("CompressedDataSize") and "CompressedData" not in fields:
        raise damaged(path, "its CompressedData is damaged")
