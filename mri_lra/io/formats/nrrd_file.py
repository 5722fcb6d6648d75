"""The bytes of a NRRD file: its header as text, and its voxels in one file or many.

pynrrd parses and formats the fields. By itself it drops every non-ASCII character, knows only one
data file, and unpacks a stream however long it is.
"""

from __future__ import annotations

import bz2
import io
import os
import re
import unicodedata
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count
from math import prod
from pathlib import Path
from typing import Any, BinaryIO, Literal
from urllib.parse import quote, unquote_to_bytes

import nrrd
import numpy as np
from numpy.typing import NDArray

from mri_lra.errors import InputError
from mri_lra.io.files import limits
from mri_lra.io.files.faults import damaged, parsing
from mri_lra.io.files.names import data_file

_GZIP, _BZIP2, _TEXT = ("gzip", "gz"), ("bzip2", "bz2"), ("ascii", "text", "txt")
# Published: the format's names for each type.
_TYPES = {
    "i1": ("signed char", "int8", "int8_t"),
    "u1": ("uchar", "unsigned char", "uint8", "uint8_t"),
    "i2": ("short", "short int", "signed short", "signed short int", "int16", "int16_t"),
    "u2": ("ushort", "unsigned short", "unsigned short int", "uint16", "uint16_t"),
    "i4": ("int", "signed int", "int32", "int32_t"),
    "u4": ("uint", "unsigned int", "uint32", "uint32_t"),
    "i8": (
        *("longlong", "long long", "long long int", "signed long long", "signed long long int"),
        *("int64", "int64_t"),
    ),
    "u8": ("ulonglong", "unsigned long long", "unsigned long long int", "uint64", "uint64_t"),
    "f4": ("float",),
    "f8": ("double",),
}
_BYTE_ORDERS: dict[str, Literal["<", ">"]] = {"little": "<", "big": ">"}
_PIECE_BYTES = 2**14
_LIST = re.compile(r"LIST(\s+\d+)?")
_NUMBERED = re.compile(r"(.*%\d{0,2}d.*?)\s+(-?\d+)\s+(-?\d+)\s+(-?\d+)(\s+\d+)?")
_ASCII = bytes(range(128)).replace(b"%", b"")


@dataclass(frozen=True, eq=False)
class NrrdFile:
    """A parsed header. Each of `data_files` holds an equal share of the voxels, from `start` on."""

    path: Path
    header: Mapping[str, Any]
    dtype: np.dtype[Any]
    data_files: tuple[Path, ...]
    start: int

    @property
    def _bytes_per_file(self) -> int:
        """The bytes of voxels in each data file."""
        return prod(map(int, self.header["sizes"])) * self.dtype.itemsize // len(self.data_files)

    def _skip(self, unit: str) -> int:
        return int(self.header.get(f"{unit} skip", self.header.get(f"{unit}skip", 0)))

    def require_room(self) -> None:
        encoding = self.header["encoding"]
        expansion = {"raw": 1, **dict.fromkeys(_GZIP, limits.DEFLATE_CEILING)}.get(encoding)
        for file in self.data_files:
            size = file.stat().st_size - self.start
            if not (0 <= self._skip("line") <= size and self._skip("byte") >= -1):
                raise damaged(self.path, "its line skip or byte skip does not fit its data")
            if expansion:
                limits.require_bytes(
                    file, self._bytes_per_file, size * expansion - self._skip("byte")
                )

    def voxels(self) -> NDArray[Any]:
        """The stored values, with the file's axes."""
        content = bytearray()
        for file in self.data_files:
            with parsing(file, "the voxel data"), file.open("rb") as stream:
                stream.seek(self.start)
                if not all(_skip_line(stream) for _ in range(self._skip("line"))):
                    raise damaged(self.path, "its line skip does not fit its data")
                self._append_share(content, file, stream)
        return np.frombuffer(content, self.dtype).reshape(self.header["sizes"], order="F")

    def _append_share(self, content: bytearray, file: Path, stream: BinaryIO) -> None:
        """Memory follows what the file holds, and reading stops where the header says it ends."""
        skip, encoding = self._skip("byte"), self.header["encoding"]
        if encoding not in (*_GZIP, *_BZIP2):  # in a packed file, the unpacked bytes are skipped
            stream.seek(
                *((-self._bytes_per_file, os.SEEK_END) if skip < 0 else (skip, os.SEEK_CUR))
            )
            skip = 0
        limits.require_header(self.path, skip)
        begin = len(content)
        most = begin + self._bytes_per_file + (limits.MOST_HEADER_BYTES if skip < 0 else skip)
        for piece in _decoded(stream, encoding, self.dtype):
            content += piece
            if len(content) > most:
                raise damaged(file, "it holds more voxels than its header says")
        surplus = len(content) - begin - self._bytes_per_file
        limits.require_bytes(
            file, self._bytes_per_file, self._bytes_per_file + surplus - max(skip, 0)
        )
        del content[begin : begin + surplus]


def open_nrrd(path: Path) -> NrrdFile:
    """Parse the header, find the data files, and check that they can hold what it promises."""
    with parsing(path, "the NRRD header"), path.open("rb") as stream:
        if stream.read(4) != b"NRRD":
            raise InputError(f"{path}: it is not a NRRD image. Check the suffix and content.")
        stream.seek(0)
        lines = list(_header_lines(path, stream))
        header = nrrd.read_header(lines[: _list_start(lines)])
        header["encoding"] = header["encoding"].lower()
        if header["encoding"] not in ("raw", "hex", *_GZIP, *_BZIP2, *_TEXT):
            raise InputError(f"{path}: its encoding is not known. Save it as raw or gzip.")
        sizes = [int(size) for size in header["sizes"]]
        limits.require_voxels(path, sizes)
        if len(sizes) != header["dimension"]:
            raise damaged(path, "its sizes do not fit its dimension")
        names = _data_names(path, header, lines[_list_start(lines) :])
        files = tuple(_located(path.parent, name) for name in names)
        start = 0 if files else stream.tell()
        found = NrrdFile(path, header, _stored_type(header), files or (path,), start)
        found.require_room()
        return found


def files_written(path: Path) -> list[Path]:
    return [path, data_file(path, ".raw.gz")] if path.suffix.lower() == ".nhdr" else [path]


def write_nrrd(path: Path, stored: NDArray[Any], header: Mapping[str, Any]) -> None:
    """Write gzipped voxels under a header in UTF-8, as Teem and 3D Slicer do."""
    fields = {_as_ascii(key): _as_ascii(value) for key, value in header.items()}
    buffer = io.BytesIO()
    nrrd.write(buffer, stored, fields | {"encoding": "gzip"}, compression_level=1)
    content = buffer.getvalue()
    end = content.index(b"\n\n") + 1
    text, voxels = unquote_to_bytes(content[:end]), memoryview(content)[end + 1 :]
    with path.open("wb") as stream:
        stream.write(text)
        if detached := files_written(path)[1:]:
            stream.write(b"data file: " + os.fsencode(detached[0].name) + b"\n")
            detached[0].write_bytes(voxels)
        else:
            stream.writelines((b"\n", voxels))


def _as_ascii(value: Any) -> Any:
    if isinstance(value, list):
        return [_as_ascii(item) for item in value]
    return quote(value, safe=_ASCII, errors="surrogateescape") if isinstance(value, str) else value


def _header_lines(path: Path, stream: BinaryIO) -> Iterator[str]:
    """Bytes that are not UTF-8 are kept as they are, in the way that file names keep them."""
    for number in count(1):
        if not (line := stream.readline(limits.MOST_HEADER_BYTES + 1).rstrip()):
            return
        limits.require_header(path, stream.tell(), number)
        yield line.decode(errors="surrogateescape")


def _list_start(lines: Sequence[str]) -> int:
    """After ``data file: LIST``, every line is the name of a file."""
    for number, line in enumerate(lines, 1):
        field, _, value = line.partition(":")
        if field in ("data file", "datafile") and _LIST.fullmatch(value.strip()):
            return number
    return len(lines)


def _data_names(path: Path, header: Mapping[str, Any], listed: Sequence[str]) -> Sequence[str]:
    """The names of the detached data files, in order."""
    given = header.get("data file", header.get("datafile"))
    if given is None:
        return ()
    if match := _NUMBERED.fullmatch(given):
        first, last, step = map(int, match.group(2, 3, 4))
        numbers = range(first, last + (1 if step > 0 else -1), step)
        limits.require_files(path, len(numbers))
        listed, axes = [match[1] % number for number in numbers], match[5]
    elif match := _LIST.fullmatch(given):
        axes = match[1]
    else:
        return (given,)
    # Each file holds the first `axes` axes, or a slab of the last one if that is all of them.
    sizes = [int(size) for size in header["sizes"]]
    rest = sizes[int(axes or len(sizes) - 1) :]
    if not listed or (len(listed) != prod(rest) if rest else sizes[-1] % len(listed)):
        raise damaged(path, f"its {len(listed)} data files do not fit its sizes")
    return listed


def _stored_type(header: Mapping[str, Any]) -> np.dtype[Any]:
    dtype = np.dtype(next(code for code, names in _TYPES.items() if header["type"] in names))
    if dtype.itemsize == 1 or header["encoding"] in _TEXT:
        return dtype
    return dtype.newbyteorder(_BYTE_ORDERS[header["endian"]])


def _located(folder: Path, name: str) -> Path:
    """A copy between systems can respell the accents in a file's name, but not in the header."""
    windows = name.encode(errors="surrogateescape").decode("cp1252", errors="replace")
    spellings = (name, *(unicodedata.normalize(form, name) for form in ("NFC", "NFD")), windows)
    path = next((folder / text for text in spellings if (folder / text).exists()), folder / name)
    if not path.is_file():
        raise InputError(f"{path}: this data file is missing. Copy it along with its header.")
    return path


def _skip_line(stream: BinaryIO) -> bool:
    while (piece := stream.readline(_PIECE_BYTES)) and not piece.endswith(b"\n"):
        pass
    return bool(piece)


def _decoded(stream: BinaryIO, encoding: str, dtype: np.dtype[Any]) -> Iterator[bytes]:
    if encoding in _TEXT:
        yield np.fromstring(stream.read().replace(b",", b" "), dtype, sep=" ").tobytes()
    elif encoding == "hex":
        yield bytes.fromhex("".join(stream.read().decode().split()))
    elif encoding in _GZIP:
        yield from _gunzipped(stream)
    else:
        source = bz2.BZ2File(stream) if encoding in _BZIP2 else stream
        yield from iter(partial(source.read, 2**20), b"")


def _gunzipped(stream: BinaryIO) -> Iterator[bytes]:
    """Unlike the gzip module, this lets anything follow the last member, such as a line break."""
    while stream.read(2) == b"\x1f\x8b":
        stream.seek(-2, os.SEEK_CUR)
        inflater = zlib.decompressobj(zlib.MAX_WBITS | 16)
        while not inflater.eof:
            if not (piece := stream.read(_PIECE_BYTES)):
                raise EOFError
            yield inflater.decompress(piece)
        stream.seek(-len(inflater.unused_data), os.SEEK_CUR)
